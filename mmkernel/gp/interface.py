"""BoTorch's interface, for any model that can give its latent function's moments."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_linear_operator
from torch import Tensor

from mmkernel.basics import Floats
from mmkernel.errors import InputError
from mmkernel.gp.conditioned import whiten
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
        self._mean = mean
        self._variance = variance
        self._covariance = covariance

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
    variances = covariance.detach().diagonal(dim1=-2, dim2=-1)
    share = torch.finfo(covariance.dtype).eps
    jittered = covariance
    while (failed := torch.linalg.cholesky_ex(jittered.detach())[1].unsqueeze(-1) != 0).any():
        if (share := 10 * share) > _MOST_JITTER:
            return covariance
        jittered = (
            jittered + (failed * share * variances.amax(-1, keepdim=True)).expand_as(variances).diag_embed()
        )
    return jittered


class GaussianModel(Model, FantasizeMixin):
    """One output, with Gaussian noise whose variance is ``noise`` unless a row brings its own."""

    noise: float

    @abstractmethod
    def _latent(self, X: Any) -> Latent:
        """The posterior at ``… × q × d`` queries."""

    @abstractmethod
    def _snapshot(self) -> "GaussianModel":
        """This model as it is now, which later updates leave alone."""

    def _deviations(self, shape: torch.Size) -> Callable[[Any], Tensor]:
        """Fixed random functions of what :meth:`_latent` returns: sample paths less their mean."""
        raise InputError("a batch of fantasies has no sample paths; condition on one set of rewards")

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def likelihood(self) -> GaussianLikelihood:
        """A copy of ``noise`` in the form that BoTorch looks for. To change the noise, set ``noise``."""
        likelihood = GaussianLikelihood(noise_constraint=Positive()).double().requires_grad_(False)
        likelihood.noise = torch.tensor(self.noise, dtype=torch.float64)
        return likelihood

    def posterior(  # type: ignore[override]
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The latent reward at ``… × q × d`` contexts: ``.mean`` and ``.variance`` are ``… × q × 1``.

        Gradients reach ``X`` but not the kernel's parameters. Memory is queries × a factor's rows.
        """
        if output_indices not in (None, [0]):
            raise InputError(f"this model has one output, but output_indices is {output_indices}")
        latent = self._latent(X)
        mean = latent.mean.unsqueeze(-1)
        variance = latent.variance.clamp_min(0.0).unsqueeze(-1)
        if observation_noise is not False:
            given = torch.is_tensor(observation_noise)
            variance = variance + (observation_noise if given else self.noise * observation_noise)
            if variance.shape[-1] != 1:
                raise InputError("observation_noise must be a bool, or … × q × 1 variances")
            mean = mean.expand_as(variance)

        def covariance() -> Tensor:
            matrix = latent.covariance(latent).expand(*variance.shape[:-1], -1)
            return matrix.tril(-1) + matrix.triu(1) + variance.squeeze(-1).diag_embed()

        posterior = StationPosterior(mean, variance, covariance)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Any:  # type: ignore[override]
        """A model that has also seen ``… × n × d`` contexts, ``… × n × 1`` rewards and their ``noise``."""
        return FantasyGP(self._snapshot(), X, Y, noise)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Any:
        """:meth:`condition_on_observations` as ``ModelListGP`` calls it, without the output dimension."""
        return self.condition_on_observations(
            inputs, targets[..., None], noise if noise is None else noise[..., None]
        )


class FantasyGP(GaussianModel):
    """A batch of models: one base, given a few more rows each. Gradients reach those rows and rewards."""

    @full_precision
    def __init__(self, base: GaussianModel, X: Tensor, Y: Tensor, noise: Tensor | None) -> None:
        super().__init__()
        self._base = (base,)  # in a tuple, torch does not make it a submodule
        self.noise = base.noise
        seen = self._seen = base._latent(torch.as_tensor(X).clone())
        rows = seen.mean.shape[-1]
        if Y.shape[-2:] != (rows, 1) or not Y.isfinite().all():
            raise InputError(f"expected … × {rows} × 1 finite rewards, got {tuple(Y.shape)}")
        if noise is not None and (
            noise.shape[-2:] != (rows, 1) or not (noise.isfinite() & (noise >= 0)).all()
        ):
            raise InputError(
                f"expected … × {rows} × 1 finite noise variances from 0 up, got {tuple(noise.shape)}"
            )
        added = self.noise if noise is None else noise.squeeze(-1)
        residuals = Y.to(seen.mean).squeeze(-1) - seen.mean
        self._root, self._white = whiten(seen.prior, seen.covariance(seen), added, residuals)

    @property
    def batch_shape(self) -> torch.Size:
        return self._white.shape[:-2]

    @full_precision
    def _latent(self, X: Any) -> Latent:
        at = self._base[0]._latent(X)
        rows = torch.linalg.solve_triangular(self._root, self._seen.covariance(at), upper=False).mT
        mean = at.mean + (rows @ self._white).squeeze(-1)
        variance = (at.variance - rows.square().sum(-1)).expand_as(mean)
        return at._replace(mean=mean, variance=variance, later=(*at.later, rows))

    def _snapshot(self) -> "FantasyGP":
        return self
