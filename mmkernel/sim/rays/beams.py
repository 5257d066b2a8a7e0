"""Find which walls are worth mirroring a station in, by following a dense fan of rays from it."""

from collections.abc import Iterator

import numpy as np
import shapely

from mmkernel.basics import Floats, Ints, Points
from mmkernel.geo import Rays, Walls, as_points, cross
from mmkernel.sim.rays.paths import MAX_BOUNCES, RANGE_M
from mmkernel.sim.scene import VEHICLE_HEIGHT_M

FAN_RAYS = 16_384
FAN_GAP_M = 2 * np.pi * RANGE_M / FAN_RAYS
"""The widest gap between neighbouring rays."""


def candidates(walls: Walls, station_m: Floats, receivers: shapely.STRtree) -> Iterator[tuple[Ints, Ints]]:
    """For ``k`` = 0, 1, 2 walls, yield ``N`` receivers and the ``N × k`` walls that may lead to each."""
    in_range = receivers.query(shapely.Point(station_m[:2]), "dwithin", RANGE_M)
    yield in_range, np.empty((len(in_range), 0), np.int64)

    rays = _fan(station_m)
    history = np.empty((FAN_RAYS, 0), np.int64)
    _, crossings = walls.cast(rays)
    for _ in range(MAX_BOUNCES):
        ray, wall, distance_m = crossings
        from_outside = cross(walls.tangent[wall], rays.direction[ray]) > 0
        ray, wall, distance_m = ray[from_outside], wall[from_outside], distance_m[from_outside]
        rays = Rays(
            origin=rays.origin[ray] + distance_m * rays.direction[ray],
            direction=walls.tangent[wall] ** 2 * np.conj(rays.direction[ray]),
            length_m=rays.length_m[ray] - distance_m,
            height_m=rays.height_m[ray] + distance_m * rays.slope[ray],
            slope=rays.slope[ray],
        )
        history = np.column_stack([history[ray], wall])
        reach_m, crossings = walls.cast(rays)
        yield _swept(rays.origin, rays.origin + reach_m * rays.direction, history, receivers)


def _fan(station_m: Floats) -> Rays:
    """Rays that sink to a vehicle's height at full range. No path is higher, so what stops them stops all."""
    return Rays(
        origin=np.full(FAN_RAYS, as_points(station_m)),
        direction=np.exp(2j * np.pi * (np.arange(FAN_RAYS) + 0.5) / FAN_RAYS),
        length_m=np.full(FAN_RAYS, RANGE_M),
        height_m=np.full(FAN_RAYS, station_m[2]),
        slope=np.full(FAN_RAYS, (VEHICLE_HEIGHT_M - station_m[2]) / RANGE_M),
    )


def _swept(start: Points, end: Points, history: Ints, receivers: shapely.STRtree) -> tuple[Ints, Ints]:
    """Pair each distinct row of ``history`` with the receivers in the box around the rays that share it."""
    order = np.lexsort(history.T)
    start, end, history = start[order], end[order], history[order]
    first = np.flatnonzero(np.diff(history, axis=0, prepend=-1).any(axis=1))
    axes = ((start.real, end.real), (start.imag, end.imag))
    west, south = (np.minimum.reduceat(np.minimum(*ends), first) - FAN_GAP_M for ends in axes)
    east, north = (np.maximum.reduceat(np.maximum(*ends), first) + FAN_GAP_M for ends in axes)
    beam, receiver = receivers.query(shapely.box(west, south, east, north))
    return receiver, history[first[beam]]
