"""Take one policy through the periods of a world."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmkernel.arrays import Floats, Ints
from mmkernel.bandit import ChannelPolicy, Communication, Policy
from mmkernel.context import COUNT
from mmkernel.errors import InputError
from mmkernel.io import State
from mmkernel.sim.handovers import UNATTACHED, attach
from mmkernel.sim.world import Period

Clock = Callable[[], float]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one period brought the ``n`` vehicles that used a station."""

    vehicles: Ints
    contexts: Floats
    """``n × 5``, of the chosen stations."""
    rates_bps: Floats
    """Averaged over the period, so with the time lost to a handover taken off."""
    regret_bps: float
    """Summed over vehicles: the best candidate's rate with the others' choices fixed, less the rate got.

    The best candidate is reached for free, so handovers count in full. Otherwise a vehicle that clung
    to a poor station would be excused a handover's cost in every period, though it would pay only once.
    """
    seconds: float
    """Spent inside the policy."""
    handovers: int = 0
    ping_pongs: int = 0


class Player:
    """A policy, where each of its vehicles is attached, and the count that each last met at each station.

    A vehicle that changes station loses ``handover_s`` of that period, which lasts ``period_s``.
    """

    def __init__(
        self,
        policy: Policy | ChannelPolicy,
        stations: int,
        clock: Clock = time.perf_counter,
        *,
        period_s: float = 1.0,
        handover_s: float = 0.0,
    ) -> None:
        self.policy, self._clock, self._seconds = policy, clock, 0.0
        self._period_s, self._lost_share = period_s, handover_s / period_s
        self._vehicles = np.empty(0, np.int64)
        self._attachments = np.full(0, UNATTACHED)
        self._counts = np.zeros((0, stations))

    @property
    def communication(self) -> Communication:
        """A copy of the policy's totals; zeros for a baseline that is shown the channel."""
        return replace(self.policy.communication) if isinstance(self.policy, Policy) else Communication()

    def step(self, period: Period) -> Outcome:
        """Let the policy choose, and tell it the rates that it earned."""
        self._seconds = 0.0
        self._follow(period.fleet.ids)
        contexts = period.contexts.copy()
        contexts[..., COUNT] = period.mask * np.take_along_axis(self._counts, period.candidates, axis=1)
        if isinstance(self.policy, ChannelPolicy) and hasattr(self.policy, "begin_period"):
            self._timed(self.policy.begin_period, self._vehicles, self._period_s)
        if not period.mask.any():
            nobody = np.empty((0, contexts.shape[2]))
            return Outcome(self._vehicles[:0], nobody, np.empty(0), 0.0, self._seconds)

        choice = self._choose(period, contexts)
        rates = period.links.rates(choice)
        served = np.flatnonzero(choice >= 0)
        chosen = served, choice[served]
        stations = period.candidates[chosen]
        handovers, ping_pongs = attach(self._attachments, served, stations, period.time_s)
        earned = rates[chosen] * (1 - self._lost_share * handovers)
        self._counts[served, stations] = np.bincount(stations)[stations]
        if isinstance(self.policy, Policy):
            self._timed(self.policy.update, self._vehicles[served], contexts[chosen], earned.copy())
        shortfall = rates.max(axis=1)
        shortfall[served] -= earned
        totals = float(shortfall.sum()), self._seconds, int(handovers.sum()), int(ping_pongs.sum())
        return Outcome(self._vehicles[served], contexts[chosen], earned, *totals)

    def state_dict(self) -> State:
        """All that later periods depend on."""
        state: State = {"vehicles": self._vehicles, "counts": self._counts, "attachments": self._attachments}
        if hasattr(self.policy, "state_dict"):  # a channel baseline without one is taken to have no state
            state["policy"] = self.policy.state_dict()
        return {**state, "communication": vars(self.communication)}

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`."""
        self._vehicles, self._counts = state["vehicles"], state["counts"]
        self._attachments = state.get("attachments", np.full(len(self._vehicles), UNATTACHED))
        if hasattr(self.policy, "load_state_dict"):
            self.policy.load_state_dict(state["policy"])
        if isinstance(self.policy, Policy):
            vars(self.policy.communication).update(state["communication"])

    def _follow(self, vehicles: Ints) -> None:
        """Drop the rows of vehicles that left, and add empty ones for newcomers."""
        if np.array_equal(vehicles, self._vehicles):
            return
        rows = vehicles.searchsorted(self._vehicles)
        stayed = np.append(vehicles, -1)[rows] == self._vehicles
        if isinstance(self.policy, Policy) and not stayed.all():
            self._timed(self.policy.remove_vehicles, self._vehicles[~stayed])
        counts = np.zeros((len(vehicles), self._counts.shape[1]))
        attachments = np.full(len(vehicles), UNATTACHED)
        counts[rows[stayed]], attachments[rows[stayed]] = self._counts[stayed], self._attachments[stayed]
        self._vehicles, self._counts, self._attachments = vehicles, counts, attachments

    def _choose(self, period: Period, contexts: Floats) -> Ints:
        if isinstance(self.policy, Policy):
            return self._timed(self.policy.select, self._vehicles, contexts, period.mask).choice
        choice = np.asarray(self._timed(self.policy.associate, period.links))
        shaped = choice.shape == self._vehicles.shape and choice.dtype.kind == "i"
        if not (shaped and ((choice >= -1) & (choice < period.mask.sum(axis=1))).all()):
            name = type(self.policy).__name__
            raise InputError(f"{name}.associate must return a candidate's index, or -1, for each vehicle")
        return choice

    def _timed(self, call: Callable[..., Any], *arguments: Any) -> Any:
        start = self._clock()
        result = call(*arguments)
        self._seconds += self._clock() - start
        return result
