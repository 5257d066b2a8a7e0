"""From rewards in any unit to the model's rates in nats, and to what the fair utility makes of them.

Least squares on rates cannot tell a poor link from a dead one, and on their logarithms it neglects the good
links. So under the fair utility, where the mean rate is m and the knee k a small share of it, stations learn

    warp(r) = (r + 0.3 · m · log(1 + r / k)) / 1.3

Its slope is 1 at the mean, so its residuals are about as large as those of the rates themselves.
"""

import math
from typing import NamedTuple

from torch import Tensor

from mmkernel.bandit.moments import Moments

KNEE = 5e-4
"""k / m."""
_LOGARITHM = 0.3  # its weight in the warp
_PRICE_KNEE = 0.06  # lest all give way to a vehicle that is beyond help
_SPREAD, _HIGHEST_LEVEL = 3.0, 40.0  # nats: the rewards' standard deviation, and the most for their mean
_LARGEST_SHIFT = 1.0  # of a logarithm; on a real drive, one outage says little of the next second


class RateScale(NamedTuple):
    """reward = floor + unit · rate, for a rate in nats whose mean lies at ``level``."""

    floor: float
    unit: float
    level: float
    fair: bool
    """Whether the utility is the logarithm. Otherwise it is the rate."""

    @classmethod
    def of(cls, rewards: Moments, lowest: float, utility: str) -> "RateScale":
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

    def warp(self, rates: Tensor) -> Tensor:
        """What is learned of rates."""
        if not self.fair:
            return rates
        logarithms = (rates.clamp_min(0.0) / (KNEE * self.level)).log1p()
        return (rates + _LOGARITHM * self.level * logarithms) / (1 + _LOGARITHM)

    def marginal(self, rates: Tensor) -> Tensor | float:
        """What a nat more is worth at these rates, as a share of its worth at the mean."""
        return self.level * (1 + _PRICE_KNEE) / (rates + _PRICE_KNEE * self.level) if self.fair else 1.0

    def residuals(self, rewards: Tensor, forecasts: Tensor) -> Tensor:
        """How far rewards lay above their forecasts. If fair, the mean reward times their log ratio."""
        if not self.fair:
            return rewards - forecasts
        mean = self.level * self.unit
        earned, expected = (one.clamp_min(0.0) + KNEE * mean for one in (rewards, forecasts))
        return mean * (earned / expected).log().clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)

    def shifted(self, forecasts: Tensor, residuals: Tensor) -> Tensor:
        """The rewards that have these :meth:`residuals`, if those were not cut back."""
        if not self.fair:
            return forecasts + residuals
        mean = self.level * self.unit
        factors = (residuals / mean).clamp_max(_LARGEST_SHIFT).exp()
        return ((forecasts + KNEE * mean) * factors - KNEE * mean).clamp_min(0.0)
