"""Weigh a blend's members by their forecasts of rows that they had not seen."""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np
import torch
from scipy.optimize import nnls

from mmkernel.basics import Bools, Floats, rms
from mmkernel.fitting.holdout import Z_95, Forecast, score
from mmkernel.fitting.model.blend import bend

_STRETCHES = 24
_RESAMPLES = 100
"""The weights are averaged over so many random weightings of those stretches of the rows."""
_LEAST_WEIGHT = 0.1
_OWN_ERROR = 0.05
"""Each member is taken to have this much more squared error, all its own, which evens the weights out."""
_FLOOR_WIDTHS = (0.1, 0.2, 0.4, 0.6)
"""As shares of the blend's RMSE."""
_LEAST_FLOOR_GAIN = 0.003
LEAST_FACTOR = 0.8
"""Validation shrinks the members' variances no further."""
_NOISE_FACTORS = np.geomspace(1, 4, 29)
_EVIDENCE_NATS = 5.0
"""The best of those factors is taken only if it makes the later rows this much more likely."""


@dataclass(frozen=True)
class Forecasts:
    """``n`` rows, in the order of their split, as each of ``k`` members forecast them."""

    rewards: Floats
    floors: Floats
    means: Floats
    """``n × k``."""
    variances: Floats
    """``n × k``, of the expected reward."""
    noises: Floats
    """``n × k``: what one measurement adds."""

    @property
    def errors(self) -> Floats:
        return self.means - self.rewards[:, None]

    @property
    def rmses(self) -> Floats:
        return np.sqrt(np.mean(self.errors**2, axis=0))

    def of(self, members: Bools) -> "Forecasts":
        """The forecasts of some members alone."""
        return Forecasts(*(part[:, members] if part.ndim > 1 else part for part in vars(self).values()))

    def forecast(self, member: int, noise_factor: float = 1.0) -> Forecast:
        """Of the measurements, by one member."""
        return Forecast(
            self.means[:, member], np.sqrt((self.variances + noise_factor * self.noises)[:, member])
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The rows of all ``parts``."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class Part:
    """What validation says of one part of the model."""

    description: str
    kept: bool
    gain: float
    """The share by which the RMSE rises when this part is left out and the others are weighed again."""
    weight: float | None = None
    """Its share of the blend, if it is a member."""
    rmse: float | None = None
    """Its own, if it is a member."""


@dataclass(frozen=True)
class Stacking:
    """The values of a blend that validation sets, and the evidence for them."""

    weights: Floats = field(default_factory=lambda: np.ones(1))
    floor_width: float = 0.0
    variance_factor: float = 1.0
    rmse: float = 0.0
    """The blend's own."""
    rmses: Floats = field(default_factory=lambda: np.zeros(1))
    gains: Floats = field(default_factory=lambda: np.zeros(1))
    floor_gain: float = 0.0


def weigh(forecasts: Forecasts) -> Stacking:
    """Find the weights, then the floor's width, then the variance factor that makes 95% intervals hold."""
    errors = forecasts.errors
    weights = stack(errors)
    plain = _rms(errors @ weights)
    others = (np.delete(errors, at, axis=1) for at in range(len(weights)))
    gains = np.array([_rms(rest @ stack(rest)) / plain - 1 if rest.size else 0.0 for rest in others])

    def floored(width: float) -> Floats:
        mean = bend(torch.from_numpy(forecasts.means @ weights), torch.from_numpy(forecasts.floors), width)
        return mean.numpy() - forecasts.rewards

    width = min((share * plain for share in _FLOOR_WIDTHS), key=lambda width: _rms(floored(width)))
    floor_gain = plain / _rms(floored(width)) - 1
    width = width if floor_gain > _LEAST_FLOOR_GAIN else 0.0
    left = floored(width)
    claimed = (forecasts.variances + forecasts.noises) @ weights
    factor = max(float(np.quantile(left**2 / claimed, 0.95)) / Z_95**2, LEAST_FACTOR)
    return Stacking(weights, width, factor, rms(left), forecasts.rmses, gains, floor_gain)


def noise_factor(forecasts: Forecasts) -> float:
    """How much noisier the later rows were than the first member says; 1 unless the evidence is clear."""
    forecasts = Forecasts(*(part[len(part) // 2 :] for part in vars(forecasts).values()))
    losses = np.array(
        [score(forecasts.forecast(0, factor), forecasts.rewards).log_loss for factor in _NOISE_FACTORS]
    )
    clear = (losses[0] - losses.min()) * len(forecasts.rewards) > _EVIDENCE_NATS
    return float(_NOISE_FACTORS[losses.argmin()]) if clear else 1.0


def stack(errors: Floats) -> Floats:
    """Weights that add up to 1 and make ``n × k`` errors small.

    The best weights owe much to which streets happened to be scored. So they are found for many random
    weightings of stretches of rows, and averaged: members that the rows cannot tell apart then share.
    """
    stretches = np.array_split(errors / _rms(errors), min(_STRETCHES, len(errors)))
    products = np.stack([stretch.T @ stretch for stretch in stretches]) / len(errors)
    shares = np.random.default_rng(0).exponential(size=(_RESAMPLES, len(stretches)))
    weights = np.zeros(errors.shape[1])
    for moments in np.tensordot(shares, products, axes=1):
        # Least w'Mw on the simplex has the direction of least w'Mw − 2 Σw over w ≥ 0.
        root = np.linalg.cholesky(
            moments + (_OWN_ERROR * moments.diagonal().min() + 1e-12) * np.eye(len(weights))
        )
        best = nnls(root.T, np.linalg.solve(root, np.ones(len(weights))))[0]
        weights += best / best.sum() / _RESAMPLES
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def _rms(errors: Floats) -> float:
    return rms(errors) or 1e-30  # so that it can divide
