"""The one test of whether a station's rewards have changed.

A station forecasts a place by the mean reward in that cell of a polar grid, and a place that is new to it by
its mean everywhere. A log fills the cells first, so it is just the first forecast. With z a residual in units
of the usual size, the station runs Page's CUSUM test against three alternatives:

    wider:   evidence ← max(0, evidence + softened |z| − allowance)
    higher:  evidence ← max(0, evidence + weight · (shift − allowance)), and lower likewise with −shift

Softening makes a large z grow as its logarithm. So it takes several outliers to pass the threshold, but only
one reward where there has never been any.

A cell's forecast soon follows its rewards, so a shift shows only against a forecast of another day: a
residual has weight if it is the first in a cell that a log filled. A log's own residuals understate how much
days differ, so a shift is in units of how much places do, and is clipped. It takes several places to pass.

Rewards may differ by a user's own columns as much as by a change. So a station keeps its forecasts and usual
sizes apart for each *stratum*, which is one label or a narrow range of each own column. The evidence of all
its strata adds up. With no own columns there is one stratum.

The test needs no posterior, so it serves every variant, and a process of stations alone. It hears all
vehicles, so one blocked link counts for little.
"""

import math
from collections.abc import Sequence

import numpy as np

from mmkernel.bandit.slots import SlotMap, column
from mmkernel.basics import Bools, Floats, Ints, hashed_rows
from mmkernel.gp import REWARD, SAMPLE_WIDTH, TIME

# A cell is about a third of its distance across, so that one passage leaves it a few samples.
_BEARINGS = 16
_RINGS = 16
_RING_RATIO = 1.35
_INNERMOST_M = 10.0
CELLS = _BEARINGS * _RINGS
_EVERYWHERE = CELLS  # one more cell, which takes all of a station's rewards

_STRATUM_WIDTH = 0.5  # of the kernel's scale, over which an RBF's correlation is still 0.88
_MOST_STRATA = 509  # of a station, which is 2 MB. Strata are hashed to these, and a prime spreads them best.

# Together these miss no failed station in the small worlds, and in a city raise a few false alarms in
# 10,000 rewards. Sizes and allowances are in usual sizes, of which a normal residual's deviation has 1.25.
_WIDER_ALLOWANCE = 2.6
_SOFT = 20.0  # the size from which on a residual is played down
_WIDER_THRESHOLD = 25.0  # six residuals of size 8 in a row
_SHIFT_ALLOWANCE = 0.7  # so that evidence drains where a log is only a little off
_LARGEST_SHIFT = 2.0  # so that no few places are a shift
# Five places, each with the largest shift. In a city, less throws sound logs away, and more keeps stale ones.
_SHIFT_THRESHOLD = 6.0

_FEW = 4  # residuals. A usual size that rests on so few is doubled.
_MEMORY = 256  # residuals in the usual size, so that it follows the time of day
_LEAST_SHARE = 0.3  # of all stations' size at new places. One passage through a cell makes it look too sure.
_RESOLUTION = 0.02  # of the forecast: the least usual size, lest a capped or noiseless rate look exact
_IMPUTED_COUNT = 1e-3  # for a link that a log passed over, whose reward is only inferred
_LOG_PARTS = 8  # A log's later parts are forecast from its earlier ones, which gives the usual sizes.


def polar_cells(samples: Floats) -> Ints:
    """The cell of each of ``n`` rows that start with an angle and a distance."""
    bearing = (samples[:, 0] % math.tau * (_BEARINGS / math.tau)).astype(np.int64) % _BEARINGS
    ring = np.log(np.maximum(samples[:, 1] / _INNERMOST_M, 1.0)) / math.log(_RING_RATIO)
    return bearing * _RINGS + np.minimum(ring, _RINGS - 1).astype(np.int64)


class DriftTest(SlotMap):
    """The forecasts of each station's strata. The first of them also holds its evidence and onset.

    Args:
        own_scales: The kernel's scale in each own column, or 0 for labels.
    """

    cell_count: Floats = column(np.zeros(CELLS + 1), np.float32)
    cell_mean: Floats = column(np.zeros(CELLS + 1))
    cell_logged: Bools = column(np.zeros(CELLS + 1, bool))
    """Whether the cell has had no live reward since a log filled it."""
    residuals: Floats = column(np.zeros(2))
    """How many it has seen: at known places, and at new ones."""
    usual: Floats = column(np.zeros(2))
    """Their mean sizes."""
    evidence: Floats = column(np.zeros(3))
    """That its rewards spread wider, lie higher, or lie lower than forecast."""
    onset: Floats = column(-math.inf)
    """The time of its last change."""

    def __init__(self, own_scales: Sequence[float] = ()) -> None:
        super().__init__()
        self._widths = _STRATUM_WIDTH * np.array(own_scales)
        self._strata = _MOST_STRATA if own_scales else 1

    def forecast(self, stations: Ints, cells: Ints) -> tuple[Floats, Floats]:
        """The mean reward in ``n`` cells of ``n`` station ids, and how many rewards each rests on.

        It serves logs, which have no own columns.
        """
        slots = self.find(self._first_keys(stations))
        return self.cell_mean[slots, cells], self.cell_count[slots, cells]

    def still_hold(self, stations: Ints, samples: Floats) -> Bools:
        """Which of ``n`` samples came after the last change at their ``n`` station ids."""
        return samples[:, TIME] >= self.onset.take(self.find(self._first_keys(stations)))

    def expect(self, stations: Ints, samples: Floats, imputed: Bools) -> None:
        """Take ``n`` samples of a log into the forecasts, untested. ``imputed`` ones were never earned.

        They are of another day, so all those of a cell count as one reward.
        """
        slots = self.open(self._keys(stations, samples))
        cells = polar_cells(samples)
        rewards = samples[:, REWARD]
        before = self.cell_count[slots, cells]
        self._add_rewards(slots[imputed], cells[imputed], rewards[imputed], _IMPUTED_COUNT)
        (earned,) = np.nonzero(~imputed)
        for part in range(min(_LOG_PARTS, len(earned))):
            rows = earned[part::_LOG_PARTS]
            self._take_in(slots[rows], cells[rows], rewards[rows])
        self.cell_count[slots, cells] = np.minimum(self.cell_count[slots, cells], before + 1)
        self.cell_logged[slots, cells] = True

    def test(self, stations: Ints, samples: Floats) -> Ints:
        """Test ``n`` live samples at ``n`` ids, and take them in. Returns the ids that have changed."""
        strata = self.open(self._keys(stations, samples))
        gains = self._take_in(strata, polar_cells(samples), samples[:, REWARD])
        slots = self.open(self._first_keys(stations))
        np.add.at(self.evidence, slots, gains)
        np.maximum(self.evidence, 0.0, out=self.evidence)
        passed = self.evidence[slots] > (_WIDER_THRESHOLD, _SHIFT_THRESHOLD, _SHIFT_THRESHOLD)
        telling = (passed & (gains > 0)).any(axis=1)
        if not telling.any():
            return stations[:0]
        self.onset[slots[telling]] = math.inf
        np.minimum.at(self.onset, slots[telling], samples[telling, TIME])
        return np.unique(stations[telling])

    def clear(self, stations: Ints) -> None:
        """Drop the forecasts and the evidence of these ids. Each keeps the time of its last change."""
        slots = self._strata_of(stations)
        onsets = self.onset[slots]
        self.reset(slots)
        self.onset[slots] = onsets

    def remove(self, stations: Ints) -> None:
        """Drop every trace of these ids."""
        self.drop(self._strata_of(stations))

    def _first_keys(self, stations: Ints) -> Ints:
        return stations * self._strata

    def _keys(self, stations: Ints, samples: Floats) -> Ints:
        """The key of the stratum of each of ``n`` samples at ``n`` station ids."""
        if self._strata == 1:
            return stations
        own = samples[:, SAMPLE_WIDTH:].copy()
        scaled = self._widths > 0
        own[:, scaled] //= self._widths[scaled]
        return self._first_keys(stations) + hashed_rows(own) % self._strata

    def _strata_of(self, stations: Ints) -> Ints:
        """The slots of all that these ids have."""
        return self.having(self.keys // self._strata, stations)

    def _take_in(self, slots: Ints, cells: Ints, rewards: Floats) -> Floats:
        """Add rewards to the forecasts and the usual sizes. Returns the ``n × 3`` gains in evidence."""
        counts = self.cell_count[slots, cells]
        forecasts = self.cell_mean[slots, np.where(counts > 0, cells, _EVERYWHERE)]
        has_forecast = (counts > 0) | (self.cell_count[slots, _EVERYWHERE] > 0)
        is_new = counts < 1
        kinds = slots, is_new.astype(np.int64)
        at_new_places = self._size_at_new_places()
        judged = has_forecast & ((self.residuals[kinds] > 0) | (is_new & (at_new_places > 0)))

        residuals = rewards - forecasts
        # Where all has been exactly 0, z is large but finite.
        least = _RESOLUTION * np.abs(forecasts) + 1e-9 * np.abs(residuals) + 1e-300
        unit = np.maximum(self._usual_sizes(kinds, at_new_places), least)
        z = residuals / unit
        softened = _SOFT * np.log1p(np.abs(z) / _SOFT)
        self._add_sizes(kinds, np.where(judged, softened * unit, np.abs(residuals)), has_forecast)
        self._add_rewards(slots, cells, rewards, 1.0)
        self._add_rewards(slots, np.full(len(slots), _EVERYWHERE), rewards, 1.0)

        together = np.maximum(self.cell_count[slots, cells] - counts, 1)  # these share their cell's weight
        weight = self.cell_logged[slots, cells] / together
        self.cell_logged[slots, cells] = False
        shift = np.clip(residuals / np.maximum(at_new_places, least), -_LARGEST_SHIFT, _LARGEST_SHIFT)
        gains = (
            softened - _WIDER_ALLOWANCE,
            weight * (shift - _SHIFT_ALLOWANCE),
            weight * (-shift - _SHIFT_ALLOWANCE),
        )
        return judged[:, None] * np.column_stack(gains)

    def _size_at_new_places(self) -> float:
        """The usual size there, over all stations."""
        counts = self.residuals[self.slots, 1]
        return self.usual[self.slots, 1] @ counts / max(counts.sum(), 1)

    def _usual_sizes(self, kinds: tuple[Ints, Ints], at_new_places: float) -> Floats:
        caution = 1 + _FEW / np.maximum(self.residuals[kinds], 1)
        level = np.abs(self.cell_mean[kinds[0], _EVERYWHERE])  # a dead station borrows no size from others
        return caution * np.maximum(self.usual[kinds], np.minimum(_LEAST_SHARE * at_new_places, level))

    def _add_sizes(self, kinds: tuple[Ints, Ints], sizes: Floats, counted: Bools) -> None:
        np.add.at(self.residuals, kinds, counted.astype(float))
        slots, kind = kinds
        together = np.bincount(2 * slots + kind).take(2 * slots + kind)
        memory = np.maximum(np.minimum(self.residuals[kinds], _MEMORY), together)
        np.add.at(self.usual, kinds, counted * (sizes - self.usual[kinds]) / memory)

    def _add_rewards(self, slots: Ints, cells: Ints, rewards: Floats, count: float) -> None:
        places = slots * (CELLS + 1) + cells
        counts = self.cell_count.reshape(-1)
        means = self.cell_mean.reshape(-1)
        np.add.at(counts, places, np.float32(count))
        np.add.at(means, places, (rewards - means.take(places)) * count / counts.take(places))
