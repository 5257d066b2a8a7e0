"""The guess at a log's unit, from live rewards at the places that the log covers.

A log is kept as it was given until its unit is beyond doubt, so that a wrong guess can be undone.
"""

from dataclasses import asdict

import numpy as np

from mmkernel.bandit.conversion import Conversion, needed_conversion
from mmkernel.bandit.shell.drift import CELLS, DriftTest, polar_cells
from mmkernel.bandit.shell.lesson import Lesson
from mmkernel.basics import Bools, Floats, Ints, distinct, find, mean_of_each
from mmkernel.context import ANGLE
from mmkernel.io import State

ENOUGH = 16
"""Live rewards before a unit is guessed, so that no short outage decides it. One call adds no more."""
_SETTLED = 1024  # live rewards that are remembered, and that put a log's own unit beyond doubt


class KeptLog:
    """A ``lesson`` in its own unit, with the ``conversion`` under which the stations hold it.

    Args:
        stated: Whether the user gave the conversion, which is then never changed.
    """

    def __init__(self, lesson: Lesson, conversion: Conversion, *, stated: bool) -> None:
        self.lesson = lesson
        self.conversion = conversion
        self.stated = stated
        self._pairs = np.empty((0, 2))  # the log's forecast and the live reward, at the same place
        self._places, place = distinct(_places(lesson.contexts[:, ANGLE:], lesson.stations))
        self._forecasts = mean_of_each(place, lesson.expected)

    @property
    def settled(self) -> bool:
        """Whether its unit will not be questioned again. A guessed conversion always may be."""
        return self.stated or (len(self._pairs) >= _SETTLED and self.conversion == Conversion())

    @property
    def has_enough(self) -> bool:
        return len(self._pairs) >= ENOUGH

    def compare(self, stations: Ints, samples: Floats, rewards: Floats) -> None:
        """Note the live ``rewards`` of ``n`` samples that lie where the log has a forecast."""
        found = find(self._places, _places(samples, stations))
        (covered,) = np.nonzero(found >= 0)
        covered = covered[:: 1 + (len(covered) - 1) // ENOUGH or 1]
        pairs = np.column_stack([self._forecasts[found[covered]], rewards[covered]])
        self._pairs = np.concatenate([self._pairs, pairs])[-_SETTLED:]

    def best_conversion(self) -> Conversion:
        """The present one, unless the live rewards so far contradict it."""
        if self.stated or not len(self._pairs):
            return self.conversion
        forecasts, live = self._pairs.T
        logged = self.lesson.expected
        if needed_conversion(self.conversion(logged), self.conversion(forecasts), live) is None:
            return self.conversion
        return needed_conversion(logged, forecasts, live) or Conversion()

    def first_conversion(self, drift: DriftTest, *, positive_only: bool) -> Conversion | None:
        """What the stations' present forecasts suggest. None if they cover too little of the log."""
        means, counts = drift.forecast(*np.divmod(self._places, CELLS))
        telling = tells_unit(means, positive_only=positive_only)
        repeats = np.minimum(counts, ENOUGH).round().astype(np.int64) * telling
        if repeats.sum() < ENOUGH:
            return None
        forecasts = self._forecasts.repeat(repeats)
        return needed_conversion(self.lesson.expected, forecasts, means.repeat(repeats)) or Conversion()

    def without(self, stations: Ints) -> "KeptLog | None":
        """Less the rows of these station ids. None if no row is left."""
        rows = ~np.isin(self.lesson.stations, stations)
        if not rows.any():
            return None
        kept = KeptLog(self.lesson.take(rows), self.conversion, stated=self.stated)
        kept._pairs = self._pairs
        return kept

    def state_dict(self) -> State:
        guess = {"conversion": asdict(self.conversion), "stated": self.stated, "pairs": self._pairs.copy()}
        return {"lesson": asdict(self.lesson), **guess}

    @classmethod
    def restored(cls, state: State) -> "KeptLog":
        kept = cls(Lesson(**state["lesson"]), Conversion(**state["conversion"]), stated=state["stated"])
        kept._pairs = np.array(state["pairs"])
        return kept


def tells_unit(values: Floats, *, positive_only: bool) -> Bools:
    """Which values are evidence. Zero is the same in every unit, and a negative utility is no decibel."""
    return values > 0 if positive_only else values != 0


def _places(samples: Floats, stations: Ints) -> Ints:
    """One number for each station id and polar cell."""
    return stations * CELLS + polar_cells(samples)
