"""The rows that stations are given before they meet them live."""

from dataclasses import dataclass, field, replace

import numpy as np

from mmkernel.bandit.conversion import Conversion
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import STATION


@dataclass(frozen=True, eq=False)
class Lesson:
    """``n`` links, from a log or from plain rows."""

    contexts: Floats
    """``n × 5``."""
    rewards: Floats
    """As they were logged. For a link that was passed over, this is an upper bound."""
    expected: Floats
    """The same, but with the reward to expect in place of each bound."""
    details: dict[str, np.ndarray] = field(default_factory=dict)
    """Whatever else the algorithm has worked out for each link."""

    @classmethod
    def of_rows(cls, contexts: Floats, rewards: Floats) -> "Lesson":
        return cls(contexts, rewards, rewards)

    @property
    def stations(self) -> Ints:
        """``n`` ids."""
        return self.contexts[:, STATION].astype(np.int64)

    @property
    def imputed(self) -> Bools:
        """The links whose expected reward was inferred from a bound."""
        return self.expected != self.rewards

    def take(self, rows: Bools) -> "Lesson":
        details = {name: values[rows] for name, values in self.details.items()}
        return Lesson(self.contexts[rows], self.rewards[rows], self.expected[rows], details)

    def converted(self, conversion: Conversion) -> "Lesson":
        return replace(self, rewards=conversion(self.rewards), expected=conversion(self.expected))
