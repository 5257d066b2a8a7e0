"""Fixes far from the vehicle, as a phone gives when it falls back on a cached or network location."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from mmkernel import geo
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.logs.cells.table import spell_rows
from mmkernel.logs.measurements.places import FAR_M
from mmkernel.logs.measurements.record import Measurements

_LEAST_LEAP_M = 200.0
_BRISK_M_S = 70.0
"""No road vehicle goes out and comes back faster."""
_FAR_M = 20e3
_MOST_FIXES = 3
_LONGEST_DRIFT_S = 60.0
"""More fixes than that may stray together, for this long, if they are far."""
_ON_THE_ROUTE_M = 50.0


def without_strays(rows: Measurements, *, placed: bool) -> Measurements:
    """With no fix where it has strayed. ``placed`` says that the stations' positions are known."""
    fields, position = rows.fields, rows.position
    if position is None or not fields.table.options.allows("stray-fixes"):
        return rows
    geographic = "lat" in fields.roles
    known = fields.eligible & np.isfinite(position[:, 0] + (0.0 if rows.time is None else rows.time))
    # Other metres may be offsets from each row's station, which leap at every handover.
    if not known.any() or not (geographic or placed or np.hypot(*np.median(position[known], axis=0)) > FAR_M):
        return rows
    time = None if rows.time is None else rows.time[known]
    stray = known.copy()
    stray[known] = find_strays(
        position[known], time, rows.vehicle[known], rows.stations.codes[known], geographic
    )
    if not stray.any():
        return rows
    fields.drop(stray, "a stray fix, far from the rest of the track (--raw-fixes keeps it)")
    fields.table.repaired(
        "stray-fixes", f"The fix had strayed on {spell_rows(stray.sum())}, and was left out"
    )
    return replace(rows, position=np.where(stray[:, None], np.nan, position))


def find_strays(
    position: Floats, time: Floats | None, vehicle: Ints, station: Ints, geographic: bool
) -> Bools:
    """Which of ``n`` rows have a stray fix. There are none if they would be over a fifth of the rows."""
    scale = geo.ROUGH_METRES_PER_DEGREE if geographic else 1.0
    none = np.zeros(len(position), bool)
    if len(position) < 5 or scale * np.abs(np.diff(position, axis=0)).max() < _LEAST_LEAP_M / 2:
        return none
    if time is None:
        stray = _far_from_all(position, geographic)
    else:
        stray, order = none.copy(), np.lexsort((time, vehicle))
        stray[order] = _excursions(position[order], time[order], vehicle[order], geographic, scale)
    if not stray.any() or stray.mean() > 0.2:
        return none
    # A fix on the rest of the route, or near it with a station of its own, may be a second receiver's.
    metres = geo.Plane(position[~stray][0], geographic).metres(position)
    gap_m = KDTree(np.unique(metres[~stray].round(), axis=0)).query(metres[stray])[0]
    stray[stray] = (gap_m > _FAR_M) | ((gap_m > _ON_THE_ROUTE_M) & np.isin(station[stray], station[~stray]))
    return stray


def _far_from_all(position: Floats, geographic: bool) -> Bools:
    sample = position[:: 1 + len(position) // 10_000]
    plane = geo.Plane(np.quantile(sample, 0.5, axis=0, method="nearest"), geographic)
    radius_m = np.hypot(*plane.metres(position).T)
    far = radius_m > max(_FAR_M, 20 * np.quantile(radius_m, 0.9, method="lower"))
    return far & (len(np.unique(position[far], axis=0)) <= max(_MOST_FIXES, len(position) / 500))


def _excursions(position: Floats, time: Floats, vehicle: Ints, geographic: bool, scale: float) -> Bools:
    """For rows in order. Leaps cut a track into legs; short legs stray if those around them join up."""

    def apart_m(first: Ints, second: Ints) -> Floats:
        return geo.distances_m(position[first], position[second], geographic)

    step = np.abs(np.diff(position, axis=0)).max(axis=1)
    leaps = np.flatnonzero(scale * step > _LEAST_LEAP_M / 2)
    leaps = leaps[apart_m(leaps, leaps + 1) > np.maximum(_LEAST_LEAP_M, _BRISK_M_S * np.diff(time)[leaps])]
    starts = np.unique(np.r_[0, leaps + 1, np.flatnonzero(np.diff(vehicle)) + 1])
    ends = np.r_[starts[1:], len(time)] - 1
    moves = np.r_[0, np.cumsum(step > 0)]
    opens = np.r_[True, np.diff(vehicle[starts]) != 0]
    closes = np.r_[opens[1:], True]
    marks = np.zeros(len(time) + 1, int)
    for legs in range(min(_MOST_FIXES, len(starts))):
        first = np.arange(len(starts) - legs)
        last = first + legs
        few = moves[ends[last]] - moves[starts[first]] < _MOST_FIXES
        brief = (time[ends[last]] - time[starts[first]] <= _LONGEST_DRIFT_S) & (legs == 0)
        first = first[(few | brief) & (vehicle[starts[first]] == vehicle[ends[last]])]
        last = first + legs
        start, end, at_start, at_end = starts[first], ends[last], opens[first], closes[last]
        before, after = np.where(at_start, start, start - 1), np.where(at_end, end, end + 1)
        out_m, back_m = apart_m(before, start), apart_m(end, after)
        speed = (out_m + back_m) / np.maximum(time[after] - time[before], 1.0)
        returns = (speed > _BRISK_M_S) & (apart_m(before, after) < np.minimum(out_m, back_m) / 2)
        # At an end of the track, the leg beside it must be the longer, and the leap beyond any vehicle.
        beside = np.where(at_start, np.minimum(last + 1, len(starts) - 1), first - 1)
        fixes = moves[end] - moves[start]
        outvoted = moves[ends[beside]] - moves[starts[beside]] >= np.maximum(_MOST_FIXES, 2 * fixes)
        stray = np.where(
            at_start | at_end, (at_start != at_end) & outvoted & (speed > 2 * _BRISK_M_S), returns
        )
        stray &= (fixes < _MOST_FIXES) | (outvoted & (np.maximum(out_m, back_m) > _FAR_M))
        stray &= np.cumsum(marks)[before] + np.cumsum(marks)[after] == 0  # between two strays lies the route
        np.add.at(marks, start[stray], 1)
        np.add.at(marks, end[stray] + 1, -1)
    return np.cumsum(marks)[:-1] > 0
