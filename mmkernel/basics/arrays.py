"""Names for the NumPy arrays that all rooms pass around, and the way in from users' values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmkernel.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Points = NDArray[np.complex128]
"""Places or directions on the ground, as east + i·north."""


def is_tensor(values: Any) -> bool:
    """Whether this is a torch tensor, for code that must not load torch to ask."""
    return hasattr(values, "detach")


def as_array(values: Any, name: str, dtype: type | None = np.float64) -> NDArray[Any]:
    """Lists, arrays or tensors on any device, as a NumPy array. ``name`` is for the error."""
    if is_tensor(values):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()  # NumPy has no bfloat16
    try:
        return np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error


def check_finite(values: NDArray[Any], name: str) -> None:
    """Refuse NaN and infinity, naming the first row that has one."""
    if not (finite := np.isfinite(values)).all():
        where = tuple(np.argwhere(~finite)[0])
        raise InputError(f"{name} must be finite; row {where[0] if where else 0} has {values[where]}")


def is_whole(values: Floats) -> Bools:
    """Which values are whole numbers that float64 holds exactly."""
    return (np.abs(values) <= 2**53) & (values == np.rint(values))


def checked_column(values: Any, rows: int, name: str) -> Floats:
    """One finite number for each of ``rows`` contexts, as a flat array."""
    column = as_array(values, name)
    if column.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} must hold one number for each of {rows} contexts; got shape {column.shape}")
    check_finite(column, name)
    return column.reshape(-1)


def checked_noise(noise: Any, rows: int) -> Floats:
    """A positive variance for each of ``rows`` contexts, from that many or one for all; NaN for ``None``."""
    if noise is None:
        return np.full(rows, np.nan)
    given = as_array(noise, "noise")
    variances = checked_column(given if given.ndim else given.repeat(rows), rows, "noise")
    if (variances <= 0).any():
        raise InputError(f"noise must be positive, got {variances.min()}")
    return variances


def rms(values: Floats) -> float:
    """√mean(values²)."""
    return float(np.sqrt(np.mean(values**2)))
