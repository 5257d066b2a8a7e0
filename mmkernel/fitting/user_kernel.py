"""A kernel of the user's own: a copy that trains well in any unit, and its values in a parameter file."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor, distributions, nn
from torch.nn.utils.parametrize import register_parametrization

from mmkernel.arrays import Floats
from mmkernel.errors import InputError
from mmkernel.kernels import Anchored, MmWaveKernel, freeze
from mmkernel.records import to_plain

if TYPE_CHECKING:
    from mmkernel.fitting.module import Training

_NO_FACTORS = dict.fromkeys(("angle", "distance_scale", "doppler_scale", "count_scale"))


@dataclass(frozen=True)
class UserKernel:
    """The state dict of a fitted kernel, as plain values. Only the user's own code can build that kernel."""

    name: str
    state: dict[str, Any]
    described: bool
    """Whether it is an ``MmWaveKernel``, so that the file's other keys describe it."""
    instance: Any = field(default=None, init=False, repr=False, compare=False)
    """A float64 copy, once :meth:`load_into` has been called."""

    def load_into(self, kernel: Kernel) -> None:
        """Give these values to a kernel that was built as the fitted one was. A refused one is unchanged."""
        twin = copy.deepcopy(kernel).to("cpu", torch.float64) if isinstance(kernel, Kernel) else nn.Identity()
        try:
            wanted = twin.state_dict()
            if type(kernel).__name__ != self.name or wanted.keys() != self.state.keys():
                raise ValueError(
                    f"it is a {type(kernel).__name__} with {sorted(wanted.keys() ^ self.state.keys())} amiss"
                )
            state = {
                key: torch.tensor(np.array(self.state[key], float)).view_as(own).to(own)
                for key, own in wanted.items()
            }
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the kernel must be built as the fitted {self.name} was: {error}") from error
        twin.load_state_dict(state)
        kernel.load_state_dict(state)
        object.__setattr__(self, "instance", twin)


def trainable(kernel: Kernel, contexts: Floats) -> Kernel:
    """A float64 copy in which each bounded value moves by ratios, and stays within its bounds.

    GPyTorch's softplus takes the same steps in metres as in kilohertz, and BoTorch's constraints leave the
    bounds to an optimiser that knows of them.
    """
    if not isinstance(kernel, Kernel) or not all(map(torch.is_tensor, kernel.state_dict().values())):
        raise InputError(
            f"kernel must be a GPyTorch kernel whose state is tensors, not {type(kernel).__name__}"
        )
    twin, few = copy.deepcopy(kernel).to("cpu", torch.float64).train(), torch.tensor(contexts[:3])
    try:
        freeze(twin, few), twin(few).to_dense()
    except (IndexError, RuntimeError) as error:
        raise InputError(
            f"the kernel cannot read rows of station, angle, distance, doppler, count: {error}"
        ) from error
    for part in list(twin.modules()):
        for name, raw in list(part.named_parameters(recurse=False)):
            bounds = getattr(part, f"{name}_constraint", None)
            if raw.requires_grad and isinstance(bounds, Interval) and not isinstance(bounds, Anchored):
                register_parametrization(part, name, _Ratio(bounds))
    return AdditiveKernel(twin)  # a ScaleKernel round it would pass over its own `__call__`


def choose_start(module: Training, kernel: Kernel, spreads: Mapping[int, float]) -> None:
    """Start lengthscales at their columns' spread, if that is more probable than where they stand.

    At the usual 0.69, rows that are metres apart have no similarity, and a fit has no gradient to follow.
    """

    def density() -> float:
        value = module.log_likelihood(module.model, module.blocks) + module.model.log_prior()
        return value.nan_to_num(-math.inf).item()

    def widen(part: Kernel, columns: list[int]) -> None:
        columns = columns if part.active_dims is None else part.active_dims.tolist()
        if "raw_lengthscale" in getattr(part, "parametrizations", ()):
            sizes = torch.tensor([spreads.get(column % 5, 1.0) for column in columns], dtype=torch.float64)
            steps = part.parametrizations["raw_lengthscale"]
            steps.original.copy_(steps[0].reaching(sizes if part.lengthscale.numel() > 1 else sizes.norm()))
        for child in (*getattr(part, "kernels", ()), *part.children()):
            if isinstance(child, Kernel):
                widen(child, columns)

    with torch.no_grad():
        given, before = copy.deepcopy(kernel.state_dict()), density()
        widen(kernel, list(range(5)))
        if not density() > before:
            kernel.load_state_dict(given)


def signature(kernel: Kernel) -> str:
    """Text that differs between kernels that would train differently."""
    frozen = [name for name, raw in kernel.named_parameters() if not raw.requires_grad]
    return repr(([type(part).__name__ for part in kernel.modules()], _plain(kernel.state_dict()), frozen))


def described(given: Kernel, scaled: ScaleKernel) -> dict[str, Any]:
    """The keywords of `Params` for a trained copy of the ``given`` kernel."""
    (trained,), fitted = scaled.base_kernel.kernels, copy.deepcopy(given).to("cpu", torch.float64)
    with torch.no_grad():
        for name, value in fitted.state_dict().items():
            owner, _, leaf = name.rpartition(".")
            value.copy_(getattr(trained.get_submodule(owner), leaf))
    inner, scale = (
        (fitted.base_kernel, fitted.outputscale.item()) if type(fitted) is ScaleKernel else (fitted, 1.0)
    )
    ours = type(inner) is MmWaveKernel and inner.columns in (None, tuple(range(5)))
    stored = UserKernel(type(given).__name__, _plain(fitted.state_dict()), ours)
    stored.load_into(fitted)
    values = inner.options() if ours else _NO_FACTORS
    return {
        **values,
        "outputscale": scaled.outputscale.item() * (scale if ours else 1.0),
        "user_kernel": stored,
    }


def _plain(state: Mapping[str, Tensor]) -> dict[str, Any]:
    return to_plain({name: value.tolist() for name, value in state.items()})


class _Ratio(nn.Module):
    """From a logarithm, or a logit, to the raw parameter that a GPyTorch constraint expects."""

    def __init__(self, bounds: Interval) -> None:
        super().__init__()
        self.bounds = [bounds]  # in a list, so that it is no submodule here

    def forward(self, free: Tensor) -> Tensor:
        return self.bounds[0].inverse_transform(self._transform(free)(free.clamp(-25, 25)))

    def right_inverse(self, raw: Tensor) -> Tensor:
        return self.reaching(self.bounds[0].transform(raw))

    def reaching(self, value: Tensor) -> Tensor:
        """The free value that gives ``value``, or one just inside the bounds."""
        low, high = (bound.to(value) for bound in (self.bounds[0].lower_bound, self.bounds[0].upper_bound))
        margin = 1e-3 * torch.minimum(high - low, value.abs().clamp_min(1e-3))
        return self._transform(value).inv(
            torch.where((low < value) & (value < high), value, value.clamp(low + margin, high - margin))
        )

    def _transform(self, like: Tensor) -> distributions.Transform:
        low, high, kinds = (
            self.bounds[0].lower_bound.to(like),
            self.bounds[0].upper_bound.to(like),
            distributions.constraints,
        )
        above, below = low.isfinite().all(), high.isfinite().all()
        domain = (
            kinds.interval(low, high)
            if above and below
            else kinds.greater_than(low)
            if above
            else kinds.less_than(high)
        )
        return distributions.transform_to(domain if above or below else kinds.real)
