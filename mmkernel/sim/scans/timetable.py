"""Which scan each vehicle plays in each period."""

from dataclasses import dataclass

import numpy as np

from mmkernel.basics import Bools, Floats, Ints, expand_ranges

_SLACK = 1.5  # in intervals: a scan this late is late, and not missing
_CLOCK_ERROR = 0.01  # of a period, by which a rounded time may come early
_LONGEST_PAUSE = 10  # periods without a scan, after which a vehicle has left


@dataclass(frozen=True, eq=False)
class Timetable:
    """``m`` entries, one for each vehicle in each of ``P`` periods, in order of period and then id."""

    starts: Ints
    """``P + 1``: where each period's entries begin."""
    ids: Ints
    scan: Ints
    """The vehicle's latest."""
    hears: Bools
    """Whether that scan still holds. If not, the vehicle is in outage."""
    skipped: int
    """The scans that are not played, as their vehicle has an earlier one in the same period."""


def usual_interval_s(time_s: Floats, vehicle: Ints) -> float:
    """The median time between two scans of a vehicle; failing that, between any two; failing that, 1 s."""
    order = np.lexsort((time_s, vehicle))
    own_gaps_s = np.diff(time_s[order])[np.diff(vehicle[order]) == 0]
    gaps_s = own_gaps_s if len(own_gaps_s) else np.diff(np.unique(time_s))
    return float(f"{np.median(gaps_s):.4g}") if len(gaps_s) else 1.0


def make_timetable(time_s: Floats, vehicle: Ints, period_s: float) -> Timetable:
    """Put scans, which come in order of time, into periods. Time in which nobody scanned is passed over."""
    interval_s = usual_interval_s(time_s, vehicle)
    period = _periods(time_s, vehicle, period_s, thinning=period_s > _SLACK * interval_s)
    played = np.flatnonzero(period >= 0)
    played = played[np.argsort(vehicle[played], kind="stable")]
    periods_to_next = np.diff(period[played], append=0)
    goes_on = (np.diff(vehicle[played], append=-1) == 0) & (periods_to_next <= _LONGEST_PAUSE + 1)
    goes_on[-1] = False
    next_is_late = np.diff(time_s[played], append=np.inf) <= _SLACK * max(period_s, interval_s)

    lasts = np.where(goes_on, periods_to_next, 1)
    source, entry_period = expand_ranges(period[played], period[played] + lasts)
    hears = (entry_period == period[played][source]) | next_is_late[source]
    ids = _trip_ids(vehicle[played], goes_on)[source]
    order = np.lexsort((ids, entry_period))
    return Timetable(
        starts=np.append(0, np.bincount(entry_period).cumsum()),
        ids=ids[order],
        scan=played[source][order],
        hears=hears[order],
        skipped=len(period) - len(played),
    )


def _periods(time_s: Floats, vehicle: Ints, period_s: float, thinning: bool) -> Ints:
    """Each scan's period. A vehicle's second scan in one begins the next, or with ``thinning`` gets -1."""
    periods = []
    current = -1
    end_s = -np.inf
    present: set[int] = set()
    for now_s, who in zip(time_s.tolist(), vehicle.tolist(), strict=True):
        if now_s >= end_s or (who in present and not thinning):
            current += 1
            end_s = now_s + period_s * (1 - _CLOCK_ERROR)
            present = set()
        periods.append(-1 if who in present else current)
        present.add(who)
    return np.array(periods)


def _trip_ids(vehicle: Ints, goes_on: Bools) -> Ints:
    """For scans in order of vehicle: the vehicle's own id on its first trip, and a new one on each later."""
    begins = np.append(True, ~goes_on[:-1])
    owners = vehicle[begins]
    returns = np.append(False, np.diff(owners) == 0)
    ids = np.where(returns, vehicle.max() + returns.cumsum(), owners)
    return ids[begins.cumsum() - 1]
