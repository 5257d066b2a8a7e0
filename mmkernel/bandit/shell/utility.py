"""Proportional fairness: the logarithm of a rate, in the rate's own unit.

The fair utility of a reward r, where the mean reward is m and the knee k is a small share of it, is

    u(r) = m + (m + k) · log((r + k) / (m + k))

It touches r at the mean, so old samples still hold when the mean moves.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from mmkernel.basics import Floats

RatesT = TypeVar("RatesT", Floats, Tensor)

_KNEE = 0.06  # k / m. With a smaller one, every vehicle gives way to one that is beyond help.
_LARGEST_EXPONENT = 50.0  # keeps the inverse finite


class FairUtility(NamedTuple):
    """u, for a positive ``mean``."""

    mean: float

    def of(self, rewards: Floats) -> Floats:
        """u(r). A negative reward counts as 0."""
        ratios = np.maximum(rewards, 0.0) / self.mean
        return self.mean * (1 + (1 + _KNEE) * np.log((ratios + _KNEE) / (1 + _KNEE)))

    def slope(self, rewards: RatesT) -> RatesT:
        """u′(r), which is 1 at the mean."""
        return self.mean * (1 + _KNEE) / (rewards + _KNEE * self.mean)

    def inverse(self, utilities: Floats) -> Floats:
        """The rewards that have these utilities. One below that of 0 counts as that."""
        exponents = np.minimum((utilities / self.mean - 1) / (1 + _KNEE), _LARGEST_EXPONENT)
        return self.mean * np.maximum((1 + _KNEE) * np.exp(exponents) - _KNEE, 0.0)
