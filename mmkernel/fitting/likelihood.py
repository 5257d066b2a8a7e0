"""The log marginal likelihood of independent blocks, with a hand-written gradient.

For one block with ``C = outputscale × K + noise × I``, residuals ``r`` and ``α = C⁻¹ r``, the derivative
by any hyperparameter is ``⟨ααᵀ − C⁻¹, ∂C⟩ / 2``, and by the mean it is ``Σ α``. Each bucket's share is
summed while its matrices are in cache, so memory is that of one bucket.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mmkernel.errors import InputError
from mmkernel.fitting.blocks import Bucket
from mmkernel.fitting.covariance import Covariance, MmWave, pairwise
from mmkernel.kernels.fast import FastKernel


@dataclass(frozen=True)
class Hyperparameters:
    """Scalar tensors, and in ``means`` one value per station. The scales are in the contexts' units."""

    outputscale: Tensor
    noise: Tensor
    means: Tensor
    scales: dict[str, Tensor]


def log_likelihood(covariance: Covariance, values: Hyperparameters, buckets: Sequence[Bucket]) -> Tensor:
    """The sum over all blocks, in nats; NaN if a block has no Cholesky factor. The host reads nothing."""
    positive = torch.stack([values.outputscale, values.noise, *values.scales.values()])
    return _LogLikelihood.apply(positive, values.means, covariance, tuple(values.scales), buckets)


def indefinite_error(covariance: Covariance) -> InputError:
    """The error to raise when a covariance matrix had no Cholesky factor."""
    if covariance == MmWave("paper"):
        return InputError(
            "the paper's angle form, max(cos Δ, 0), is not positive semi-definite once a station's bearings "
            "span more than 90°, and on these rows it broke the Cholesky factorisation; "
            "use the angle form 'projected' or 'tapered'"
        )
    return InputError("a covariance matrix has no Cholesky factor: the noise is too small for these rows")


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        positive: Tensor,
        means: Tensor,
        covariance: Covariance,
        names: tuple[str, ...],
        buckets: Sequence[Bucket],
    ) -> Tensor:
        scales = dict(zip(names, positive[2:], strict=True))
        values = Hyperparameters(positive[0], positive[1], means, scales)
        kernel = covariance.kernel(scales)
        total = positive.new_zeros(())
        by_log, by_mean = torch.zeros_like(positive), torch.zeros_like(means)
        for bucket in buckets:
            block = _Factorised(kernel, values, bucket)
            total += block.log_density()
            if any(ctx.needs_input_grad):
                by_log += block.gradient_by_logs(covariance)
                by_mean.index_add_(0, bucket.stations, block.alpha.sum(dim=(1, 2)))
        ctx.save_for_backward(by_log / positive, by_mean)
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        by_positive, by_mean = ctx.saved_tensors
        return upstream * by_positive, upstream * by_mean, None, None, None


class _Factorised:
    """One bucket, factorised as ``C / outputscale``. A padding row is independent, with residual zero."""

    def __init__(self, kernel: FastKernel, values: Hyperparameters, bucket: Bucket) -> None:
        self.contexts, self.scales = bucket.contexts, values.scales
        self.outputscale = values.outputscale
        self.ratio = values.noise / values.outputscale
        self.real = torch.ones_like(bucket.rewards) if bucket.real is None else bucket.real
        self.gram = pairwise(kernel, bucket.contexts, bucket.contexts)
        if bucket.real is not None:
            self.gram.mul_(self.real[:, :, None]).mul_(self.real[:, None, :])
        self.gram.diagonal(dim1=1, dim2=2).copy_(1 + self.ratio * self.real)
        # The matrices are symmetric, so a transpose changes to and from LAPACK's layout without a copy.
        self.factor, self.failures = torch.linalg.cholesky_ex(self.gram.mT)
        residuals = (bucket.rewards - values.means[bucket.stations, None]) * self.real
        white = torch.linalg.solve_triangular(self.factor, residuals[..., None], upper=False)
        self.misfit = white.square().sum() / self.outputscale
        self.alpha = torch.linalg.solve_triangular(self.factor.mT, white, upper=True) / self.outputscale

    def log_density(self) -> Tensor:
        half_logdet = self.factor.diagonal(dim1=1, dim2=2).log().sum()
        value = -half_logdet - (self.misfit + self.real.sum() * (math.tau * self.outputscale).log()) / 2
        return torch.where(self.failures.any(), math.nan, value)

    def gradient_by_logs(self, covariance: Covariance) -> Tensor:
        """By the logs of the output scale, the noise and each scale, in that order."""
        # cholesky_inverse raises on a zero pivot; a failure is already marked in the value.
        self.factor.diagonal(dim1=1, dim2=2).masked_fill_(self.failures[:, None] != 0, 1.0)
        weights = torch.cholesky_inverse(self.factor).mT
        weights.baddbmm_(self.alpha * self.outputscale, self.alpha.mT, beta=-0.5, alpha=0.5)
        by_noise = self.ratio * (weights.diagonal(dim1=1, dim2=2) * self.real).sum()
        by_both_variances = (self.misfit - self.real.sum()) / 2
        # Slopes are zero on the diagonal, so the noise that the Gram matrix holds there adds nothing.
        weighted = weights.mul_(self.gram).reshape(-1)
        slopes = (covariance.slope(name, scale, self.contexts) for name, scale in self.scales.items())
        by_scales = [weighted @ slope.reshape(-1) for slope in slopes]
        return torch.stack([by_both_variances - by_noise, by_noise, *by_scales])
