"""A street between two blocks, and a back lane behind the northern one that no path reaches."""

import numpy as np
from shapely import LineString, box

from mmkernel.sim.scene import Fleet, Scene

SCENE = Scene(
    buildings=(box(-300, 10, 300, 40), box(-300, -40, 300, -10)),
    heights_m=np.array([30.0, 25.0]),
    roads=(LineString([(-150, 0), (150, 0)]), LineString([(-100, 50), (100, 50)])),
    stations_m=np.array([[-80.0, 6, 10], [10, -6, 10], [95, 5, 8], [0, 900, 10]]),
)


def fleet_at(x, y=0.0, speed_mps=14.0):
    x = np.asarray(x, float)
    velocities = np.outer(speed_mps * (-1.0) ** np.arange(len(x)), [0.96, 0.28])
    return Fleet(np.arange(len(x)) + 100, np.column_stack([x, np.broadcast_to(y, x.shape)]), velocities)


def nearest(fleet, count=3):
    distances = np.linalg.norm(fleet.positions_m[:, None] - SCENE.stations_m[:, :2], axis=2)
    return distances.argsort(axis=1)[:, :count]


def every_link(source, fleet):
    return source.clusters(fleet.positions_m, np.zeros((len(SCENE.stations_m), len(fleet.ids))))


def decibels(ratio):
    return 10 * np.log10(ratio)
