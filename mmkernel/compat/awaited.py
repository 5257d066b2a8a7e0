"""The links whose rewards an aware policy of release 0.2 or 0.3 was waiting for.

Each was kept under a hash of its vehicle, its station, and the bits of its bearing and distance as float32.
Its observation gives the last two to within rounding, so the hash can be undone.
"""

from itertools import product

import numpy as np

from mmkernel.basics import GOLDEN, Floats, Ints, find, pair_keys
from mmkernel.compat.layout import BEARING, RANGE
from mmkernel.io import State

_INVERSE = np.array(pow(GOLDEN, -1, 2**64), np.uint64).view(np.int64)
_BEARING_ULPS = range(-2, 3)
_DISTANCE_ULPS = range(-8, 9)


def upgraded_awaited(awaited: State, vehicles: Ints, stations: Ints) -> State:
    """As one past period, in which each link keeps the interferers that it had, with their aims."""
    if not len(awaited["slots"]) or not len(vehicles) or not len(stations):
        return {"periods": []}
    rows = np.flatnonzero(~np.asarray(awaited.get("answered", np.zeros(len(awaited["keys"]), bool))))
    vehicle, station, bearing, distance = _unhashed(
        awaited["keys"][rows], awaited["seen"][rows], vehicles, stations
    )
    found = np.flatnonzero(np.isfinite(distance))
    found = found[awaited["time"][rows[found]].argsort(kind="stable")]
    if not len(found):
        return {"periods": []}

    rows = rows[found]
    seen = awaited["seen"][rows].swapaxes(0, 1).astype(float)
    count, width = seen.shape[1:]
    heard = np.unique(vehicle[found])
    links = [vehicle[found], station[found], bearing[found], distance[found]]
    period = {
        "links": [
            *links,
            awaited["changed"][rows].astype(float),
            awaited["time"][rows],
            np.full(count, np.nan),
        ],
        "evidence": None,
        "link_station": np.arange(count),
        "own": seen[..., 0],
        "ranks": np.tile(np.arange(1, width), (count, 1)),
        "stations": station[found],
        "loud": seen,
        "loud_vehicle": np.full((count, width), -1),
        "vehicles": heard,
        "station": np.full(len(heard), -1),
        "bearing": np.zeros(len(heard)),
        "answered": heard[:0],
    }
    return {"periods": [period]}


def _unhashed(
    keys: Ints, seen: np.ndarray, vehicles: Ints, stations: Ints
) -> tuple[Ints, Ints, Floats, Floats]:
    """The vehicle, station, bearing and distance behind each key. The distance is NaN if none fits."""
    pairs = pair_keys(vehicles[:, None], stations).ravel()
    order = pairs.argsort()
    shifts = np.array([*product(_BEARING_ULPS, _DISTANCE_ULPS)])
    bearings = _bits(seen[:, BEARING, 0])[:, None] + shifts[:, 0]
    distances = _bits(100 * np.exp(seen[:, RANGE, 0].astype(float)))[:, None] + shifts[:, 1]
    tried = ((keys[:, None] - distances) * _INVERSE - bearings) * _INVERSE
    matches = find(pairs[order], tried.ravel()).reshape(tried.shape)
    best = np.arange(len(keys)), matches.argmax(axis=1)
    vehicle, station = np.divmod(order[matches[best]], len(stations))
    distance = np.where(matches[best] < 0, np.nan, _floats(distances[best]))
    return vehicles[vehicle], stations[station], _floats(bearings[best]), distance


def _bits(values: np.ndarray) -> Ints:
    return values.astype(np.float32).view(np.int32).astype(np.int64)


def _floats(bits: Ints) -> Floats:
    return bits.astype(np.int32).view(np.float32).astype(float)
