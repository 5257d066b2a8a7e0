"""An RBF on bearings, for the baseline that a fit is compared with."""

import math
from typing import Any

import torch
from gpytorch.kernels import PeriodicKernel
from torch import Tensor

from mmkernel.kernels.constraint import Anchored
from mmkernel.kernels.fast import LOG_2, decay_
from mmkernel.kernels.protocol import FastKernel, Pairs


class BearingKernel(PeriodicKernel):
    """exp((cos Δ − 1) / ℓ) on one column of radians: GPyTorch's periodic kernel, with a fast path."""

    def __init__(self, lengthscale: float = 1.0, **kwargs: Any) -> None:
        super().__init__(
            lengthscale_constraint=Anchored(0, math.inf, lengthscale),
            period_length_constraint=Anchored(0, math.inf, math.tau),
            **kwargs,
        )
        self.raw_period_length.requires_grad_(False)

    def fast(self, like: Tensor) -> FastKernel:
        """The fast path, as :class:`FastKernel` describes it."""
        return _FastBearing(self.lengthscale.to(like).reshape(()), self.period_length.to(like).reshape(()))


class _FastBearing(FastKernel):
    width = 2

    def __init__(self, lengthscale: Tensor, period: Tensor) -> None:
        self._lengthscale = lengthscale
        self._period = period

    def features(self, x: Tensor) -> Tensor:
        angle = x[..., 0] * (math.tau / self._period)
        return torch.stack([angle.cos(), angle.sin()])

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        return decay_(self._exponent(a, b).mul_(-1 / LOG_2))

    def diagonal(self, a: Tensor) -> float:
        return 1.0

    def slopes(self, a: Tensor, b: Tensor) -> Pairs:
        yield self._lengthscale, self._exponent(a, b)

    def _exponent(self, a: Tensor, b: Tensor) -> Tensor:
        """(1 − cos Δ) / ℓ, as half a squared chord, which keeps its digits when Δ is small."""
        north = a[1] - b[1]
        return torch.sub(a[0], b[0]).square_().addcmul_(north, north).mul_(0.5 / self._lengthscale)
