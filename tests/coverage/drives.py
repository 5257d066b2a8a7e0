"""Small logs to map, and parameters that need no fit."""

import json

import numpy as np
import pandas as pd
import shapely
from pyproj import Geod

from mmkernel import read_log
from mmkernel.fitting import Params
from tests.logs.drives import street

EARTH = Geod(ellps="WGS84")
SCALES = {"angle": "projected", "distance_scale": 80.0, "doppler_scale": None, "count_scale": None}
PARAMS = Params(**SCALES, outputscale=400.0, noise=4.0, mean=60.0)
MASTS_M = np.array([[-80.0, 10.0], [80.0, 10.0]])


def drive(names=("west", "east"), origin=None, shift=(0, 0), rows=120):
    """Two masts beside a street that runs east: in degrees around ``origin``, or else in metres."""
    rng = np.random.default_rng(0)
    points = rng.uniform((-100, -20), (100, 20), (rows, 2))
    station = np.arange(rows) % 2

    def placed(metres):
        if origin is None:
            return {"x": metres[:, 0] + shift[0], "y": metres[:, 1] + shift[1]}
        start = np.broadcast_to(origin, metres.shape).T
        lon, lat, _ = EARTH.fwd(*start, np.degrees(np.arctan2(*metres.T)), np.hypot(*metres.T))
        return {"lat": lat, "lon": lon}

    rate = 100 - np.hypot(*(points - MASTS_M[station]).T) / 2
    log = pd.DataFrame({"station": np.array(names)[station], **placed(points), "rate": rate})
    return log, pd.DataFrame({"station": names, **placed(MASTS_M)})


def read(*arguments, **options):
    log, stations = drive(*arguments, **options)
    return read_log(log, stations=stations)


def polygons(path):
    features = json.loads(path.read_text(encoding="utf-8"))["features"]
    shapes = np.array([shapely.geometry.shape(feature["geometry"]) for feature in features])
    return shapes, pd.DataFrame([feature["properties"] for feature in features])


def dead_street(**origin):
    """A phone drives 708 m east at about -88 dBm, and has no service from 300 m to 408 m."""
    log = street(60, **origin).astype({"pci": "Int64"})
    dead = (log.index >= 25) & (log.index < 35)
    blank = {name: log[name].mask(dead) for name in ("pci", "rsrp")}
    return log.assign(**blank, network=np.where(dead, "NO SERVICE", "LTE"))


POWERS = Params(**SCALES, outputscale=40.0, noise=4.0, mean=-88.0)
