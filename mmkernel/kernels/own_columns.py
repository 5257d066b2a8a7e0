"""Check that a kernel reads the user's own columns, which follow the five of a context."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mmkernel.basics import Floats, host_copy
from mmkernel.context import COLUMNS, WIDTH
from mmkernel.errors import InputError

_CONTEXT = (0.0, 0.3, 40.0, 200.0, 1.0)
_OWN_VALUE = 1.0
"""Serves as an index, as a length and as the argument of a logarithm."""
_OTHER_VALUES = (math.nan, 0.0, 1e12, -1e12)
"""NaN shows through any arithmetic, whatever its scale. The rest cross a threshold, even one in hertz."""
_MOST_MISSING = 64
"""How many more columns are tried for a kernel that fails. Past that, its own error is reported."""
_STEPS = 2.0 ** np.arange(-35, 45, 0.25)
"""Changes of an own column that are tried: from less than a nanosecond in seconds to terahertz in hertz."""
_INDEX_STEPS = np.arange(8) - _OWN_VALUE
"""Those that lead to the first few indices."""
_ROUNDING = 1e-6
"""A correlation that differs by less is the same, as far as float32 can tell."""
_FALL = 1 - math.exp(-0.5)
_REFUSALS = (IndexError, RuntimeError, ValueError)


def check_own_columns(
    kernel: Kernel, width: int, *, names: Sequence[str] = (), example: Floats | None = None
) -> None:
    """Refuse a kernel that ignores an own column of contexts of ``width`` columns, or that needs more.

    A copy is tried on two rows, so a kernel may pick its columns by ``active_dims`` or in any other way.

    Args:
        names: Of the own columns, for the error.
        example: One of the contexts, to try in place of a made-up one.
    """
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}")
    plain = host_copy(kernel).eval()
    context = _CONTEXT if example is None else example.tolist()
    rows = _two_rows(context, width)
    try:
        usual = _matrix(plain, rows)
    except _REFUSALS as error:
        needed = _least_width(plain, context, width + _MOST_MISSING)
        if needed is not None and needed < width:
            raise InputError(_unread(range(needed, width), width, names)) from error
        raise InputError(_unreadable(needed, width, error)) from error
    unread = [column for column in range(WIDTH, width) if not _reads(plain, column, rows, usual)]
    if unread:
        raise InputError(_unread(unread, width, names))


def kernel_width(kernel: Kernel) -> int:
    """Return the fewest columns of a context that the kernel takes, all of whose own ones it must read."""
    if not isinstance(kernel, Kernel):
        return WIDTH
    plain = host_copy(kernel).eval()
    width = _least_width(plain, _CONTEXT, WIDTH + _MOST_MISSING) or WIDTH
    if width > WIDTH:
        check_own_columns(kernel, width)
    return width


def own_scales(kernel: Kernel, width: int) -> Floats:
    """Return the change in each own column at which the kernel's correlation has fallen to exp(−1/2).

    It is 0 for a column of *labels*, such as bands, between whose values nothing lies.
    """
    plain = host_copy(kernel).eval()
    return np.array([_scale(_correlations(plain, width, column, _STEPS)) for column in range(WIDTH, width)])


def own_correlations(kernel: Kernel, width: int) -> Floats:
    """Return the kernel's correlations over fixed changes of each own column; NaN where it refuses one."""
    plain = host_copy(kernel).eval()
    trials = [_STEPS, *_INDEX_STEPS[:, None]]  # each index alone, since the kernel may have only a few
    parts = [_correlations(plain, width, column, steps) for column in range(WIDTH, width) for steps in trials]
    return np.concatenate([np.empty(0), *parts])


def _correlations(kernel: Kernel, width: int, column: int, steps: Floats) -> Floats:
    """Between a context and itself with each of ``steps`` added in a column. All are NaN if one fails."""
    origins = _two_rows(_CONTEXT, width)[:1].repeat(len(steps), 1)
    moved = origins.clone()
    moved[:, column] += torch.from_numpy(steps)
    firsts = torch.cat([origins, moved, origins])
    seconds = torch.cat([origins, moved, moved])
    try:
        with torch.no_grad():
            at_origin, at_moved, between = kernel(firsts, seconds, diag=True).chunk(3)
    except Exception:  # the user's code may refuse a value in any way
        return np.full(len(steps), math.nan)
    return (between / (at_origin * at_moved).sqrt()).numpy()


def _scale(correlations: Floats) -> float:
    """The scale of a column, from its correlations over ``_STEPS``."""
    if np.isnan(correlations).all():  # as with an index
        return 0.0
    falls = np.maximum.accumulate(1 - np.nan_to_num(correlations))
    whole_fall = min(falls[-1], 1.0)  # less than 1 where the column is one term of a sum
    if whole_fall < _ROUNDING:  # as with a linear kernel
        return _OWN_VALUE
    scale = float(np.interp(_FALL * whole_fall, falls, _STEPS))
    is_gradual = ((falls > _ROUNDING) & (falls < falls[-1] - _ROUNDING)).any()
    return scale if is_gradual or scale > 1 else 0.0  # a jump before the next whole number parts labels


def _two_rows(context: Sequence[float], width: int) -> Tensor:
    """Return ``2 × width`` copies of a context, cut short or filled up."""
    row = [*context, *[_OWN_VALUE] * width][:width]
    return torch.tensor([row, row], dtype=torch.float64, device="cpu")


def _matrix(kernel: Kernel, rows: Tensor) -> Tensor:
    with torch.no_grad(), torch.random.fork_rng([]):
        return kernel(rows).to_dense()


def _reads(kernel: Kernel, column: int, rows: Tensor, usual: Tensor) -> bool:
    """Whether another value in the column changes the ``usual`` matrix of the rows, or is refused."""
    changed = rows.clone()
    for value in _OTHER_VALUES:
        changed[1, column] = value
        try:
            if not torch.equal(_matrix(kernel, changed), usual):
                return True
        except Exception:  # the user's code may refuse a value in any way
            return True
    return False


def _least_width(kernel: Kernel, context: Sequence[float], limit: int) -> int | None:
    """Return the fewest columns that the kernel takes, or None if it takes no number below the limit."""
    for width in range(WIDTH, limit):
        try:
            _matrix(kernel, _two_rows(context, width))
        except _REFUSALS:
            continue
        return width
    return None


def _unreadable(needed: int | None, width: int, error: Exception) -> str:
    if needed is None:
        own = f" and {width - WIDTH} more" if width > WIDTH else ""
        return f"the kernel cannot read rows of {', '.join(COLUMNS)}{own}: {error}"
    return (
        f"the kernel needs column {needed - 1}, counting from 0, so it cannot read rows of only {width} "
        f"columns. Your own columns go after {', '.join(COLUMNS)}"
    )


def _unread(columns: Sequence[int], width: int, names: Sequence[str]) -> str:
    if names:
        named = ", ".join(names[column - WIDTH] for column in columns)
    else:
        named = f"column{'s' * (len(columns) > 1)} {', '.join(map(str, columns))}, counting from 0"
    return (
        f"the contexts have {width} columns, but the kernel does not read {named}. "
        "Leave out what it does not read, or give it a factor, as in "
        f"MmWaveKernel(active_dims=range({WIDTH})) * RBFKernel(active_dims={list(columns)})"
    )
