"""How much of a column must agree before it is read in one way."""

import numpy as np
from numpy.typing import ArrayLike

_ODD_SHARE = 0.01
_FEWEST_TO_OUTVOTE = 8
"""Among fewer values than this, none can be called the odd one."""


def odd_ones(count: int) -> int:
    """How many of ``count`` values may be typos or a logger's slips: one in a hundred, and at least one."""
    return max(1, int(_ODD_SHARE * count)) if count >= _FEWEST_TO_OUTVOTE else 0


def nearly_all(flags: ArrayLike) -> bool:
    """Whether there are values, and all but the odd ones are true."""
    held = np.asarray(flags, bool)
    return held.size > 0 and int(np.count_nonzero(~held)) <= odd_ones(held.size)


def several(flags: ArrayLike) -> bool:
    """Whether more than the odd ones are true."""
    held = np.asarray(flags, bool)
    return bool(np.count_nonzero(held) > odd_ones(held.size))


def without_odd_ends(values: np.ndarray) -> np.ndarray:
    """Sorted values, less the odd ones at each end."""
    odd = odd_ones(len(values))
    return values[odd : len(values) - odd]
