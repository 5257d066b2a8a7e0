"""A kernel of the user's own, as a parameter file holds it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import nn

from mmkernel.basics import host_copy
from mmkernel.errors import InputError


@dataclass(frozen=True)
class UserKernel:
    """The state dict of a fitted kernel, as plain values. Only the user's own code can build that kernel."""

    name: str
    state: dict[str, Any]
    described: bool
    """Whether it is an ``MmWaveKernel``, so that the file's other keys describe it."""
    instance: Kernel | None = field(default=None, init=False, repr=False, compare=False)
    """A float64 copy in eval mode, once :meth:`load_into` has been called."""

    def load_into(self, kernel: Kernel) -> None:
        """Give these values to a kernel that was built as the fitted one was. A refused one is unchanged."""
        twin = host_copy(kernel) if isinstance(kernel, Kernel) else nn.Identity()
        try:
            wanted = twin.state_dict()
            if type(kernel).__name__ != self.name or wanted.keys() != self.state.keys():
                odd = min(wanted.keys() ^ self.state.keys(), default="its class")
                raise ValueError(f"this {type(kernel).__name__} differs in {odd}")
            state = {
                key: torch.tensor(np.array(self.state[key], float)).view_as(own).to(own)
                for key, own in wanted.items()
            }
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the kernel must be built as the fitted {self.name} was: {error}") from error
        twin.load_state_dict(state)
        kernel.load_state_dict(state)
        object.__setattr__(self, "instance", twin.eval())
