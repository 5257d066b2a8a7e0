"""Sample paths for BoTorch's ``draw_matheron_paths``: a draw from the prior, corrected by the data."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.kernels import Kernel
from torch import Tensor

from mmkernel.gp.interface import GaussianModel, Latent
from mmkernel.kernels import random_features

_FEATURES = 2048
Support = tuple[float, Tensor, Tensor, Callable[[Tensor], Tensor]]
"""A factor's key, its ``n × d`` rows, their ``n`` noise variances, and ``L⁻¹`` for ``m × n`` values."""


@DrawMatheronPaths.register(GaussianModel)
class SamplePaths(SamplePath):
    """``sample_shape`` functions, fixed when drawn, from ``… × q × d`` contexts to ``… × q`` rewards."""

    def __init__(self, model: GaussianModel, *, sample_shape: torch.Size, **_: Any) -> None:
        super().__init__()
        self._model = (model := model._snapshot(),)  # in a tuple, torch does not make it a submodule
        self._deviations = model._deviations(sample_shape)

    def forward(self, x: Tensor) -> Tensor:
        latent = self._model[0]._latent(x)
        return latent.mean + self._deviations(latent)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """These models are no ensembles."""


class Deviations:
    """Draws of a posterior less its mean, by Matheron's rule: ``f(x) − k(x, X) (K + λ)⁻¹ (f(X) + ε)``.

    ``f`` is drawn from ``kernel``. The noise ``ε`` has a part with the covariance ``errors``, if given.
    """

    def __init__(
        self,
        kernel: Kernel,
        like: Tensor,
        shape: torch.Size,
        supports: Iterable[Support],
        errors: Kernel | None = None,
    ) -> None:
        self._draw = _prior_draw(kernel, like, shape)
        self._white = {}
        draw_errors = None if errors is None else _prior_draw(errors, like, shape)
        for key, x, noise, whiten in supports:
            drawn = self._draw(x) + (draw_errors(x) if draw_errors else 0.0)
            drawn += torch.randn_like(drawn) * noise.sqrt()
            self._white[key] = whiten(drawn.view(-1, len(x))).reshape(drawn.shape)

    def __call__(self, latent: Latent) -> Tensor:
        drawn = self._draw(latent.x)
        for key in self._white.keys() & np.unique(latent.keys).tolist():
            white = self._white[key]
            own = torch.as_tensor(latent.keys == key, device=drawn.device)
            drawn = drawn - own * torch.einsum("...qn,...n->...q", latent.rows[..., : white.shape[-1]], white)
        return math.sqrt(latent.outputscale) * drawn


def _prior_draw(kernel: Kernel, like: Tensor, shape: torch.Size) -> Callable[[Tensor], Tensor]:
    features = random_features(kernel, like, _FEATURES)
    weights = torch.randn(*shape, _FEATURES, dtype=like.dtype, device=like.device)
    return lambda x: torch.einsum("...qf,...f->...q", features(x), weights)
