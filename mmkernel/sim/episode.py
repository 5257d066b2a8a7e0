"""One side's pass through a world: observe a period, measure some of its links, and act."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.bandit import checked_request
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import COUNT
from mmkernel.errors import InputError
from mmkernel.io import State
from mmkernel.sim.handovers import UNATTACHED, attach
from mmkernel.sim.world import Period


@dataclass(frozen=True, eq=False)
class Observation:
    """What a policy may know of a period before it measures, as the arguments of ``Policy.select``."""

    vehicles: Ints
    """``V`` rising ids."""
    contexts: Floats
    """``V × C × 5``, nearest station first. Padding is zero."""
    mask: Bools
    """``V × C``, false for padding."""
    departed: Ints
    """The vehicles of the last period that have left."""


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
    seconds: float = 0.0
    """Spent inside the policy, if a ``Player`` timed one."""
    handovers: int = 0
    ping_pongs: int = 0


class Episode:
    """Where each vehicle is attached, and the count that it last met at each station.

    For each period of a ``World``, call :meth:`observe`, then :meth:`measure` if you like, then :meth:`act`.
    Runs and environments do the same, so the same choices earn the same in all of them.

    Args:
        stations: How many the world has.
        period_s: The length of a period. Default: the world's.
        handover_s: How much of it a vehicle loses when it changes station. Default: the world's.

    Attributes:
        candidates: How many links the periods acted on have offered.
        measurements: How many links have been measured.
    """

    def __init__(
        self, stations: int, *, period_s: float | None = None, handover_s: float | None = None
    ) -> None:
        self.candidates = 0
        self.measurements = 0
        self._period_s = period_s
        self._handover_s = handover_s
        self._vehicles = np.empty(0, np.int64)
        self._attachments = np.full(0, UNATTACHED)
        self._counts = np.zeros((0, stations))

    def observe(self, period: Period) -> Observation:
        """Move on to ``period``, and return its vehicles and their candidates."""
        departed = self._follow(period.fleet.ids)
        return Observation(self._vehicles, self._contexts(period), period.mask, departed)

    def measure(self, period: Period, wanted: ArrayLike) -> Floats:
        """Return ``V × C`` received powers in dBm, with the radio's error, and NaN where not ``wanted``."""
        taken = checked_request(wanted, period.mask)
        self.measurements += int(taken.sum())
        return np.where(taken, period.measured_dbm, np.nan)

    def act(self, period: Period, choice: ArrayLike) -> Outcome:
        """Let each of the ``V`` vehicles use the candidate with this index. With -1 it stays silent."""
        choice = _checked_choice(choice, period)
        self._follow(period.fleet.ids)
        self.candidates += int(period.mask.sum())
        served = np.flatnonzero(choice >= 0)
        columns = choice[served]
        contexts = self._contexts(period)[served, columns]
        if not period.mask.any():
            return Outcome(self._vehicles[served], contexts, np.empty(0), regret_bps=0.0)

        stations = period.candidates[served, columns]
        self._counts[served, stations] = np.bincount(stations)[stations]
        handovers, ping_pongs = attach(self._attachments, served, stations, period.time_s)
        rates = period.links.rates(choice)
        earned = rates[served, columns] * (1 - self._lost_share(period) * handovers)
        shortfall = rates.max(axis=1)
        shortfall[served] -= earned
        return Outcome(
            vehicles=self._vehicles[served],
            contexts=contexts,
            rates_bps=earned,
            regret_bps=float(shortfall.sum()),
            handovers=int(handovers.sum()),
            ping_pongs=int(ping_pongs.sum()),
        )

    def length_s(self, period: Period) -> float:
        """How long ``period`` lasts."""
        return period.length_s if self._period_s is None else self._period_s

    def state_dict(self) -> State:
        """All that later periods depend on."""
        return {
            "vehicles": self._vehicles,
            "counts": self._counts,
            "attachments": self._attachments,
            "candidates": self.candidates,
            "measurements": self.measurements,
        }

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`."""
        self._vehicles = state["vehicles"]
        self._counts = state["counts"]
        self._attachments = state.get("attachments", np.full(len(self._vehicles), UNATTACHED))
        self.candidates = state.get("candidates", 0)
        self.measurements = state.get("measurements", 0)

    def _lost_share(self, period: Period) -> float:
        handover_s = period.handover_s if self._handover_s is None else self._handover_s
        return handover_s / self.length_s(period)

    def _contexts(self, period: Period) -> Floats:
        contexts = period.contexts.copy()
        contexts[..., COUNT] = period.mask * np.take_along_axis(self._counts, period.candidates, axis=1)
        return contexts

    def _follow(self, vehicles: Ints) -> Ints:
        """Add empty rows for newcomers. Drop those of the vehicles that left, and return their ids."""
        if np.array_equal(vehicles, self._vehicles):
            return vehicles[:0]
        rows = vehicles.searchsorted(self._vehicles)
        stayed = np.append(vehicles, -1)[rows] == self._vehicles
        departed = self._vehicles[~stayed]
        counts = np.zeros((len(vehicles), self._counts.shape[1]))
        counts[rows[stayed]] = self._counts[stayed]
        attachments = np.full(len(vehicles), UNATTACHED)
        attachments[rows[stayed]] = self._attachments[stayed]
        self._vehicles = vehicles
        self._counts = counts
        self._attachments = attachments
        return departed


def is_choice(choice: np.ndarray, period: Period) -> bool:
    """Whether ``choice`` holds a candidate's index, or -1, for each vehicle of ``period``."""
    if choice.shape != period.fleet.ids.shape or (choice.size and choice.dtype.kind not in "iu"):
        return False
    return bool(((choice >= -1) & (choice < period.mask.sum(axis=1))).all())


def _checked_choice(choice: ArrayLike, period: Period) -> Ints:
    indices = np.asarray(choice)
    if not is_choice(indices, period):
        vehicles = len(period.fleet.ids)
        raise InputError(f"expected a candidate's index, or -1, for each of the {vehicles} vehicles")
    return indices.astype(np.int64)
