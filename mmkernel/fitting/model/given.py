"""Contexts and times as users give them: arrays in any unit, or pandas' tables and types."""

import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from mmkernel.basics import Floats, Ints, checked_column, is_tensor
from mmkernel.context import ANGLE, COLUMNS, COUNT, DISTANCE, WIDTH, checked_contexts
from mmkernel.errors import InputError
from mmkernel.gp import Arranged, arranged, column_names

_LARGEST_ANGLE = math.tau + 0.01
"""Radians: a whole turn, and a little for rounding."""
_SHORTEST_REACH_M = 5.0
"""No vehicle stays this close to a mast, though many a cell is under 5 km."""
_FURTHEST_M = 200_000.0
"""Beyond the range of any cell."""


class FitWarning(UserWarning):
    """A fit or its model had to assume something, or has reason to doubt its result."""


def warn(notices: Iterable[str]) -> None:
    """Raise each notice as a warning, at the line that called the caller."""
    for notice in notices:
        warnings.warn(notice, FitWarning, stacklevel=3)


def read_contexts(
    given: ArrayLike, further: Sequence[str] | None, skipped: Collection[str] = (), name: str = "contexts"
) -> Arranged:
    """Return checked ``n × d`` contexts. The arguments are those of `arranged`."""
    found = arranged(given, further, skipped, name)
    values = found.values
    if further and (values.ndim != 2 or values.shape[1] != WIDTH + len(further)):
        wanted = ", ".join([*COLUMNS, *further])
        raise InputError(f"{name} must have the columns of the fit, {wanted}; got {values.shape}")
    checked_contexts(values, name, own_columns=further is None or len(further) > 0)
    return found


def named_values(table: Any, names: Iterable[str]) -> dict[str, ArrayLike]:
    """Return those of the named columns that a table has; none for an array."""
    present = column_names(table)
    return {name: table[name] for name in names if name in present}


def unit_notices(contexts: Floats, name: str = "contexts") -> Iterator[str]:
    """Yield a notice for each column whose values are unlikely in its unit."""
    if not len(contexts):
        return
    angle, distance, count = contexts[:, [ANGLE, DISTANCE, COUNT]].T
    if np.abs(angle).max() > _LARGEST_ANGLE:
        yield (
            f"The angles of the {name} run from {angle.min():.4g} to {angle.max():.4g}, which looks like "
            "degrees. They were taken as radians; np.radians converts them."
        )
    if distance.min() < 0:
        yield f"Some distances of the {name} are negative. The columns must be {', '.join(COLUMNS)}."
    elif np.ptp(distance) > 0 and distance.max() < _SHORTEST_REACH_M:
        yield (
            f"No distance of the {name} is over {distance.max():.3g}, which looks like kilometres or "
            "rescaled values. They were taken as metres."
        )
    elif np.median(distance) > _FURTHEST_M:
        yield f"The distances of the {name} are about {np.median(distance):.3g}. They were taken as metres."
    if count.min() < 0:
        yield f"Some counts of users in the {name} are negative. The columns must be {', '.join(COLUMNS)}."


def as_seconds(values: Any) -> ArrayLike:
    """Return dates and durations as seconds, with NaN for a blank, and anything else as it is."""
    if is_tensor(values):
        return values
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind == "O" and np.ndim(values) == 1 and hasattr(next(iter(values), None), "timestamp"):
        return np.array([moment.timestamp() for moment in values])
    if kind == "M":
        values = np.asarray(values, dtype="datetime64[ns]") - np.datetime64(0, "s")
    return np.asarray(values) / np.timedelta64(1, "s") if kind in "mM" else values


def checked_times(time: ArrayLike | None, rows: int) -> Floats | None:
    """Return one time in seconds for each row, or None if there are none."""
    return None if time is None else checked_column(as_seconds(time), rows, "time")


def group_numbers(groups: ArrayLike, rows: int, name: str) -> Ints:
    """Return a number from zero up for each row, from labels of any type."""
    labels = np.asarray(groups.detach().cpu() if isinstance(groups, Tensor) else groups)
    if labels.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} must hold one value for each of {rows} rows; got shape {labels.shape}")
    labels = labels.reshape(-1)
    return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[1]
