"""A table's other columns, as numbers or as text."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmkernel.basics import Ints
from mmkernel.errors import InputError
from mmkernel.logs.cells.lookup import listing, locate
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.values import labels, missing, numbers
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.roles import role_named
from mmkernel.logs.vocabulary import NO_VALUE

Values = NDArray[Any]
"""Floats with NaN for a blank, or text with ``""``."""
_MOSTLY = 0.9


class AbsentColumnError(InputError):
    """No file has the column that was named."""


def column_values(files: Sequence[FieldReader], name: str, numeric: bool | None) -> Values:
    """The usable rows of a column, or of a role's. They are blank in a file that lacks it."""
    found = [locate(own.table, (name,)) or own.roles.get(role_named(name), ()) for own in files]
    if not any(found):
        others = f"; it has {listing(files[0].table, name)}" if files else ""
        raise AbsentColumnError(
            f"{files[0].table.name if files else 'the log'} has no column {name!r}{others}"
        )
    parts = [(own.table, columns) for own, columns in zip(files, found, strict=True)]
    return _read(parts, numeric)[np.concatenate([own.usable for own in files])]


def unused_values(files: Sequence[FieldReader], rows: Ints) -> dict[str, Values]:
    """Some of the usable rows, in each column that plays no role and can be read."""
    wanted, place = np.unique(rows, return_inverse=True)
    tables, first, found = [], 0, {}
    for own in files:
        usable = np.flatnonzero(own.usable)
        picked = usable[wanted[(wanted >= first) & (wanted < first + len(usable))] - first]
        tables.append(replace(own.table, cells=own.table.cells.iloc[picked], lines=own.table.lines[picked]))
        first += len(usable)
    used = {name for own in files for names in own.roles.values() for name in names}
    for name in dict.fromkeys(name for table in tables for name in table.cells if name not in used):
        with suppress(InputError):
            found[name] = _read([(table, (name,) * (name in table.cells)) for table in tables], None)[place]
    return found


def _read(parts: Sequence[tuple[Table, tuple[str, ...]]], numeric: bool | None) -> Values:
    if numeric is not False:
        values = np.concatenate(
            [
                numbers(table, *own) if len(own) == 1 else np.full(len(table.cells), np.nan)
                for table, own in parts
            ]
        )
        filled = sum((~missing(table.cells[own[0]])).sum() for table, own in parts if own)
        if numeric or np.isfinite(values).sum() >= _MOSTLY * filled:
            return np.where(np.isin(values, NO_VALUE), np.nan, values)
    coded = (labels(table, own) if own else (np.zeros(len(table.cells), int), []) for table, own in parts)
    return np.concatenate([np.array([*texts, ""], object)[codes] for codes, texts in coded])
