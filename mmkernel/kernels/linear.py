"""A line through the origin, for the slope that each station of a blend's member has."""

import math
from typing import Any

from gpytorch.kernels import LinearKernel
from torch import Tensor

from mmkernel.kernels.constraint import Anchored
from mmkernel.kernels.protocol import FastKernel


class SlopeKernel(LinearKernel):
    """x · x′ on one column: GPyTorch's linear kernel with its variance held at 1, and a fast path."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(variance_constraint=Anchored(0, math.inf, 1.0), **kwargs)
        self.requires_grad_(False)

    def fast(self, like: Tensor) -> FastKernel:
        """The fast path, as :class:`FastKernel` describes it."""
        return _FastSlope(self.variance.to(like).reshape(()).sqrt())


class _FastSlope(FastKernel):
    width = 1
    fixed = True

    def __init__(self, deviation: Tensor) -> None:
        self._deviation = deviation

    def features(self, x: Tensor) -> Tensor:
        return self._deviation * x.movedim(-1, 0)

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        return a[0] * b[0]
