"""The rewards as a model of the radio sees them: rates in nats, whatever their unit.

Least squares on rates cannot tell a poor link from a dead one, and on their logarithms it neglects the good
links. So under the fair utility, where the mean rate is m and k is a tiny share of it, the aware
variant's stations fit

    warp(r) = (r + 0.3 · m · log(1 + r / k)) / 1.3

Its slope is 1 at the mean, so its residuals are about as large as those of the rates themselves. It says how
to weigh errors. What vehicles seek is the utility of ``shell/utility.py``, as in the other variants.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mmkernel.bandit.shell.rewards import Rewards
from mmkernel.bandit.shell.utility import FairUtility
from mmkernel.basics import Floats

DEAD = 5e-4
"""k / m: links below this share of the mean rate are all as good as dead."""
_LOGARITHM = 0.3  # its weight in the warp. More lowers the mean rate, and less the weakest vehicles'.
_SPREAD = 3.0  # nats in a standard deviation of the rewards, as in a city at 28 GHz
_HIGHEST_LEVEL = 40.0  # nats for their mean, so that its exponential fits a float32
_MARGIN = 4.0  # nats below the lowest decibel, from where the model's softplus is straight
_LARGEST_SHIFT = 1.0  # of a logarithm; on a real drive, one outage says little of the next second


class RateScale(NamedTuple):
    """reward = floor + unit · rate, for a rate in nats whose mean lies at ``level``."""

    floor: float
    unit: float
    level: float
    fair: bool
    """Whether the fair utility is in force."""

    @classmethod
    def of(cls, rewards: Rewards) -> "RateScale":
        """Decibels are logarithms already, so they are put where the model's own logarithm is straight."""
        tally = rewards.tally
        first_guess = tally.mean**2 / (1 + tally.count) ** 3  # stands in until the rewards differ
        unit = math.sqrt(tally.squares / max(tally.count, 1) + first_guess) / _SPREAD or 1.0
        lowest = 0.0 if tally.of_rates else tally.lowest - _MARGIN * unit
        floor = max(lowest, tally.mean - _HIGHEST_LEVEL * unit)
        return cls(floor, unit, (tally.mean - floor) / unit, rewards.fair is not None and floor == 0)

    @property
    def mean_reward(self) -> float:
        return self.floor + self.unit * self.level

    def rates(self, rewards: Floats) -> Floats:
        return (rewards - self.floor) / self.unit

    def rewards(self, rates: Tensor) -> Tensor:
        return self.floor + self.unit * rates

    def nats(self, rewards: Floats) -> Floats:
        """The logarithms of signal over interference at which Shannon's formula gives these rewards."""
        rates = np.maximum(self.rates(rewards), DEAD * max(self.level, 1.0))
        return rates + np.log(-np.expm1(-rates))

    def from_nats(self, nats: Floats) -> Floats:
        """The inverse of :meth:`nats`."""
        return self.floor + self.unit * np.logaddexp(0.0, nats)

    def warp(self, rates: Tensor) -> Tensor:
        """What is fitted of rates."""
        if not self.fair:
            return rates
        logarithms = (rates.clamp_min(0.0) / (DEAD * self.level)).log1p()
        return (rates + _LOGARITHM * self.level * logarithms) / (1 + _LOGARITHM)

    def marginal(self, rates: Tensor) -> Tensor | float:
        """What a nat more is worth at these rates, as a share of its worth at the mean."""
        return FairUtility(self.level).slope(rates) if self.fair else 1.0

    def residuals(self, rewards: Tensor, forecasts: Tensor) -> Tensor:
        """How far rewards lay above their forecasts. If fair, the mean reward times their log ratio."""
        if not self.fair:
            return rewards - forecasts
        dead = DEAD * self.mean_reward
        ratios = (rewards.clamp_min(0.0) + dead) / (forecasts.clamp_min(0.0) + dead)
        return self.mean_reward * ratios.log().clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)

    def shifted(self, forecasts: Tensor, residuals: Tensor) -> Tensor:
        """The rewards that have these :meth:`residuals`, if those were not cut back."""
        if not self.fair:
            return forecasts + residuals
        dead = DEAD * self.mean_reward
        factors = (residuals / self.mean_reward).clamp_max(_LARGEST_SHIFT).exp()
        return ((forecasts + dead) * factors - dead).clamp_min(0.0)
