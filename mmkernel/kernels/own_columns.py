"""Check that a kernel reads the user's own columns, which follow the five of a context."""

import copy
import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mmkernel.context import COLUMNS, WIDTH
from mmkernel.errors import InputError

_CONTEXT = (0.0, 0.3, 40.0, 200.0, 1.0)
_OWN_VALUE = 1.0
"""Serves as an index, as a length and as the argument of a logarithm."""
_OTHER_VALUES = (math.nan, 0.0, 1e12, -1e12)
"""NaN shows through any arithmetic, whatever its scale. The rest cross a threshold, even one in hertz."""
_MOST_MISSING = 64
"""How many more columns are tried for a kernel that fails. Past that, its own error is reported."""
_REFUSALS = (IndexError, RuntimeError, ValueError)


def check_own_columns(kernel: Kernel, width: int) -> None:
    """Refuse a kernel that ignores an own column of contexts of ``width`` columns, or that needs more.

    A copy is tried on made-up rows, so a kernel may pick its columns by ``active_dims`` or in any other way.
    """
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}")
    plain = copy.deepcopy(kernel).to("cpu", torch.float64).eval()
    try:
        usual = _matrix(plain, _two_rows(width))
    except _REFUSALS as error:
        raise InputError(_why_refused(plain, width, error)) from error
    unread = [column for column in range(WIDTH, width) if not _reads(plain, column, width, usual)]
    if unread:
        raise InputError(_unread(unread, width))


def _two_rows(width: int) -> Tensor:
    rows = torch.full((2, width), _OWN_VALUE, dtype=torch.float64)
    rows[:, :WIDTH] = rows.new_tensor(_CONTEXT)
    return rows


def _matrix(kernel: Kernel, rows: Tensor) -> Tensor:
    with torch.no_grad(), torch.random.fork_rng([]):
        return kernel(rows).to_dense()


def _reads(kernel: Kernel, column: int, width: int, usual: Tensor) -> bool:
    """Whether another value in the column changes the ``usual`` matrix, or is refused."""
    rows = _two_rows(width)
    for value in _OTHER_VALUES:
        rows[1, column] = value
        try:
            if not torch.equal(_matrix(kernel, rows), usual):
                return True
        except Exception:  # the user's code may refuse a value in any way
            return True
    return False


def _takes(kernel: Kernel, width: int) -> bool:
    try:
        _matrix(kernel, _two_rows(width))
    except _REFUSALS:
        return False
    return True


def _why_refused(kernel: Kernel, width: int, error: Exception) -> str:
    """Explain a failure on ``width`` columns by the least width that the kernel does take."""
    needed = next((other for other in range(WIDTH, width + _MOST_MISSING) if _takes(kernel, other)), None)
    if needed is None:
        own = f" and {width - WIDTH} more" if width > WIDTH else ""
        return f"the kernel cannot read rows of {', '.join(COLUMNS)}{own}: {error}"
    if needed < width:
        return _unread(list(range(needed, width)), width)
    return (
        f"the kernel needs column {needed - 1}, counting from 0, but the contexts have only {width} columns: "
        f"add your own after {', '.join(COLUMNS)}"
    )


def _unread(columns: list[int], width: int) -> str:
    named = f"column{'s' * (len(columns) > 1)} {', '.join(map(str, columns))}"
    return (
        f"the contexts have {width} columns, but the kernel does not read {named}, counting from 0. "
        "Leave out what it does not read, or give it a factor, as in "
        f"MmWaveKernel(active_dims=range({WIDTH})) * RBFKernel(active_dims={columns})"
    )
