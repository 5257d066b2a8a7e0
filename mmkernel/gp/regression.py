"""A GP prior as GPyTorch modules that can be trained, and the means that it may have."""

from collections.abc import Mapping, Sequence

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor, nn

from mmkernel.basics import Floats, Ints, pick_columns, upload
from mmkernel.context import DISTANCE, NEAREST_M, STATION
from mmkernel.gp.likelihood import log_marginal_likelihood


class Regression(gpytorch.Module):
    """A GP prior with Gaussian noise, in float64. It holds no rows."""

    def __init__(self, mean: Mean, kernel: Kernel, likelihood: GaussianLikelihood) -> None:
        super().__init__()
        self.covar_module = kernel
        self.likelihood = likelihood
        self.mean_module = mean
        self.double()

    def log_likelihood(self, x: Tensor, y: Tensor, blocks: Sequence[Ints]) -> Tensor:
        """The log density of ``n`` rewards at ``n × d`` rows, in nats, if the blocks are independent."""
        return log_marginal_likelihood(
            self.covar_module, x, y, self.likelihood.noise, self.mean_module, blocks
        )

    def log_prior(self) -> Tensor | float:
        """The log density of the hyperparameters, under every prior that a part has registered."""
        try:
            return sum(prior.log_prob(read(part)).sum() for _, part, prior, read, _ in self.named_priors())
        except ValueError:  # a value has left its prior's support
            return -torch.inf


class Trend(Mean):
    """A constant plus a multiple of each of some ``columns``.

    The constant and the slopes are ``start + step × raw``, so a step of zero holds one where it is.
    """

    def __init__(self, columns: Sequence[int], start: Sequence[float], step: Sequence[float]) -> None:
        super().__init__()
        self.columns = list(columns)
        self.start, self.step = (nn.Buffer(torch.tensor(v, dtype=torch.float64)) for v in (start, step))
        self.raw = nn.Parameter(torch.zeros_like(self.start))

    @property
    def coefficients(self) -> Tensor:
        return self.start + self.step * self.raw

    def forward(self, x: Tensor) -> Tensor:
        coefficients = self.coefficients
        return coefficients[0] + pick_columns(x, self.columns) @ coefficients[1:]


class StationMeans(Mean):
    """Each station's level, or ``other`` for one that has none, plus ``slope`` for each decade of distance.

    With a ``step``, the levels can be trained, and move in that unit.
    """

    def __init__(self, levels: Mapping[int, float], other: float, slope: float, step: float = 0.0) -> None:
        super().__init__()
        self.ids = sorted(levels)
        self.other = other
        self.slope = slope
        self.step = step
        self.start = [levels[id_] for id_ in self.ids]
        self.raw = nn.Parameter(torch.zeros(len(levels), dtype=torch.float64)) if step else None

    @property
    def levels(self) -> Tensor:
        """In the order of ``ids``."""
        start = torch.tensor(self.start, dtype=torch.float64)
        return (
            start
            if self.raw is None
            else upload(start, self.raw.device, self.raw.dtype) + self.step * self.raw
        )

    def forward(self, x: Tensor) -> Tensor:
        ids = upload(np.array([*self.ids, np.inf]), x.device, x.dtype)
        station = x[..., STATION].detach().contiguous()
        at = torch.searchsorted(ids, station)
        level = torch.where(ids[at] == station, nn.functional.pad(self.levels.to(x), (0, 1))[at], self.other)
        return level + self.slope * decades(x[..., DISTANCE])


def decades(distance_m: Tensor) -> Tensor:
    """The logarithm in which path loss is linear; zero within one metre."""
    return distance_m.clamp_min(NEAREST_M).log10()


def least_squares_slope(centred: Floats, y: Floats, ridge: float = 0.0) -> float:
    """xᵀy / (xᵀx + ridge), for an x whose mean is zero."""
    return float(centred @ y / (centred @ centred + ridge))
