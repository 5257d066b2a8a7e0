"""Dense posteriors that are built once, in batches."""

import copy
from typing import Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from mmkernel.gp.linalg import FLOOR, forward_solve, full_precision, lower_factor
from mmkernel.gp.prior import Prior
from mmkernel.kernels import FastKernel

_STRIP_ROWS = 256


def whiten(
    prior: Prior, covariance: Tensor, noise: float | Tensor, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """The factor ``L`` of an ``… × n × n`` covariance plus noise, and ``L⁻¹r`` as ``… × n × 1``.

    ``covariance`` may be overwritten.
    """
    noise = torch.as_tensor(noise, dtype=covariance.dtype, device=covariance.device)
    diagonal = noise + covariance.diagonal(dim1=-2, dim2=-1)
    shared = covariance.requires_grad or diagonal.shape != covariance.shape[:-1]
    matrix = covariance.expand(*diagonal.shape, -1).clone() if shared else covariance
    matrix.add_(FLOOR).diagonal(dim1=-2, dim2=-1).copy_(diagonal)
    root, failed = lower_factor(matrix.mT)
    if failed.any():
        raise prior.failure(root.dtype)
    return root, torch.linalg.solve_triangular(root, residuals.unsqueeze(-1), upper=False)


def _upper_gram(prior: Prior, x: Tensor) -> Tensor:
    """The covariance of rows. Of a large one, only the triangle that :func:`whiten` reads is filled."""
    if x.dim() > 2 or len(x) <= 2 * _STRIP_ROWS or not isinstance(prior.kernel, FastKernel):
        return prior.gram(x, x)
    matrix = x.new_zeros(len(x), len(x))
    for top in range(0, len(x), _STRIP_ROWS):
        matrix[top : top + _STRIP_ROWS, top:] = prior.gram(x[top : top + _STRIP_ROWS], x[top:])
    return matrix


class Conditioned:
    """A batch of zero-mean GPs, each given its own rows, such as those nearest to a query.

    Args:
        kernel: Any GPyTorch kernel. In a loop, pass its form from `freeze`, which is not copied again.
        x: ``… × n × d`` rows.
        residuals: ``… × n`` rewards, less their prior mean.
        noise: One variance, or ``… × n``.
    """

    @full_precision
    def __init__(
        self, kernel: Kernel | FastKernel, x: Tensor, residuals: Tensor, noise: float | Tensor
    ) -> None:
        self._prior = Prior(kernel, x)
        self.x = x
        self._root, self._white = whiten(self._prior, _upper_gram(self._prior, x), noise, residuals)

    @full_precision
    def at(self, queries: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The ``… × m`` latent mean and variance at ``… × m × d`` queries, differentiable in them.

        With ``joint``, the ``… × m × m`` covariance takes the variance's place.
        """
        rows, mean = self.solve(self._prior.gram(queries, self.x))
        if joint:
            return mean, self._prior.gram(queries, queries) - rows @ rows.mT
        return mean, (self._prior.variance(queries) - rows.square().sum(-1)).clamp_min(0.0)

    @full_precision
    def solve(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """``L⁻¹k`` and the mean ``kᵀ(K + λ)⁻¹r``, for ``… × m × n`` covariances ``k`` with the rows."""
        rows = forward_solve(self._root, cross.mT)
        return rows.mT, (self._white.mT @ rows).squeeze(-2)

    @full_precision
    def extended(self, x: Tensor, residuals: Tensor, noise: float | Tensor) -> Self:
        """A copy that has also been given these rows, at a cost of O(n²) for each."""
        twin = copy.copy(self)
        rows, mean = self.solve(self._prior.gram(x, self.x))
        root, white = whiten(self._prior, self._prior.gram(x, x) - rows @ rows.mT, noise, residuals - mean)
        twin._root = torch.cat([pad(self._root, (0, x.shape[-2])), torch.cat([rows, root], dim=-1)], dim=-2)
        twin.x = torch.cat([self.x, x], dim=-2)
        twin._white = torch.cat([self._white, white], dim=-2)
        return twin
