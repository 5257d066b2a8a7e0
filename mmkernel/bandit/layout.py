"""From where stations and vehicles are to the contexts that a policy takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light
from scipy.spatial import KDTree

from mmkernel.bandit.inputs import checked_ids
from mmkernel.basics import Bools, Floats, Ints, Points, as_array, check_finite, check_range
from mmkernel.context import ANGLE, DISTANCE, DOPPLER, STATION, WIDTH
from mmkernel.errors import InputError

_FURTHEST_M = 1e8


def make_contexts(
    positions_m: ArrayLike,
    stations_m: ArrayLike | Mapping[int, ArrayLike],
    velocities_mps: ArrayLike | None = None,
    *,
    max_distance_m: float | None = None,
    carrier_hz: float = 28e9,
) -> tuple[Floats, Bools]:
    """The ``V × C × 5`` contexts and the ``V × C`` mask that ``select`` takes.

    Each vehicle's candidates come in the order of ``stations_m``, so with no ``max_distance_m`` candidate
    ``c`` is station ``c``. The count of users is 0, for you to fill in. Heights are ignored.

    Args:
        positions_m: ``V × 2``: the vehicles, in metres east and north.
        stations_m: Likewise, a row for each station id from 0; or a mapping from id to position.
        velocities_mps: ``V × 2``. They give the Doppler shift, which is positive towards a station.
            Default: at rest.
        max_distance_m: Only the stations within this distance are candidates, and ``C`` is the most that
            any vehicle has. Default: all are.
        carrier_hz: The carrier of the Doppler shift.
    """
    places = _checked_points(positions_m, "positions_m", "vehicle")
    ids, masts = checked_stations(stations_m)
    velocities = np.zeros_like(places)
    if velocities_mps is not None:
        velocities = _checked_points(velocities_mps, "velocities_mps", "vehicle")
    if len(velocities) != len(places):
        raise InputError(f"got {len(velocities)} velocities for {len(places)} positions")
    check_range("carrier_hz", carrier_hz, 1)

    candidates, mask = _candidates(places, masts, max_distance_m)
    offsets = places[:, None] - masts[candidates]
    angles = np.angle(offsets)
    outward_mps = (velocities[:, None] * np.exp(-1j * angles)).real
    contexts = np.zeros((*mask.shape, WIDTH))
    contexts[..., STATION] = ids[candidates]
    contexts[..., ANGLE] = angles
    contexts[..., DISTANCE] = np.abs(offsets)
    contexts[..., DOPPLER] -= outward_mps * carrier_hz / speed_of_light
    contexts[~mask] = 0.0
    return contexts, mask


def checked_stations(stations_m: Any) -> tuple[Ints, Points]:
    """The ids and places of ``S × 2`` or ``S × 3`` positions, or of a mapping from id to position."""
    named = isinstance(stations_m, Mapping)
    places = _checked_points([*stations_m.values()] if named else stations_m, "stations_m", "station")
    if not len(places):
        raise InputError("stations_m must hold metres east and north for each station; got none")
    ids = checked_ids([*stations_m], "station") if named else np.arange(len(places))
    return ids, places


def _checked_points(values: Any, name: str, what: str) -> Points:
    rows = as_array(values, name)
    if rows.shape == (0,):
        return np.empty(0, complex)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3):
        raise InputError(f"{name} must hold a row of east and north for each {what}; got {rows.shape}")
    check_finite(rows[:, :2], name)
    if np.abs(rows[:, :2]).max(initial=0) > _FURTHEST_M:
        raise InputError(f"{name} must lie within {_FURTHEST_M:g} m of the origin")
    return rows[:, 0] + 1j * rows[:, 1]


def _candidates(places: Points, masts: Points, max_distance_m: float | None) -> tuple[Ints, Bools]:
    """``V × C``: each vehicle's masts in rising order, and which of those entries are not padding."""
    if max_distance_m is None:
        candidates = np.tile(np.arange(len(masts)), (len(places), 1))
        return candidates, np.ones(candidates.shape, bool)
    check_range("max_distance_m", max_distance_m, 0, np.inf)
    tree = KDTree(np.column_stack([masts.real, masts.imag]))
    near = tree.query_ball_point(
        np.column_stack([places.real, places.imag]), max_distance_m, return_sorted=True
    )
    counts = np.array([len(found) for found in near], np.int64)
    mask = np.arange(counts.max(initial=0)) < counts[:, None]
    candidates = np.zeros(mask.shape, np.int64)
    candidates[mask] = [mast for found in near for mast in found]
    return candidates, mask
