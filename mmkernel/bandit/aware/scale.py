"""From rewards in any unit to the model's rates in nats, and to what the vehicles seek.

The fair utility of a rate r, where the mean rate is m and the knee k is a small share of it, is

    u(r) = (m + k) · log(1 + r / k)

Its slope is 1 at the mean, so its residuals and prices are about as large as those of the rates themselves.
"""

import math
from typing import NamedTuple

from torch import Tensor

from mmkernel.bandit.rewards import Moments
from mmkernel.bandit.utility import KNEE

_SPREAD, _HIGHEST_LEVEL = 3.0, 40.0  # nats: the rewards' standard deviation, and the most for their mean
_LARGEST_SHIFT = 5.0  # of a logarithm


class Scale(NamedTuple):
    """reward = floor + unit · rate, for a rate in nats whose mean lies at ``level``."""

    floor: float
    unit: float
    level: float
    fair: bool
    """Whether the utility is the logarithm. Otherwise it is the rate."""

    @classmethod
    def of(cls, rewards: Moments, lowest: float, utility: str) -> "Scale":
        """Rewards that can be negative, such as decibels, are logarithms already.

        They are put where the model's own logarithm is straight, and are their own utility.
        """
        count, mean, squares = rewards.count, rewards.mean, rewards.squares
        unit = math.sqrt(squares / max(count, 1) + mean**2 / (1 + count) ** 3) / _SPREAD or 1.0
        floor = max(lowest - 4 * unit if lowest < 0 else 0.0, mean - _HIGHEST_LEVEL * unit)
        return cls(
            floor, unit, (mean - floor) / unit, utility == "fair" and lowest >= 0 and floor == 0 < mean
        )

    def rates(self, rewards: Tensor) -> Tensor:
        return (rewards - self.floor) / self.unit

    def rewards(self, rates: Tensor) -> Tensor:
        return self.floor + self.unit * rates

    def utility(self, rates: Tensor) -> Tensor:
        """u(r)."""
        knee = KNEE * self.level
        return (self.level + knee) * (rates.clamp_min(0.0) / knee).log1p() if self.fair else rates

    def marginal(self, rates: Tensor) -> Tensor | float:
        """du / dr."""
        return self.level * (1 + KNEE) / (rates + KNEE * self.level) if self.fair else 1.0

    def residuals(self, rewards: Tensor, forecasts: Tensor) -> Tensor:
        """How far the utility of rewards lay above that of their forecasts, in the rewards' unit."""
        if not self.fair:
            return rewards - forecasts
        return self.unit * (self.utility(self.rates(rewards)) - self.utility(self.rates(forecasts)))

    def shifted(self, forecasts: Tensor, residuals: Tensor) -> Tensor:
        """The rewards that have these :meth:`residuals`."""
        if not self.fair:
            return forecasts + residuals
        mean = self.level * self.unit
        factors = (residuals / (mean * (1 + KNEE))).clamp_max(_LARGEST_SHIFT).exp()
        return ((forecasts + KNEE * mean) * factors - KNEE * mean).clamp_min(0.0)
