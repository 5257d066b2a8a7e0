"""Notices when a station's rewards have changed, so that it can start afresh.

Each station keeps the mean reward in every cell of a polar grid. With z the size of a reward's residual from
its cell's mean, in units of the usual size, it runs Page's CUSUM test:

    evidence ← max(0, evidence + min(z, 8) − 2.5)

The test needs no model, so it serves every variant. It hears all vehicles, so one blocked link counts little.
"""

import math

import numpy as np

from mmkernel.arrays import Floats, Ints
from mmkernel.bandit.moments import Moments
from mmkernel.bandit.slots import SlotMap, column
from mmkernel.bandit.stateful import saved
from mmkernel.gp import REWARD, TIME

_BEARINGS, _RINGS, _INNERMOST_M, _RING_RATIO = 16, 16, 10.0, 1.35
CELLS = _BEARINGS * _RINGS
_LARGEST_Z, _DRIFT, _THRESHOLD = 8.0, 2.5, 30.0
_LEAST_RESIDUAL = 0.1  # the usual size is at least this share of all rewards' standard deviation
_FEWEST, _MEMORY = 8, 256  # residuals, before the test begins and in the usual size


def polar_cells(slots: Ints, samples: Floats) -> Ints:
    """Where ``n × 6`` samples lie in a flattened column with :data:`CELLS` values in each slot."""
    bearing = (samples[:, 0] % math.tau * (_BEARINGS / math.tau)).astype(np.int64) % _BEARINGS
    ring = np.log(np.maximum(samples[:, 1] / _INNERMOST_M, 1.0)) / math.log(_RING_RATIO)
    return (slots * _BEARINGS + bearing) * _RINGS + np.minimum(ring, _RINGS - 1).astype(np.int64)


class ChangeDetector(SlotMap):
    """The test of each station, under its id."""

    cell_count: Floats = column(np.zeros(CELLS), np.float32)
    cell_mean: Floats = column(np.zeros(CELLS))
    residuals: Floats = column(0.0)
    """How many it has seen."""
    usual: Floats = column(0.0)
    evidence: Floats = column(0.0)
    onset: Floats = column(-math.inf)
    """The time of its last change. Earlier samples no longer hold."""

    _saved = saved("rewards")

    def __init__(self) -> None:
        super().__init__()
        self.rewards = Moments()
        """Of all stations."""

    def detect(self, stations: Ints, samples: Floats) -> tuple[Ints, Floats]:
        """Test ``n × 6`` samples at ``n`` ids. Returns the ids that have changed, and each sample's onset."""
        slots, rewards, opening = self.open(stations), samples[:, REWARD], self.rewards.mean
        constant = self.rewards.count >= _FEWEST and not self.rewards.squares
        self.rewards.add(rewards)
        if constant and self.rewards.squares:  # rewards that were all the same told nothing of any station
            changed, outlying = self.slots, rewards != opening
        else:
            outlying = self._test(slots, samples) >= _LARGEST_Z
            changed = slots[self.evidence.take(slots) > _THRESHOLD]
        if len(changed):
            self.reset(changed)
            self.onset[changed] = samples[outlying if outlying.any() else slice(None), TIME].min()
            changed = self.keys.take(np.unique(changed))
        return changed, self.onset.take(slots)

    def _test(self, slots: Ints, samples: Floats) -> Floats:
        """Add the samples to the evidence and to their cells, and return each z."""
        cells = polar_cells(slots, samples)
        counts, means = self.cell_count.reshape(-1), self.cell_mean.reshape(-1)
        known, residuals = counts.take(cells) > 0, samples[:, REWARD] - means.take(cells)
        usual, sizes = self.usual.take(slots), np.abs(residuals)
        tested = known & (self.residuals.take(slots) >= _FEWEST)
        unit = np.maximum(usual, _LEAST_RESIDUAL * self.rewards.std)
        z = np.where(tested, np.minimum(sizes / unit, _LARGEST_Z), 0.0)
        np.add.at(self.evidence, slots, z - _DRIFT * tested)
        np.maximum(self.evidence, 0.0, out=self.evidence)
        np.add.at(counts, cells, np.float32(1))
        np.add.at(means, cells, residuals / counts.take(cells))
        np.add.at(self.residuals, slots, known.astype(float))
        memory = np.minimum(self.residuals.take(slots), _MEMORY)
        weights = known / np.maximum(memory, 1 + np.bincount(slots).take(slots))
        np.add.at(self.usual, slots, weights * (np.where(tested, z * unit, sizes) - usual))
        return z
