"""What the exact and compact variants learn and seek: the rewards themselves, or their logarithms.

The fair utility of a reward r, where the mean reward so far is m and the knee k is a small share of it, is

    u(r) = m + (m + k) · log((r + k) / (m + k))

It touches r at the mean. So it keeps the rewards' unit, and old samples still hold when the mean moves.
"""

import math

import numpy as np

from mmkernel.arrays import Floats
from mmkernel.bandit.moments import Moments
from mmkernel.bandit.policy import Choices
from mmkernel.bandit.shell.monitor import Conversion
from mmkernel.bandit.stateful import Stateful, saved

_KNEE = 0.06  # k / m
_LARGEST_EXPONENT = 50.0


class Utility(Stateful):
    """``"sum"`` leaves rewards as they are. So does ``"fair"`` once one is negative, as decibels can be."""

    _saved = saved("_rewards", "_lowest")

    def __init__(self, name: str = "sum") -> None:
        self.name = name
        self._rewards, self._lowest = Moments(), math.inf

    @property
    def fair(self) -> bool:
        return self.name == "fair" and self._lowest >= 0 and self._rewards.mean > 0

    def note(self, rewards: Floats) -> Floats:
        """Count ``n`` rewards in the mean, and return their utilities."""
        if self.name == "fair" and len(rewards):
            self._rewards.add(rewards)
            self._lowest = min(self._lowest, float(rewards.min()))
        return self(rewards)

    def __call__(self, rewards: Floats) -> Floats:
        if not self.fair:
            return rewards
        mean = self._rewards.mean
        return mean * (1 + (1 + _KNEE) * np.log((rewards / mean + _KNEE) / (1 + _KNEE)))

    def as_rewards(self, choices: Choices) -> Choices:
        """With the rewards whose utilities are the means, and deviations to match."""
        if not self.fair:
            return choices
        level = self._rewards.mean
        slopes = np.exp(np.minimum((choices.mean / level - 1) / (1 + _KNEE), _LARGEST_EXPONENT))
        return choices._replace(mean=level * ((1 + _KNEE) * slopes - _KNEE), std=choices.std * slopes)

    def convert(self, rewards: Conversion) -> None:
        """Go on in another unit."""
        self._rewards = self._rewards.converted(rewards.scale, rewards.offset)
        self._lowest = float(rewards(np.array(self._lowest)))
