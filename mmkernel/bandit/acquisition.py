"""The paper's UCB index."""

import math
from typing import Any

import torch
from botorch.acquisition import AnalyticAcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mmkernel.bandit.settings import ExactSettings
from mmkernel.errors import InputError
from mmkernel.gp import ContextGP


def ucb_index(mean: Any, std: Any, alpha: Any, noise: float) -> Any:
    """μ + α σ̂, where the paper's σ̂ is the GP's standard deviation over √λ. Takes arrays or tensors."""
    return mean + alpha / math.sqrt(noise) * std


def lemma_alpha(logdet: Any, settings: ExactSettings) -> Any:
    """α of the paper's regret bound, given ``log det(I + K / λ)``. The noise's scale R is taken as √λ."""
    confidence = 4 * math.log(settings.horizon / settings.failure_probability)
    return math.sqrt(settings.noise) * (settings.norm_bound + (confidence + 2 * logdet) ** 0.5)


class UCBIndex(AnalyticAcquisitionFunction):
    """The index that :class:`DKUCB` maximises, as a BoTorch acquisition function on one of our models.

    It equals ``UpperConfidenceBound`` with ``beta = alpha² / λ``, where λ is noise over outputscale.
    """

    model: ContextGP

    def __init__(self, model: ContextGP, alpha: float) -> None:
        super().__init__(model=model)
        if not 0 <= alpha < math.inf:
            raise InputError(f"alpha must be finite and not negative, got {alpha}")
        self.alpha = alpha

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The ``b`` indices of ``b × 1 × 5`` contexts."""
        mean, std = self._mean_and_sigma(X, min_var=torch.finfo(X.dtype).tiny)  # rewards may be in watts
        return ucb_index(mean, std, self.alpha, self.model.noise / self.model.outputscale).squeeze(-1)
