"""The radio model that all stations share, with the optimiser that trains it."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from mmkernel.bandit.aware.radio import Radio
from mmkernel.gp import Placement
from mmkernel.io import State

# Adam moves a knot by about its learning rate, in nats. The priors are a few nats off, and noise is one.
_FIRST_RATE = 0.1
_LEAST_RATE = 0.005  # which still follows a slow change
_SETTLING_STEPS = 20  # after so many, the rate falls as the root of the steps
_HANDOVER_STD = 0.03  # of its prior, about 0. The prior of every other parameter has 1 nat.


class RadioTrainer:
    """Adam on the ``radio``. Its prior enters as weight decay."""

    @torch.inference_mode(False)
    def __init__(self, placement: Placement) -> None:
        self.radio = Radio().to(placement.like)
        self.steps = 0
        shares = [self.radio.handover, self.radio.time_sharing]
        curves = [one for one in self.radio.parameters() if all(one is not share for share in shares)]
        groups = [{"params": curves}, *({"params": [share]} for share in shares)]
        self._optimiser = torch.optim.Adam(groups, betas=(0.8, 0.99), eps=1e-3, fused=True)

    @property
    def nbytes(self) -> int:
        """A gradient, or the parameters, as stations pass them to each other in single precision."""
        return 4 * sum(one.numel() for one in self.radio.parameters())

    def step(self, rates: Tensor, gradients: Tensor, samples: int, *, time_sharing: bool) -> None:
        """Descend a loss whose ``gradients`` by a batch's ``rates`` are given, out of so many ``samples``."""
        self._optimiser.zero_grad()
        rates.backward(gradients)
        rate = max(_FIRST_RATE / math.sqrt(1 + self.steps / _SETTLING_STEPS), _LEAST_RATE)
        curves, handover, exponent = self._optimiser.param_groups
        curves.update(lr=rate, weight_decay=1 / samples)
        handover.update(lr=rate / 10, weight_decay=1 / samples / _HANDOVER_STD**2)
        exponent.update(lr=rate * time_sharing, weight_decay=1 / samples)
        self._optimiser.step()
        self.radio.handover.data.clamp_(0.0, 0.99)
        self.radio.time_sharing.data.clamp_(0.0, 1.0)
        self.steps += 1

    def state_dict(self) -> State:
        tensors = {
            "radio": dict(self.radio.state_dict()),
            "optimiser": [*self._optimiser.state_dict()["state"].values()],
        }
        return {"steps": self.steps} | tree_map_only(Tensor, lambda one: one.cpu().numpy().copy(), tensors)

    @torch.inference_mode(False)
    def load_state_dict(self, state: State) -> None:
        radio, adam = tree_map_only(np.ndarray, torch.tensor, [state["radio"], state["optimiser"]])
        self.radio.load_state_dict(radio)
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": dict(enumerate(adam))})
        self.steps = state["steps"]
