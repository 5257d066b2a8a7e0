"""Posteriors that build their covariance only when asked."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from mmkernel.arrays import Floats
from mmkernel.gp.linalg import full_precision
from mmkernel.gp.prior import Prior

_MOST_JITTER = 0.02
"""As a share of the largest variance."""


class Latent(NamedTuple):
    """The latent reward at ``… × q × d`` queries ``x``, and what it takes to relate them to others."""

    prior: Prior
    outputscale: float
    x: Tensor
    keys: Floats
    """``… × q``: the factor that each query was solved against."""
    mean: Tensor
    variance: Tensor
    rows: Tensor
    """``… × q × n``: ``L⁻¹k`` at unit output scale, padded with zeros."""
    later: tuple[Tensor, ...] = ()
    """The like for each set of fantasies that has been added since, in the reward's unit."""

    @full_precision
    def covariance(self, other: "Latent") -> Tensor:
        """``… × q × p``, with ``p`` queries of the same model."""
        shared = min(self.rows.shape[-1], other.rows.shape[-1])
        explained = torch.einsum("...qn,...pn->...qp", self.rows[..., :shared], other.rows[..., :shared])
        together = torch.as_tensor(self.keys[..., None] == other.keys[..., None, :], device=self.x.device)
        matrix = (self.prior.gram(self.x, other.x) - explained) * self.outputscale * together
        for ours, theirs in zip(self.later, other.later, strict=True):
            matrix = matrix - ours @ theirs.mT
        return matrix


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
            return MultivariateNormal(
                self._mean.squeeze(-1), to_linear_operator(_definite(self._covariance()))
            )


def _definite(covariance: Tensor) -> Tensor:
    """``covariance``, with the least jitter that gives it a Cholesky factor, if a little does.

    Samplers would add a fixed amount, which swamps rewards in watts and is lost on those in bit/s.
    """
    variances, share = covariance.detach().diagonal(dim1=-2, dim2=-1), torch.finfo(covariance.dtype).eps
    jittered = covariance
    while (failed := torch.linalg.cholesky_ex(jittered.detach())[1].unsqueeze(-1) != 0).any():
        if (share := 10 * share) > _MOST_JITTER:
            return covariance
        jittered = (
            jittered + (failed * share * variances.amax(-1, keepdim=True)).expand_as(variances).diag_embed()
        )
    return jittered
