"""Any GPyTorch kernel as a :class:`FastKernel`: fast where a part offers it, and plain elsewhere."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from mmkernel.basics import pick_columns
from mmkernel.context import STATION, WIDTH
from mmkernel.errors import InputError
from mmkernel.kernels.base import ColumnKernel
from mmkernel.kernels.protocol import FastKernel, Pairs

Columns = list[int] | None
"""The columns of the caller's rows that a kernel sees; None for all."""
_VALUE_METHODS = {"__call__", "forward", "_similarity"}


def separates_stations(kernel: Kernel) -> bool:
    """Whether ``kernel`` is known to be zero between rows that differ in column 0, the station.

    It looks through sums, products, ``ScaleKernel`` and ``active_dims``. A kernel of your own, or a subclass
    that overrides ``forward``, counts only if it sets ``mask_column``.
    """
    return _separates(kernel, _seen(kernel, None))


def freeze(kernel: Kernel, like: Tensor, one_station: bool = False) -> FastKernel:
    """A copy of any kernel with its present hyperparameters, in eval mode.

    Args:
        like: ``… × n × d`` rows of the dtype, device and width to come. A flat tensor stands for contexts.
        one_station: Promise that the two rows of every pair share a station, which saves the mask.
    """
    return assemble(copy.deepcopy(kernel).to(like).requires_grad_(False).eval(), like, one_station)


def assemble(kernel: Kernel, like: Tensor, one_station: bool) -> FastKernel:
    """As :func:`freeze`, but on the kernel's own tensors, so that `FastKernel.linearise` reaches them."""
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise InputError("kernel must be a GPyTorch kernel with no batch shape")
    width = like.shape[-1] if like.dim() > 1 else WIDTH
    if kernel.num_outputs_per_input(*like.new_zeros(2, 1, width)) != 1:
        raise InputError("kernel must have one output for each row; name the task in a column instead")

    def build(kernel: Kernel, given: Columns, called: bool = True) -> tuple[FastKernel, Columns]:
        columns = _seen(kernel, given, called)
        if acts_as(kernel, ScaleKernel):
            base = build(kernel.base_kernel, columns, called=False)
            if not isinstance(base[0], _Plain):
                return Scaled(_alone(*base), kernel.outputscale.to(like)), None
        elif acts_as(kernel, AdditiveKernel) or acts_as(kernel, ProductKernel):
            parts = [build(part, columns) for part in kernel.kernels]
            return _Combined(parts, product=isinstance(kernel, ProductKernel)), None
        elif declares(kernel, "fast"):
            if isinstance(kernel, ColumnKernel):  # only to raise for rows of the wrong width
                kernel.check_columns(len(_seen(kernel, given, called, own=False) or range(width)))
            fast, mask = kernel.fast(like), _mask(kernel, columns)
            if type(fast).slopes is not FastKernel.slopes or not _trained(kernel):
                if mask is None or (one_station and mask == STATION):
                    return fast, columns
                return _Combined([(fast, columns), (_Same(), [mask])], product=True), None
        return _Plain(kernel, len(given or range(width))), given

    return _alone(*build(kernel, None))


def _separates(kernel: Kernel, columns: Columns) -> bool:
    if acts_as(kernel, ScaleKernel):
        return _separates(kernel.base_kernel, _seen(kernel.base_kernel, columns, called=False))
    for kind, enough in ((AdditiveKernel, all), (ProductKernel, any)):
        if acts_as(kernel, kind):
            return enough(_separates(part, _seen(part, columns)) for part in kernel.kernels)
    return declares(kernel, "mask_column") and _mask(kernel, columns) == STATION


def _seen(kernel: Kernel, given: Columns, called: bool = True, own: bool = True) -> Columns:
    """``ScaleKernel`` does not call its base, but goes past ``active_dims`` straight to ``forward``."""
    if isinstance(kernel, ColumnKernel) and kernel.columns is not None:
        picked = list(kernel.columns) if own else None
    else:
        picked = kernel.active_dims.tolist() if called and kernel.active_dims is not None else None
    return [given[column] for column in picked] if given and picked else picked or given


def _mask(kernel: Kernel, columns: Columns) -> int | None:
    column = getattr(kernel, "mask_column", None)
    return column if column is None or columns is None else columns[column]


def acts_as(kernel: Kernel, kind: type) -> bool:
    """Whether the kernel is a ``kind`` whose values no subclass has changed."""
    ancestry = type(kernel).__mro__
    if kind not in ancestry:
        return False
    return not any(_VALUE_METHODS & vars(own).keys() for own in (kernel, *ancestry[: ancestry.index(kind)]))


def declares(kernel: Kernel, name: str) -> bool:
    """Whether the kernel has ``name``, and does not just inherit it from a class with other values."""
    owner = next((kind for kind in type(kernel).__mro__ if name in vars(kind)), None)
    return name in vars(kernel) or (owner is not None and acts_as(kernel, owner))


def _trained(kernel: Kernel) -> list[Tensor]:
    """The tensors that want a gradient. Pyro's samples are plain attributes."""
    loose = (
        value for module in kernel.modules() for value in vars(module).values() if torch.is_tensor(value)
    )
    return [tensor for tensor in (*kernel.parameters(), *loose) if tensor.requires_grad]


def _alone(fast: FastKernel, columns: Columns) -> FastKernel:
    return fast if columns is None else _Combined([(fast, columns)], product=False)


class Scaled(FastKernel):
    """``base`` times a 0-dimensional ``scale``."""

    def __init__(self, base: FastKernel, scale: Tensor) -> None:
        self._base, self._scale, self.width, self.indefinite = base, scale, base.width, base.indefinite
        self.tiled = base.tiled

    def features(self, x: Tensor) -> Tensor:
        return self._base.features(x)

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        return self._base.cross(a, b).mul_(self._scale)

    def diagonal(self, a: Tensor) -> Tensor:
        return self._base.diagonal(a) * self._scale

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        return self._base.gram(a, b).mul_(self._scale)

    def linearise(self, a: Tensor, b: Tensor) -> tuple[Tensor, Callable[[Tensor], Pairs]]:
        matrix, inner = self._base.linearise(a, b)

        def gradient(weights: Tensor) -> Pairs:
            yield self._scale, weights.reshape(-1) @ matrix.reshape(-1)
            if not self._base.fixed:
                yield from ((value, part * self._scale) for value, part in inner(weights))

        return matrix * self._scale, gradient


class _Combined(FastKernel):
    """A sum or a product. The parts' features are stacked."""

    def __init__(self, parts: Sequence[tuple[FastKernel, Columns]], product: bool) -> None:
        self._parts, self._columns = zip(*parts, strict=True)
        self._product, self._join = product, Tensor.mul_ if product else Tensor.add_
        self._widths = [part.width for part in self._parts]
        self.width = sum(self._widths)
        self.indefinite = max(part.indefinite for part in self._parts)
        self.tiled = all(part.tiled for part in self._parts)
        self.fixed = all(part.fixed for part in self._parts)
        self.unit = product and all(part.unit for part in self._parts)
        spans = zip(self._parts, accumulate(self._widths), strict=True)
        placed = [(part, slice(end - part.width, end)) for part, end in spans]
        self._working = [(part, span) for part, span in placed if not (product and part.unit)] or placed[:1]

    def features(self, x: Tensor) -> Tensor:
        seen = (x if columns is None else pick_columns(x, columns) for columns in self._columns)
        return torch.cat([part.features(own) for part, own in zip(self._parts, seen, strict=True)])

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        return reduce(self._join, (part.cross(*pair) for part, *pair in self._split(a, b)))

    def diagonal(self, a: Tensor) -> Tensor | float:
        return (math.prod if self._product else sum)(part.diagonal(own) for part, own, _ in self._split(a, a))

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        if self.tiled:  # each tile takes in every part while it is in the cache
            return super().gram(a, b)
        return reduce(self._join, (part.gram(*pair) for part, *pair in self._split(a, b)))

    def linearise(self, a: Tensor, b: Tensor) -> tuple[Tensor, Callable[[Tensor], Pairs]]:
        matrices, inner = zip(*(part.linearise(*pair) for part, *pair in self._split(a, b)), strict=True)

        def gradient(weights: Tensor) -> Pairs:
            for i, (part, _) in enumerate(self._working):
                if not part.fixed:
                    others = matrices[:i] + matrices[i + 1 :] if self._product else ()
                    yield from inner[i](reduce(torch.mul, others, weights))

        return reduce(torch.mul if self._product else torch.add, matrices), gradient

    def _split(self, a: Tensor, b: Tensor) -> list[tuple[FastKernel, Tensor, Tensor]]:
        """Each part that changes the result, with its own features."""
        return [(part, a[span], b[span]) for part, span in self._working]


class _Same(FastKernel):
    """The mask on one column."""

    width = 1
    fixed = True

    def features(self, x: Tensor) -> Tensor:
        return x.movedim(-1, 0)

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.sub(a[0], b[0]).eq_(0)


class _Plain(FastKernel):
    """A kernel at its own speed. The features are the rows themselves."""

    tiled = False

    def __init__(self, kernel: Kernel, width: int) -> None:
        self._kernel, self.width = kernel, width

    def features(self, x: Tensor) -> Tensor:
        return x.movedim(-1, 0)

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        if a.dim() == b.dim() > 1 and a.shape[-1] == 1:  # one row against many
            return self.gram(a, b).squeeze(-2)
        return self.gram(a.unsqueeze(-1), b.unsqueeze(-1))[..., 0, 0]

    def diagonal(self, a: Tensor) -> Tensor:
        return self._kernel(a.flatten(1).T, diag=True).to(a).reshape(a.shape[1:])

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        matrix = self._matrix(a, b)  # it may be a view, or expanded
        return matrix.clone(memory_format=torch.contiguous_format)

    def linearise(self, a: Tensor, b: Tensor) -> tuple[Tensor, Callable[[Tensor], Pairs]]:
        with torch.enable_grad():
            matrix, sources = self._matrix(a, b), _trained(self._kernel)

        def gradient(weights: Tensor) -> Pairs:
            if matrix.requires_grad:
                parts = torch.autograd.grad(matrix, sources, weights, materialize_grads=True)
                yield from zip(sources, parts, strict=True)

        return matrix.detach(), gradient

    def _matrix(self, a: Tensor, b: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(a.shape[1:-1], b.shape[1:-1])
        if not (a.numel() and b.numel()):  # an IndexKernel cannot take no rows
            return a.new_zeros(*batch, a.shape[-1], b.shape[-1])
        x1, x2 = (rows.movedim(0, -1).expand(*batch, -1, -1) for rows in (a, b))
        return self._kernel(x1, x2).to_dense().to(a)
