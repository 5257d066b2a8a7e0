"""A kernel's scales and the noise, learned on the host from a policy's own rewards as it runs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmkernel.basics import Floats
from mmkernel.gp import log_marginal_likelihood
from mmkernel.io import State
from mmkernel.kernels import MmWaveKernel

# The raw values are about logarithms, so a step changes a scale by about the learning rate.
_FIRST_RATE = 0.1  # finds a scale that is three times off within a dozen steps
_LEAST_RATE = 0.01  # still follows a slow change
_MEMORY = 30  # steps in the mean square of the gradient, which is about one for each station
_PRIOR_PRECISION = 0.1  # about the starting values: a factor of 20 is one standard deviation
_FURTHEST = 5.0  # from the starting values, which keeps the covariance well conditioned


class KernelTuner:
    """A kernel, with the variances of its GP and of the noise, which climb the marginal likelihood."""

    @torch.inference_mode(False)
    def __init__(self, options: dict[str, Any], variance: float, noise: float) -> None:
        self._kernel = MmWaveKernel(**options)
        self._log_variances = torch.tensor([variance, noise]).log().requires_grad_()
        raw_scales = [one for one in self._kernel.parameters() if one.requires_grad]
        self._parameters = [*raw_scales, self._log_variances]
        self._starts = [one.detach().clone() for one in self._parameters]
        # With so large an eps, a gradient that is mostly noise makes a small step.
        self._optimiser = torch.optim.RMSprop(self._parameters, eps=0.5, maximize=True)
        self._steps = 0

    @property
    def variances(self) -> list[float]:
        """Of the GP, and of the noise."""
        return self._log_variances.detach().exp().tolist()

    @property
    def scales(self) -> dict[str, float]:
        """The kernel's, by name."""
        return {name: value for name, value in self._kernel.options().items() if isinstance(value, float)}

    @torch.inference_mode(False)
    @torch.enable_grad()
    def step(self, contexts: Floats, residuals: Floats, factors: Floats | float = 1.0) -> None:
        """One step on ``n × 5`` contexts and ``n`` residuals, each with a factor on its noise."""
        self._optimiser.zero_grad()
        self._log_posterior(torch.tensor(contexts), torch.tensor(residuals), factors).backward()
        if not all(one.grad is not None and one.grad.isfinite().all() for one in self._parameters):
            return
        self._steps += 1
        rate = min(max(5 * _FIRST_RATE / self._steps**0.5, _LEAST_RATE), _FIRST_RATE)
        self._optimiser.param_groups[0].update(lr=rate, alpha=1 - 1 / min(self._steps, _MEMORY))
        self._optimiser.step()
        for parameter, start in zip(self._parameters, self._starts, strict=True):
            parameter.data.clamp_(start - _FURTHEST, start + _FURTHEST)

    def _log_posterior(self, contexts: Tensor, residuals: Tensor, factors: Floats | float) -> Tensor:
        variance, noise = self._log_variances.exp()
        noises = noise * contexts.new_tensor(factors) + 1e-3 * variance
        likelihood = log_marginal_likelihood(self._kernel, contexts, residuals, noises, outputscale=variance)
        pairs = zip(self._parameters, self._starts, strict=True)
        return likelihood - _PRIOR_PRECISION / 2 * sum((one - start).square().sum() for one, start in pairs)

    def state_dict(self) -> State:
        state = self._optimiser.state
        squares = [state.get(one, {}).get("square_avg", torch.zeros_like(one)) for one in self._parameters]
        return {"values": _joined(self._parameters), "squares": _joined(squares), "steps": self._steps}

    @torch.inference_mode(False)
    def load_state_dict(self, state: State) -> None:
        self._steps = state["steps"]
        sizes = [one.numel() for one in self._parameters]
        values = torch.tensor(state["values"]).split(sizes)
        squares = torch.tensor(state["squares"]).split(sizes)
        for parameter, value, square in zip(self._parameters, values, squares, strict=True):
            parameter.data.copy_(value.view_as(parameter))
            self._optimiser.state[parameter] = {
                "step": torch.tensor(float(self._steps)),
                "square_avg": square.view_as(parameter).to(parameter.dtype),
            }


def _joined(tensors: list[Tensor]) -> Floats:
    return np.concatenate([one.detach().numpy().ravel() for one in tensors], dtype=float)
