"""Holds what a log taught against the first live periods.

Are the masts where they were? Are the rewards in the same unit? Does each station still give what it gave?
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints, Points
from mmkernel.bandit.offline import MOVED_M, OfflineLog
from mmkernel.bandit.shell.changes import CELLS, polar_cells
from mmkernel.bandit.slots import SlotMap, column
from mmkernel.bandit.stateful import saved
from mmkernel.context import ANGLE, COLUMNS, DISTANCE, STATION, offsets
from mmkernel.gp import REWARD
from mmkernel.ragged import distinct, mean_of_each

ENOUGH = 16
"""Rewards, from which to tell their unit."""
_FACTORS = np.outer(1000.0 ** np.arange(-6, 7), (1 / 8, 1, 8)).ravel()  # prefixes, and bytes for bits
_MISSES = 3  # periods in which a mast was out of place
_TOLERATED, _STANDARD_ERRORS = 0.1, 1.9  # a shift beyond their sum, in the log's standard deviations, is real
_HALF_A_CELL = 3  # rewards; those of one cell share their errors, so that a cell counts once at most
_PERIODS, _VEHICLES = 1000, 64  # for so long masts are checked, with at most so many vehicles a period


@dataclass(frozen=True)
class Conversion:
    """From a log's unit to the live rewards'."""

    scale: float
    offset: float = 0.0
    floor: float = -math.inf

    def __call__(self, rewards: Floats) -> Floats:
        return np.maximum(self.scale * rewards + self.offset, self.floor)

    def __str__(self) -> str:
        return f"multiplied by {self.scale:.4g}" + f", and {self.offset:.4g} was added" * bool(self.offset)


def conversion(logged: Floats, live: Floats) -> Conversion | None:
    """None if two samples of rewards could be in one unit.

    Rates are scaled, by the ratio of two units if one is near. Decibels are matched in mean and spread.
    """
    theirs, ours, spread = np.quantile(logged, 0.75), np.quantile(live, 0.75), logged.std()
    if logged.min() >= 0 and theirs > 0 and ours > 0:
        if theirs / 100 < ours < 3 * logged.max():
            return None
        misfits = np.abs(np.log(_FACTORS * theirs / ours))
        return Conversion(_FACTORS[misfits.argmin()] if misfits.min() < math.log(2.5) else ours / theirs)
    if not spread or logged.min() - 3 * spread < ours < logged.max() + 3 * spread:
        return None
    scale = live.std() / spread or 1.0
    return Conversion(scale, live.mean() - scale * logged.mean(), 0.0 if live.min() >= 0 else -math.inf)


class LogMonitor(SlotMap):
    """The stations that a log taught, under their ids."""

    place: Points = column(0j)
    """Of the mast, in its ``frame`` of the log."""
    frame: Ints = column(0)
    confirmed: Bools = column(False)
    misses: Ints = column(0, key="doubts")
    expected: Floats = column(np.full(CELLS, np.nan))
    """The log's reward in each cell of a polar grid."""
    residual: Floats = column(np.zeros(CELLS))
    """The sum of how far the live ones lay above it."""
    count: Floats = column(np.zeros(CELLS), np.float32)
    shift: Floats = column(np.nan)
    """The mean residual over its cells."""

    _saved = saved("_periods", "_spread", "_logged", "_live", "_held")

    def __init__(self) -> None:
        super().__init__()
        self._periods = 0  # that are left
        self._spread = 0.0  # the log's standard deviation
        self._logged = self._live = np.empty(0)  # its quantiles and the live rewards, until the unit is known
        self._held: list[Any] = [np.empty(0, np.int64), np.empty((0, len(COLUMNS))), np.empty(0)]

    def begin(self, log: OfflineLog, utility: Callable[[Floats], Floats], unit_known: bool) -> None:
        """Watch the ``utility`` of a log's stations, and its unit unless that is known to be right."""
        stations, first = np.unique(log.ids, return_index=True)
        slots, first = self.add(stations[stations >= 0]), first[stations >= 0]
        self.place[slots], self.frame[slots] = (part[first] for part in log.links.masts)
        rows, typical = log.rows(), log.links.clipped[log.best]
        cells = polar_cells(self.find(log.stations[rows]), log.links.contexts[rows, ANGLE:])
        cells, which = distinct(cells)
        self.expected.reshape(-1)[cells] = mean_of_each(which, utility(log.rewards[rows]))
        self._periods = _PERIODS
        self._spread = float(utility(log.links.clipped[~log.links.passed_over]).std())
        if not unit_known:
            self._logged = np.quantile(typical, np.linspace(0, 1, 101))

    def moved(self, contexts: Floats, mask: Bools) -> Ints:
        """The ids of masts that ``V × C × 5`` live contexts have shown to stand elsewhere.

        Two candidates of one vehicle should place it alike. A mast is confirmed once it agrees with another,
        and misses when it disagrees with one that is confirmed, or with two of any kind.
        """
        self._periods = max(self._periods - 1, 0)
        if not self._periods:
            self.drop(self.slots)
        if self.confirmed[self.slots].all():
            return np.empty(0, np.int64)
        some = slice(self._periods % (every := 1 + len(mask) // _VEHICLES), None, every)
        contexts = contexts[some]
        slots = np.where(mask[some], self.find(contexts[..., STATION].astype(np.int64)), -1)
        places = self.place[slots] + offsets(contexts)
        mine, other = slots[:, :, None], slots[:, None]
        pairs = (mine >= 0) & (other >= 0) & (mine != other) & (self.frame[mine] == self.frame[other])
        tolerance_m = MOVED_M + 0.05 * contexts[..., DISTANCE].max(axis=1, initial=0)[:, None, None]
        agreeing = pairs & (np.abs(places[:, :, None] - places[:, None]) < tolerance_m)
        self.confirmed[slots[agreeing.any(axis=2)]] = True
        against = (pairs * (1 + self.confirmed[other])).sum(axis=2)
        self.misses[slots[(against > 1) & ~self.confirmed[slots]]] += 1
        moved = self.keys[self.slots[(self.misses >= _MISSES)[self.slots] & ~self.confirmed[self.slots]]]
        self.forget(moved)
        return moved

    def changed(self, stations: Ints, samples: Floats) -> Ints:
        """Take in ``n × 6`` live samples. Returns the ids that have left the log more than the others."""
        slots = self.find(stations)
        if not len(slots := slots[(known := slots >= 0)]):
            return slots
        cells = polar_cells(slots, samples[known])
        np.add.at(self.residual.reshape(-1), cells, samples[known, REWARD] - self.expected.take(cells))
        np.add.at(self.count.reshape(-1), cells, np.float32(1))
        slots = np.unique(slots)
        count = self.count[slots]
        weight = np.isfinite(self.expected[slots]) * count / (count + _HALF_A_CELL)
        total = weight.sum(axis=1) + 1e-9
        shift = (weight * np.nan_to_num(self.residual[slots]) / np.maximum(count, 1)).sum(axis=1) / total
        self.shift[slots] = np.where(total > 2, shift, np.nan)
        shifts = self.shift[self.slots]
        usual = np.median(np.r_[shifts[np.isfinite(shifts)], 0.0, 0.0])
        tolerance = self._spread * (_TOLERATED + _STANDARD_ERRORS / total**0.5)
        changed = self.keys[slots[np.abs(shift - usual) > tolerance]]
        self.forget(changed)
        return changed

    def release(
        self, vehicles: Ints, contexts: Floats, rewards: Floats
    ) -> tuple[Ints, Floats, Floats, Conversion | None]:
        """The live samples that may now be learned, and what must first be done to the log's rewards.

        Samples that seem to be in another unit wait until there are :data:`ENOUGH` to be sure.
        """
        if not len(self._logged):
            return vehicles, contexts, rewards, None
        self._live = np.r_[self._live, rewards[rewards != 0]]
        needed = conversion(self._logged, self._live) if len(self._live) else None
        samples: Any = [
            np.concatenate(parts) for parts in zip(self._held, (vehicles, contexts, rewards), strict=True)
        ]
        waits = needed is not None and len(self._live) < ENOUGH
        self._held = [part if waits else part[:0] for part in samples]
        if len(self._live) >= ENOUGH:
            self._logged = self._live = np.empty(0)
        vehicles, contexts, rewards = (part[:0] if waits else part for part in samples)
        return vehicles, contexts, rewards, None if waits else needed

    def convert(self, rewards: Conversion) -> None:
        """Expect the log's rewards in another unit."""
        self.expected, self._spread = rewards(self.expected), rewards.scale * self._spread
        self.residual[:], self.count[:] = 0.0, 0.0
