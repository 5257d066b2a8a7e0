"""A kernel's scales and the noise, learned on the host from a policy's own rewards as it runs."""

from typing import Any

import numpy as np
import torch

from mmkernel.arrays import Floats
from mmkernel.gp import log_marginal_likelihood
from mmkernel.io import State
from mmkernel.kernels import MmWaveKernel

_LEARNING_RATE = 0.05
_PRIOR_PRECISION = 0.1  # around the starting values


class KernelTuner:
    """A kernel, with the variances of its GP and of the noise, which climb the marginal likelihood."""

    @torch.inference_mode(False)
    def __init__(self, options: dict[str, Any], variance: float, noise: float) -> None:
        self._kernel = MmWaveKernel(**options)
        self._logs = torch.tensor([variance, noise]).log().requires_grad_()
        self._parameters = [*(one for one in self._kernel.parameters() if one.requires_grad), self._logs]
        self._start = self._values()
        self._squares, self._steps = np.zeros(len(self._start)), 0

    @property
    def variances(self) -> list[float]:
        """Of the GP, and of the noise."""
        return self._logs.detach().exp().tolist()

    @property
    def scales(self) -> dict[str, float]:
        """The kernel's, by name."""
        return {name: value for name, value in self._kernel.options().items() if isinstance(value, float)}

    @torch.inference_mode(False)
    @torch.enable_grad()
    def step(self, contexts: Floats, residuals: Floats, factors: Floats | float = 1.0) -> None:
        """A step of RMSprop on ``n × 5`` contexts and ``n`` residuals, each with a factor on its noise."""
        x, y, (variance, noise) = torch.tensor(contexts), torch.tensor(residuals), self._logs.exp()
        noises = noise * x.new_tensor(factors) + 1e-3 * variance
        value = log_marginal_likelihood(self._kernel, x, y, noises, outputscale=variance)
        slopes, values = torch.autograd.grad(value, self._parameters, materialize_grads=True), self._values()
        gradient = np.concatenate([one.numpy().ravel() for one in slopes])
        gradient = gradient - _PRIOR_PRECISION * (values - self._start)
        if np.isfinite(gradient).all():
            self._steps += 1
            self._squares += (gradient**2 - self._squares) / min(self._steps, 30)
            rate = _LEARNING_RATE * max(0.2, min(2.0, 10 / self._steps**0.5))
            self._set(values + rate * gradient / np.sqrt(self._squares + 1.0))

    def _values(self) -> Floats:
        return np.concatenate([one.detach().numpy().ravel() for one in self._parameters], dtype=float)

    def _set(self, values: Floats) -> None:
        bounded = values.clip(self._start - 5, self._start + 5)
        parts = torch.from_numpy(bounded).split([one.numel() for one in self._parameters])
        with torch.inference_mode(False), torch.no_grad():
            for parameter, part in zip(self._parameters, parts, strict=True):
                parameter.copy_(part.view_as(parameter))

    def state_dict(self) -> State:
        return {"values": self._values(), "squares": self._squares.copy(), "steps": self._steps}

    def load_state_dict(self, state: State) -> None:
        self._set(np.array(state["values"]))
        self._squares, self._steps = np.array(state["squares"]), state["steps"]
