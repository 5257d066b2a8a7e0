"""The tables of a log, which may come in several files."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mmkernel.errors import InputError
from mmkernel.logs.cells.lookup import locate
from mmkernel.logs.cells.table import Source, Table, read_table
from mmkernel.logs.options import ReadOptions, check_size


def listed(source: Source | Sequence[Source]) -> list[Source]:
    """One source or several, as a list."""
    return [source] if isinstance(source, str | os.PathLike | pd.DataFrame) else list(source)


def read_tables(
    source: Source | Sequence[Source], options: ReadOptions, names: Collection[str]
) -> list[Table]:
    """One table for each file. Where there are several, each has a column ``file``."""
    sources = listed(source)
    if len(sources) == 1:
        return [read_table(sources[0], options, names=names)]
    if not sources:
        raise InputError("the list of logs is empty")
    paths = [Path(own) for own in sources if not isinstance(own, pd.DataFrame)]
    if (twice := pd.Index([path.resolve() for path in paths]).duplicated()).any():
        raise InputError(f"{paths[twice.argmax()]} is given twice, so its rows would count double")
    short = len({path.name for path in paths}) == len(paths)
    tables: list[Table] = []
    for at, own in enumerate(sources, 1):
        table = read_table(own, options, names=names)
        table = replace(table, name=f"DataFrame {at}") if isinstance(own, pd.DataFrame) else table
        tables.append(_with_file_column(table, Path(table.name).name if short else table.name))
        check_size(f"the log, up to {table.name},", rows=sum(len(table.lines) for table in tables))
    return tables


def _with_file_column(table: Table, label: str) -> Table:
    """A table with a column ``file``, unless it has one, so that options can tell several files apart."""
    if locate(table, ("file",)):
        return table
    labels = pd.Categorical.from_codes(np.zeros(len(table.lines), int), pd.Index([label]))
    return replace(table, cells=table.cells.assign(file=labels))
