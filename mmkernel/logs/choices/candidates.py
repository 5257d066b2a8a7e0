"""Finds the stations that were in range at each of a log's steps, and that it passed over."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mmkernel.basics import Floats, Ints, Points, check_range
from mmkernel.context import ANGLE, DISTANCE, DOPPLER, STATION, Candidates, Masts, offsets
from mmkernel.geo import Plane, as_points
from mmkernel.logs.choices.censoring import AS_IT_IS, inferred_censoring
from mmkernel.logs.choices.scans import scan_times
from mmkernel.logs.choices.triangulation import triangulate

if TYPE_CHECKING:
    from mmkernel.logs.results import Log

_MOST_CANDIDATES = 16
_MOST_STEPS = 50_000  # of a longer log, about so many show what was passed over
_RANGE_QUANTILE = 0.999  # of the logged distances, so that a stray fix does not set the range
_FRAMES_APART_M = 1e6
_FASTEST_M_S = 100.0


def candidates(log: "Log", censoring: float | None) -> Candidates:
    """See :meth:`Log.candidates`."""
    check_range("censoring", censoring or 0, 0, 1)
    links = _links(log)
    if censoring is not None:
        share = censoring
        reason = f"As given, {censoring:.0%} of the log's choices were taken to be the best in range."
    elif log.propensity is not None:
        share, reason = 0.0, f"The log has propensities, which means that it explored, {AS_IT_IS}"
    else:
        share, reason = inferred_censoring(links, true_masts=not log.frame.estimated)
    return replace(links, censoring=float(share), reason=reason)


def _links(log: "Log") -> Candidates:
    station, offset = log.contexts[:, STATION].astype(np.int64), offsets(log.contexts)
    time = None if log.time is None else scan_times(log.time, log.drive, station, None)
    step = _steps(log, time)
    first = np.unique(step, return_index=True)[1]
    masts, place = _places(log, station, offset, time)
    place, range_m = place[first], float(np.quantile(np.abs(offset), _RANGE_QUANTILE))
    time, vehicle = None if time is None else time[first], log.drive[first]

    used = np.unique(station)
    count = min(len(used), _MOST_CANDIDATES) * ({"angle", "distance"} <= log.factors)
    asked = np.flatnonzero(np.random.default_rng(0).random(len(place)) * len(place) < _MOST_STEPS)
    _, near = KDTree(masts.place[used, None].view(float)).query(
        place[asked, None].view(float), range(1, count + 2), 0, 2, range_m
    )
    steps, ranks = np.nonzero(near[:, :count] < len(used))
    steps, others = asked[steps], used[near[steps, ranks]]
    unheard = ~np.isin(steps * len(masts.place) + others, step * len(masts.place) + station)
    steps, others = steps[unheard], others[unheard]

    contexts, seen = log.contexts[first[steps]], place[steps] - masts.place[others]
    contexts[:, STATION], contexts[:, ANGLE], contexts[:, DISTANCE] = others, np.angle(seen), np.abs(seen)
    contexts[:, DOPPLER] = _doppler(log, _velocities(place, time, vehicle), step, steps, seen)
    lowest = np.full(len(first), np.inf)
    np.minimum.at(lowest, step, log.rewards)
    return Candidates(
        contexts=np.vstack([log.contexts, contexts]),
        rewards=np.r_[log.rewards, lowest[steps]],
        passed_over=np.arange(len(step) + len(steps)) >= len(step),
        step=np.r_[step, steps],
        time=time,
        vehicle=vehicle,
        place=place,
        names=log.station_names,
        masts=masts,
        range_m=range_m,
    )


def _steps(log: "Log", time: Floats | None) -> Ints:
    """Rows of one vehicle and time are one step; with no times, those of one position are."""
    if time is not None and (log.vehicle is not None or log.position is None):
        keys = [time, log.drive]
    elif log.position is not None:
        keys = [*([] if time is None else [time]), log.drive, *log.position.round(4).T]
    else:
        return np.arange(len(log.rewards))
    return pd.Series(log.rewards).groupby(keys).ngroup().to_numpy()


def _places(log: "Log", station: Ints, offset: Points, time: Floats | None) -> tuple[Masts, Points]:
    """The masts, and each row's place. Frames that nothing ties together are put far apart."""
    count = len(log.station_names)
    if log.position is not None:
        plane = Plane.around(log.position, log.frame.geographic)
        masts = as_points(plane.metres(log.frame.origins(log.station_names)))
        return Masts(masts, np.zeros(count, np.int64)), as_points(plane.metres(log.position))
    masts, frame = np.zeros(count, complex), np.arange(count)
    if time is not None and {"angle", "distance"} <= log.factors:
        masts, frame = triangulate(station, offset, time, log.drive, count)
    masts = masts + frame * _FRAMES_APART_M
    return Masts(masts, frame), masts[station] + offset


def _velocities(place: Points, time: Floats | None, vehicle: Ints) -> Points:
    """In m/s, from each step to its vehicle's next; zero where that is not known."""
    velocity = np.zeros(len(place), complex)
    if time is not None:
        order = np.lexsort((time, vehicle))
        moves, gaps = np.diff(place[order]), np.diff(time[order])
        known = (np.diff(vehicle[order]) == 0) & (gaps > 0) & (np.abs(moves) < _FASTEST_M_S * gaps)
        velocity[order[:-1][known]] = moves[known] / gaps[known]
    return velocity


def _doppler(log: "Log", velocity: Points, logged: Ints, steps: Ints, seen: Points) -> Floats:
    """The shift at other stations, in the proportion to radial speed that the log's own rows show."""
    own, others = (
        (velocity[at] * np.exp(-1j * bearing)).real
        for at, bearing in ((logged, log.contexts[:, ANGLE]), (steps, np.angle(seen)))
    )
    mean = log.contexts[:, DOPPLER].mean()
    covariance = own @ (log.contexts[:, DOPPLER] - mean)
    return mean + (others - own.mean()) * covariance / (len(own) * own.var() or np.inf)
