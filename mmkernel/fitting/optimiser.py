"""L-BFGS for a model on any device."""

from collections.abc import Callable

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from mmkernel.basics import upload


class LBFGS(torch.optim.LBFGS):
    """Torch's, with its gradients and directions on the host.

    It branches on a number from each of its remembered steps, and would wait for a GPU every time.
    """

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        # Lightning moves the state to the parameters' device when training starts or resumes.
        for state in self.state.values():
            state.update(move_data_to_device(state, "cpu"))
        return super().step(closure)

    def _gather_flat_grad(self) -> Tensor:
        return super()._gather_flat_grad().cpu()

    def _add_grad(self, step_size: float | Tensor, update: Tensor) -> None:
        super()._add_grad(step_size, upload(update, self.param_groups[0]["params"][0].device))
