"""Arrays that a log may lack."""

from collections.abc import Sequence

import numpy as np

from mmkernel.basics import Bools


def take(values: np.ndarray | None, rows: Bools) -> np.ndarray | None:
    """Some rows of an array that may be absent."""
    return None if values is None else values[rows]


def join(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Arrays end to end, unless one is absent."""
    present = [part for part in parts if part is not None]
    return np.concatenate(present) if len(present) == len(parts) else None
