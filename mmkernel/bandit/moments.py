"""Running statistics of rewards, which make a learner indifferent to their unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmkernel.bandit.slots import SlotMap, column
from mmkernel.basics import Floats, Ints, distinct, earlier, least_of_each


def _pooled(count: Any, mean: Any, squares: Any, added: Any, their_mean: Any, their_squares: Any) -> Any:
    """The count, mean and summed squared deviations of two groups together, from those of each."""
    shift, total = their_mean - mean, count + added
    between = shift * shift * count * added / total
    return total, mean + shift * (added / total), squares + (their_squares + between)


@dataclass
class Moments:
    """The count, mean and summed squared deviations of all rewards so far."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @property
    def std(self) -> float:
        """Standard deviation; while all rewards are equal, their size or 1."""
        return (self.squares / max(self.count, 1)) ** 0.5 or abs(self.mean) or 1.0

    def add(self, rewards: Floats) -> None:
        offsets = rewards - rewards[0]  # so that equal rewards deviate by exactly 0
        offsets -= (mean := offsets.sum() / len(rewards))
        theirs = len(rewards), float(rewards[0] + mean), float(offsets @ offsets)
        self.count, self.mean, self.squares = _pooled(self.count, self.mean, self.squares, *theirs)


class UsualPower(Moments):
    """Of the strongest power that each vehicle measures in a period. Its mean takes out the user's offset."""

    LOWEST_DB = -120.0
    HIGHEST_DB = 60.0
    """From the mean. A power beyond these says no more than they do, and one wild value would tilt a fit."""

    def note(self, vehicles: Ints, powers_db: Floats) -> None:
        """Take in one period's ``n`` powers, of ``n`` vehicle ids. NaN is skipped."""
        fresh = np.isfinite(powers_db)
        if fresh.any():
            strongest = least_of_each(distinct(vehicles[fresh])[1], -powers_db[fresh])
            self.add(powers_db[fresh][strongest])


class RewardStatistics(SlotMap):
    """:class:`Moments` for each vehicle, of the rewards that it knows."""

    count: Ints = column(0)
    mean: Floats = column(0.0)
    deviations: Floats = column(0.0)

    def note(self, slots: Ints, rewards: Floats) -> None:
        """Add ``n`` rewards to the vehicles in ``n`` slots, which may repeat."""
        added: Ints | int = 1
        deviations: Floats | float = 0.0
        if earlier(slots).any():
            slots, which = distinct(slots)
            origin = np.empty(len(slots))
            origin[which] = rewards  # measured from one of themselves, equal rewards deviate by exactly 0
            added, offsets = np.bincount(which), rewards - origin.take(which)
            means = np.bincount(which, offsets) / added
            rewards = origin + means
            deviations = np.bincount(which, np.square(offsets - means.take(which))).astype(float)
        known = self.count.take(slots), self.mean.take(slots), self.deviations.take(slots)
        pooled = _pooled(*known, added, rewards, deviations)
        self.count[slots], self.mean[slots], self.deviations[slots] = pooled

    def clear(self, slots: Ints) -> None:
        """Forget the rewards of these vehicles."""
        self.count[slots] = 0
        self.mean[slots] = 0.0
        self.deviations[slots] = 0.0

    def scale(self, slots: Ints) -> Floats:
        """The rewards' standard deviation; until they differ, their size, or 1."""
        deviation = np.sqrt(self.deviations.take(slots) / np.maximum(self.count.take(slots), 1))
        scale = np.where(deviation > 0, deviation, np.abs(self.mean.take(slots)))
        return np.where(scale > 0, scale, 1.0)
