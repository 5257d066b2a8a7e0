"""Contexts from a table whose columns have names, such as a DataFrame."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmkernel.basics import Floats, as_array
from mmkernel.context import COLUMNS
from mmkernel.errors import InputError


class Arranged(NamedTuple):
    """A table's values in the order that a model reads."""

    values: Floats
    further: tuple[str, ...]
    """The names of the columns after the five."""
    notices: tuple[str, ...] = ()


def column_names(table: Any) -> tuple[str, ...]:
    """The names of a DataFrame's or a structured array's columns; none if they are only numbered."""
    names = getattr(table, "columns", None)
    if names is None:
        names = getattr(getattr(table, "dtype", None), "names", None) or ()
    return tuple(names) if all(isinstance(name, str) for name in names) else ()


def arranged(
    table: Any, further: Sequence[str] | None = None, skipped: Collection[str] = (), name: str = "contexts"
) -> Arranged:
    """Return the five columns of a context, then the further ones. An array is taken as it is.

    Args:
        further: The columns that are wanted after the five. Default: all that the table has.
        skipped: Columns that the caller reads itself.
        name: What errors call the table.
    """
    names = [column for column in column_names(table) if column not in skipped]
    if not names:
        values = as_array(table, name)
        width = values.shape[-1] if values.ndim else 0
        numbered = [f"column {at}" for at in range(len(COLUMNS), width)]
        return Arranged(values, tuple(further or numbered))
    if len(set(names)) < len(names):
        raise InputError(f"two columns of the {name} have one name: {', '.join(names)}")

    five, notices = _context_columns(names, name)
    rest = [column for column in names if column not in five]
    wanted = rest if further is None else _further_columns(rest, further, name)
    if unused := [column for column in rest if column not in wanted]:
        notices.append(f"These columns of the {name} were not used: {', '.join(unused)}.")
    values = np.column_stack([_numbers(table, column, name) for column in (*five, *wanted)])
    return Arranged(values, tuple(wanted), tuple(notices))


def _context_columns(names: list[str], name: str) -> tuple[list[str | None], list[str]]:
    """Return the table's name for each of the five columns, or None where it has none, and notices."""
    spelled = {column.strip().lower(): column for column in names}
    five = [spelled.get(column) for column in COLUMNS]
    absent = ", ".join(column for column in COLUMNS if column not in spelled)
    if not absent:
        return five, []
    if all(column in five for column in names):
        return five, [f"The {name} have no {absent}, so 0 was taken."]
    first = names[: len(COLUMNS)]
    if len(first) == len(COLUMNS) and all(own in (None, at) for own, at in zip(five, first, strict=True)):
        return [*first], [f"The columns {', '.join(first)} were taken as {', '.join(COLUMNS)}."]
    raise InputError(
        f"the {name} have no column named {absent}; they have {', '.join(names)}. "
        f"Name the five columns {', '.join(COLUMNS)}"
    )


def _further_columns(rest: list[str], further: Sequence[str], name: str) -> list[str]:
    """Return the columns that stand for the ``further`` ones. Those of an array are known by their order."""
    if all(column in rest for column in further):
        return list(further)
    if len(rest) == len(further) and further[0] == f"column {len(COLUMNS)}":
        return rest
    raise InputError(f"the {name} need the columns {', '.join(further)} too, as in the fit")


def _numbers(table: Any, column: str | None, name: str) -> Floats:
    if column is None:
        return np.zeros(len(table))
    try:
        return np.asarray(table[column], dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"the column {column!r} of the {name} must hold a number in every row; "
            "read_log reads tables with text or blanks"
        ) from None
