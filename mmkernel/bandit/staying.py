"""The cost of a handover: which station each vehicle used last, and a bonus for keeping it."""

import numpy as np

from mmkernel.bandit.moments import RewardStatistics
from mmkernel.bandit.slots import column
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Floats, Ints, check_range
from mmkernel.io import State

MOST_HANDOVER_SHARE = 0.15
"""A handover is paid for once and pays back over several periods, so a choice counts no more of its cost."""

_RETENTION = 10_000  # calls of `select`, after which a vehicle that was in none is forgotten
_SWEEP = 1000


class _Served(RewardStatistics):
    station: Ints = column(-1)
    chosen: Ints = column(0)
    """The call in which it last chose."""


class StayBonus(Stateful):
    """Raises the index of the station that a vehicle chose last by ``bonus`` standard deviations.

    The deviation is that of the vehicle's own rewards, so the bonus is free of their unit. With a bonus
    of 0 nothing is kept, unless the policy ``remembers`` for the sake of :meth:`serving`.
    """

    _saved = saved("_served", "_calls")

    def __init__(self, bonus: float = 0.0, *, remembers: bool = False) -> None:
        check_range("stay_bonus", bonus, 0)
        self.bonus = bonus
        self._always_remembers = remembers
        self._served = _Served()
        self._calls = 0

    @property
    def remembers(self) -> bool:
        return self._always_remembers or bool(self.bonus)

    def remember(self) -> None:
        """From now on, keep each vehicle's station even with no bonus."""
        self._always_remembers = True

    def serving(self, vehicles: Ints) -> Ints:
        """The station that each vehicle chose last; -1 for none."""
        return self._served.station.take(self._served.find(vehicles))

    def favour(self, vehicles: Ints, stations: Floats, index: Floats) -> Floats:
        """The ``V × C`` index with the bonus added, given ``V`` vehicles and their ``V × C`` stations."""
        if not self.bonus:
            return index
        served, slots = self._served, self._served.find(vehicles)
        bonus = self.bonus * served.scale(slots) * (served.count.take(slots) > 0)
        return index + bonus[:, None] * (stations == served.station.take(slots)[:, None])

    def chose(self, vehicles: Ints, stations: Ints) -> None:
        """Note each vehicle's station. One with none (-1) keeps its last."""
        if self.remembers:
            served, slots = self._served, self._served.open(vehicles)
            self._calls += 1
            served.station[slots] = np.where(stations >= 0, stations, served.station.take(slots))
            served.chosen[slots] = self._calls
            if not self._calls % _SWEEP:
                served.drop(served.slots[served.chosen[served.slots] < self._calls - _RETENTION])

    def used(self, vehicles: Ints, stations: Ints) -> None:
        """Note the stations that vehicles really used, where another rule has overruled their choices."""
        slots = self._served.find(vehicles)
        self._served.station[slots[slots >= 0]] = stations[slots >= 0]

    def earned(self, vehicles: Ints, rewards: Floats) -> None:
        """Note the rewards of vehicles that have chosen."""
        if self.bonus and (known := (slots := self._served.find(vehicles)) >= 0).any():
            self._served.note(slots[known], rewards[known])

    def forget(self, vehicles: Ints) -> None:
        """Free vehicles that have left."""
        self._served.forget(vehicles)

    def forget_stations(self, stations: Ints) -> None:
        """Take the vehicles that were on these stations to be on none."""
        self._served.station[self._served.having(self._served.station, stations)] = -1

    def load_state_dict(self, state: State | None) -> None:
        """Restore :meth:`state_dict`. None starts afresh."""
        super().load_state_dict(state or {"served": {"slots": []}, "calls": 0})
