"""A BoTorch posterior that builds its covariance only when asked."""

from collections.abc import Callable
from functools import cached_property

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor


class StationPosterior(GPyTorchPosterior):
    """``mean`` and ``variance`` (``… × q × 1``) are ready; the ``q × q`` covariance waits for a sampler."""

    _is_mt = False

    def __init__(self, mean: Tensor, variance: Tensor, covariance: Callable[[], Tensor]) -> None:
        self._mean, self._variance, self._covariance = mean, variance, covariance

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    @property
    def device(self) -> torch.device:
        return self._mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._mean.dtype

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        with torch.set_grad_enabled(self._mean.requires_grad):
            return MultivariateNormal(self._mean.squeeze(-1), to_linear_operator(self._covariance()))
