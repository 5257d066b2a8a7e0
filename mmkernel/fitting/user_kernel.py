"""Train a kernel of the user's own, through a copy that moves well in any unit."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from mmkernel.basics import Floats, host_copy, to_plain
from mmkernel.context import WIDTH
from mmkernel.errors import InputError
from mmkernel.fitting.bounds import Bounds, bounds_of, constraint_of, inside
from mmkernel.fitting.model.stored_kernel import UserKernel
from mmkernel.fitting.training import Training
from mmkernel.kernels import Anchored, MmWaveKernel, check_own_columns, freeze

_NO_FACTORS = dict.fromkeys(("angle", "distance_scale", "doppler_scale", "count_scale"))
_SHARES = (2.0, 0.7, 0.25, 0.08, 0.03)


def trainable(kernel: Kernel, contexts: Floats, own_names: Sequence[str]) -> Kernel:
    """A float64 copy in which each bounded value moves by ratios, and stays within its bounds.

    GPyTorch's softplus takes the same steps in metres as in kilohertz, and BoTorch's constraints leave the
    bounds to an optimiser that knows of them. A prior's support bounds a value as a constraint does.

    GPyTorch's modules are put in train mode. Layers such as dropout stay in the mode that the user set.
    A kernel is refused unless it reads every one of the contexts' own columns, which have ``own_names``.
    """
    if not isinstance(kernel, Kernel) or not all(map(torch.is_tensor, kernel.state_dict().values())):
        raise InputError(
            f"kernel must be a GPyTorch kernel whose state is tensors, not {type(kernel).__name__}"
        )
    twin = host_copy(kernel)
    layers = {part: part.training for part in twin.modules() if not isinstance(part, gpytorch.Module)}
    twin.train()
    for layer, training in layers.items():
        layer.training = training
    check_own_columns(twin, contexts.shape[1], names=own_names, example=contexts[0])
    freeze(twin, torch.tensor(contexts[:1]))  # it refuses a batch of kernels, and several outputs
    for part in list(twin.modules()):
        for name, raw in list(part.named_parameters(recurse=False)):
            constraint, bounds = constraint_of(part, name), bounds_of(part, name)
            if raw.requires_grad and _needs_ratios(constraint, bounds):
                register_parametrization(part, name, _Ratio(constraint, bounds))
    return AdditiveKernel(twin)  # a ScaleKernel round it would pass over its own `__call__`


def _needs_ratios(constraint: Interval | None, bounds: Bounds) -> bool:
    """Our own constraint moves by ratios already, and needs help only where a prior is narrower."""
    if isinstance(constraint, Anchored):
        return bool(
            (bounds.low > constraint.lower_bound).any() or (bounds.high < constraint.upper_bound).any()
        )
    return bool(bounds.low.isfinite().all())


def is_random(kernel: Kernel, contexts: Floats) -> bool:
    """Whether the kernel, in its present mode, draws random numbers."""
    with torch.no_grad(), torch.random.fork_rng([]):
        before = torch.get_rng_state()
        kernel(torch.tensor(contexts[:3])).to_dense()
        return not torch.equal(before, torch.get_rng_state())


def choose_start(module: Training, kernel: Kernel, contexts: Floats, spreads: Mapping[int, float]) -> None:
    """Start the lengthscales where the model is most probable, of a few places that include where they stand.

    At the usual 0.69, rows that are metres apart have no similarity, and a fit has no gradient to follow. So
    shares of their columns' spread are tried. A network's features have a spread that is not known here, so
    shares of the lengthscales themselves are tried too.
    """
    width = contexts.shape[1]
    spreads = {**spreads, **{at: contexts[:, at].std() or 1.0 for at in range(WIDTH, width)}}
    found = dict(_with_lengthscales(kernel, list(range(width))))
    of_columns = {}
    for part, columns in found.items():
        sizes = torch.tensor([spreads.get(column % width, 1.0) for column in columns]).double()
        of_columns[part] = sizes if part.lengthscale.numel() > 1 else sizes.norm()
    as_given = {part: part.lengthscale.detach().clone() for part in found}

    def start() -> tuple[float, dict[str, Tensor]]:
        loss = module.loss_of(module.blocks).nan_to_num(math.inf)
        return loss.item(), copy.deepcopy(kernel.state_dict())

    with torch.no_grad():
        starts = [start()]
        for lengths, share in product((of_columns, as_given), _SHARES if found else ()):
            for part, length in lengths.items():
                steps = part.parametrizations["raw_lengthscale"]
                steps.original.copy_(steps[0].reaching(share * length))
            starts.append(start())
        kernel.load_state_dict(min(starts, key=lambda start: start[0])[1])


def _with_lengthscales(part: Kernel, columns: list[int]) -> Iterator[tuple[Kernel, list[int]]]:
    """Yield each part whose lengthscale is trained, and the columns that it seems to read."""
    columns = columns if part.active_dims is None else part.active_dims.tolist()
    if "raw_lengthscale" in getattr(part, "parametrizations", ()):
        yield part, columns
    for child in (*getattr(part, "kernels", ()), *part.children()):
        if isinstance(child, Kernel):
            yield from _with_lengthscales(child, columns)


def signature(kernel: nn.Module) -> str:
    """Text that differs between modules that would train differently."""
    frozen = [name for name, raw in kernel.named_parameters() if not raw.requires_grad]
    return repr(([type(part).__name__ for part in kernel.modules()], _plain(kernel.state_dict()), frozen))


def described(given: Kernel, scaled: ScaleKernel, width: int) -> dict[str, Any]:
    """The keywords of `Params` for a trained copy of the ``given`` kernel, on ``width`` columns."""
    (trained,) = scaled.base_kernel.kernels
    fitted = host_copy(given)
    with torch.no_grad():
        for name, value in fitted.state_dict().items():
            owner, _, leaf = name.rpartition(".")
            value.copy_(getattr(trained.get_submodule(owner), leaf))
    inner = fitted.base_kernel if type(fitted) is ScaleKernel else fitted
    ours = type(inner) is MmWaveKernel and width == WIDTH and inner.columns in (None, tuple(range(width)))
    stored = UserKernel(type(given).__name__, _plain(fitted.state_dict()), ours)
    stored.load_into(fitted)
    scale = scaled.outputscale * (fitted.outputscale if ours and inner is not fitted else 1.0)
    return {**(inner.options() if ours else _NO_FACTORS), "outputscale": scale.item(), "user_kernel": stored}


def _plain(state: Mapping[str, Tensor]) -> dict[str, Any]:
    return to_plain({name: value.tolist() for name, value in state.items()})


class _Ratio(nn.Module):
    """From a logarithm, or a logit, to the raw parameter that a GPyTorch constraint expects."""

    def __init__(self, constraint: Interval | None, bounds: Bounds) -> None:
        super().__init__()
        self.constraints = (constraint,)  # in a tuple, torch does not make it a submodule
        self.low = nn.Buffer(bounds.low, persistent=False)
        self.high = nn.Buffer(bounds.high, persistent=False)
        self._capped = bool(bounds.high.isfinite().all())

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.low, self.high)

    def forward(self, free: Tensor) -> Tensor:
        low, high = (bound.to(free) for bound in self.bounds)
        free = free.clamp(-25, 25)
        value = low + ((high - low) * free.sigmoid() if self._capped else free.exp())
        (constraint,) = self.constraints
        return value if constraint is None else constraint.inverse_transform(value)

    def right_inverse(self, raw: Tensor) -> Tensor:
        (constraint,) = self.constraints
        value = raw if constraint is None else constraint.transform(raw)
        low, high = (bound.to(raw) for bound in self.bounds)
        if self._capped:  # from outside its bounds, a value starts in their middle
            value = value.where((low <= value) & (value <= high), (low + high) / 2)
        return self.reaching(value)

    def reaching(self, value: Tensor) -> Tensor:
        """The free value that gives ``value``, or one that is clear of the bounds."""
        low, high = (bound.to(value) for bound in self.bounds)
        above = inside(value, self.bounds) - low
        return (above / (high - low)).clamp_max(0.999).logit() if self._capped else above.log()
