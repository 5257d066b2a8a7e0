"""The periods whose rewards may yet be reported, so that each reward meets the crowd that it was earned in.

A reward finds its period by vehicle and time, and its link by station. That may be any of the vehicle's
candidates, since another rule may have overruled the choice.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mmkernel.bandit.aware.crowd import Beacons, Crowd, Uses
from mmkernel.basics import Bools, Floats, Ints, find, pair_keys
from mmkernel.gp import Placement
from mmkernel.io import State

_ROUNDING = 1e-4  # of a time that has been sent as an age in single precision
_ON_DEVICE = ("own", "ranks", "loud", "loud_vehicle", "evidence")


@dataclass(frozen=True, eq=False)
class PastPeriod:
    """A crowd, with the station and bearing that each of its ``H`` vehicles is taken to have used."""

    crowd: Crowd
    station: Ints
    bearing: Floats
    answered: Ints
    """The ids of the vehicles that have reported since the latest period began."""

    def told(self, reports: Beacons) -> "PastPeriod":
        """With what these vehicles say that they really used."""
        rows = self.crowd.vehicles.searchsorted(reports.vehicle)
        station = self.station.copy()
        station[rows] = reports.station
        bearing = self.bearing.copy()
        bearing[rows] = reports.bearing
        return PastPeriod(self.crowd, station, bearing, np.concatenate([self.answered, reports.vehicle]))


class Match(NamedTuple):
    """The ``n`` reports that belong to one period."""

    reports: Ints
    """Their rows."""
    links: Beacons
    seen: Tensor
    """``n × 6 × (1 + K)``, as :meth:`Crowd.seen` gives it."""
    evidence: Tensor | None
    """``n × 4``."""


Rule = Callable[[Beacons, Beacons], Ints]
"""Given a period's links and some reports, the link of each report or −1."""


class Awaited:
    """The past periods, oldest first.

    Args:
        period_life: For how long after a period began a reward from another spot is still taken to be its.
    """

    def __init__(self, period_life: float, placement: Placement) -> None:
        self._life = period_life
        self._placement = placement
        self._periods: list[PastPeriod] = []

    def add(self, crowd: Crowd, station: Ints, bearing: Floats) -> None:
        """Await the rewards of a crowd's links, given what its vehicles have chosen."""
        self._periods.append(PastPeriod(crowd, station, bearing, crowd.vehicles[:0]))

    def answer(self, reports: Beacons) -> Iterator[Match]:
        """Match each report with the latest period that it can belong to. Some may belong to none."""
        unmatched = np.arange(len(reports.time))
        for rule in (_same_spot, self._same_station):
            for at in reversed(range(len(self._periods))):
                if not len(unmatched):
                    return
                rows = self._links_of(self._periods[at].crowd.links, reports.take(unmatched), rule)
                if (rows >= 0).any():
                    yield self._matched(at, unmatched[rows >= 0], rows[rows >= 0])
                    unmatched = unmatched[rows < 0]

    @staticmethod
    def _links_of(links: Beacons, reports: Beacons, rule: Rule) -> Ints:
        if links.time.min() > reports.time.max() + _ROUNDING:
            return np.full(len(reports.time), -1)
        rows = rule(links, reports)
        return np.where(links.time[rows] <= reports.time + _ROUNDING, rows, -1)

    def _same_station(self, links: Beacons, reports: Beacons) -> Ints:
        """For a user who measures the context again when the reward comes."""
        rows = find(pair_keys(links.vehicle, links.station), pair_keys(reports.vehicle, reports.station))
        return np.where(reports.time - links.time[rows] <= self._life, rows, -1)

    def _matched(self, at: int, reports: Ints, rows: Ints) -> Match:
        links = self._periods[at].crowd.links.take(rows)
        period = self._periods[at].told(links)
        self._periods[at] = period
        uses = Uses(self._placement.send(period.station), self._placement.send(period.bearing))
        crowd = period.crowd
        evidence = None if crowd.evidence is None else crowd.evidence.T[self._placement.send(rows)]
        return Match(reports, links, crowd.seen(rows, uses, self._placement), evidence)

    def expire(self, now: float, retention: float) -> None:
        """Drop the periods older than ``retention``, and the links of vehicles that have reported."""
        recent = [one for one in self._periods if abs(now - one.crowd.links.time[-1]) <= retention]
        self._periods = [kept for one in recent if (kept := self._unanswered(one))]

    def forget_stations(self, stations: Ints) -> None:
        """Drop the links of these station ids."""
        remaining = (self._only(one, ~np.isin(one.crowd.links.station, stations)) for one in self._periods)
        self._periods = [one for one in remaining if one]

    def _unanswered(self, period: PastPeriod) -> PastPeriod | None:
        if not len(period.answered):
            return period
        waiting = find(period.answered, period.crowd.links.vehicle) < 0
        return self._only(replace(period, answered=period.answered[:0]), waiting)

    def _only(self, period: PastPeriod, links: Bools) -> PastPeriod | None:
        if not links.any():
            return None
        return replace(period, crowd=period.crowd.take(np.flatnonzero(links), self._placement))

    def state_dict(self) -> State:
        return {"periods": [_exported(period) for period in self._periods]}

    def load_state_dict(self, state: State) -> None:
        self._periods = [self._restored(period) for period in state["periods"]]

    def _restored(self, state: State) -> PastPeriod:
        values = {field.name: state[field.name] for field in fields(Crowd)}
        values |= {name: self._placement.send(np.array(state[name])) for name in _on_device(state)}
        values["links"] = Beacons(*state["links"])
        return PastPeriod(Crowd(**values), state["station"], state["bearing"], state["answered"])


def _exported(period: PastPeriod) -> State:
    crowd: State = vars(period.crowd) | {"links": list(period.crowd.links)}
    crowd |= {name: crowd[name].cpu().numpy().copy() for name in _on_device(crowd)}
    return crowd | {"station": period.station, "bearing": period.bearing, "answered": period.answered}


def _on_device(crowd: State) -> list[str]:
    return [name for name in _ON_DEVICE if crowd[name] is not None]


def _same_spot(links: Beacons, reports: Beacons) -> Ints:
    """A context that comes back as it was given finds its period even if the reward's time is not stated."""
    (alike,) = np.nonzero(np.isin(_rough_keys(links), _rough_keys(reports), kind="table"))
    rows = find(_spot_keys(links.take(alike)), _spot_keys(reports))
    return np.append(alike, -1)[rows]


def _rough_keys(links: Beacons) -> Ints:
    """Short keys, which rule out most links without a search."""
    return pair_keys(links.vehicle, links.station) & 0xFFFF


def _spot_keys(links: Beacons) -> Ints:
    bearing, distance = np.array([links.bearing, links.distance], np.float32).view(np.int32).astype(np.int64)
    return pair_keys(pair_keys(pair_keys(links.vehicle, links.station), bearing), distance)
