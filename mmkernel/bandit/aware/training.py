"""The radio model that all stations share, with the optimiser that trains it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from mmkernel.bandit.aware.meter import Meter
from mmkernel.bandit.aware.radio import Radio
from mmkernel.bandit.moments import UsualPower
from mmkernel.gp import Placement
from mmkernel.io import State

# Adam moves a knot by about its learning rate, in nats. The priors are a few nats off, and noise is one.
_FIRST_RATE = 0.1
_LEAST_RATE = 0.005  # which still follows a slow change
_SETTLING_STEPS = 20  # after so many, the rate falls as the root of the steps
_HANDOVER_STD = 0.03  # of its prior, about 0. The prior of every other parameter has 1 nat.
_FACTOR_PACE = 0.3  # of the learning rate, for those of the meter's parameters that multiply


class RadioTrainer:
    """Adam on the ``radio``, and on the ``meter`` once it is in use. Their priors enter as weight decay."""

    @torch.inference_mode(False)
    def __init__(self, placement: Placement) -> None:
        self.radio = Radio().to(placement.like)
        self.meter = Meter().to(placement.like)
        self.steps = 0
        self._metered_steps = 0
        shares = [self.radio.handover, self.radio.time_sharing]
        groups = [
            _all_but(self.radio, shares),
            *([share] for share in shares),
            _all_but(self.meter, self.meter.factors),
            self.meter.factors,
        ]
        self._optimiser = torch.optim.Adam(
            [{"params": group} for group in groups], betas=(0.8, 0.99), eps=1e-3, fused=True
        )

    @property
    def parameters(self) -> list[nn.Parameter]:
        """Those that are being learned."""
        return [*self.radio.parameters(), *(self.meter.parameters() if self.meter.in_use else ())]

    @property
    def nbytes(self) -> int:
        """A gradient, or the parameters, as stations pass them to each other in single precision."""
        return 4 * sum(one.numel() for one in self.parameters)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Within the block, no graph is built for the parameters."""
        parameters = self.parameters
        for one in parameters:
            one.requires_grad_(False)
        try:
            yield
        finally:
            for one in parameters:
                one.requires_grad_(True)

    def step(self, rates: Tensor, gradients: Tensor, samples: int, *, time_sharing: bool) -> None:
        """Descend a loss whose ``gradients`` by a batch's ``rates`` are given, out of so many ``samples``."""
        self._optimiser.zero_grad()
        rates.backward(gradients)
        rate = _learning_rate(self.steps)
        meter_rate = _learning_rate(self._metered_steps)  # measurements may begin long after the rewards
        curves, handover, exponent, meter, factors = self._optimiser.param_groups
        curves.update(lr=rate, weight_decay=1 / samples)
        handover.update(lr=rate / 10, weight_decay=1 / samples / _HANDOVER_STD**2)
        exponent.update(lr=rate * time_sharing, weight_decay=1 / samples)
        meter.update(lr=meter_rate, weight_decay=1 / samples)
        factors.update(lr=meter_rate * _FACTOR_PACE, weight_decay=1 / samples)
        self._optimiser.step()
        self.radio.handover.data.clamp_(0.0, 0.99)
        self.radio.time_sharing.data.clamp_(0.0, 1.0)
        self.steps += 1
        if self.meter.in_use:
            self._metered_steps += 1
            self.meter.settle(self._metered_steps)

    def state_dict(self) -> State:
        tensors = {
            "radio": dict(self.radio.state_dict()),
            "meter": dict(self.meter.state_dict()),
            "optimiser": [*self._optimiser.state_dict()["state"].values()],
        }
        plain = {"steps": self.steps, "metered_steps": self._metered_steps, "usual": asdict(self.meter.usual)}
        return plain | tree_map_only(Tensor, lambda one: one.cpu().numpy().copy(), tensors)

    @torch.inference_mode(False)
    def load_state_dict(self, state: State) -> None:
        tensors = tree_map_only(np.ndarray, torch.tensor, state)
        self.radio.load_state_dict(tensors["radio"])
        self.meter.load_state_dict(tensors["meter"])
        moments = dict(enumerate(tensors["optimiser"]))
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": moments})
        self.steps = state["steps"]
        self._metered_steps = state["metered_steps"]
        self.meter.usual = UsualPower(**state["usual"])


def _learning_rate(steps: int) -> float:
    return max(_FIRST_RATE / math.sqrt(1 + steps / _SETTLING_STEPS), _LEAST_RATE)


def _all_but(module: nn.Module, others: list[nn.Parameter]) -> list[nn.Parameter]:
    return [one for one in module.parameters() if all(one is not other for other in others)]
