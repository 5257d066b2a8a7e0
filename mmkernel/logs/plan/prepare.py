"""From a file to a table whose columns have roles, with the user's marks, stations and condition applied."""

import contextlib
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mmkernel.errors import InputError
from mmkernel.logs.cells.coordinates import with_point_columns
from mmkernel.logs.cells.lookup import listing, locate, matches, present, resolve
from mmkernel.logs.cells.table import Source, Table, read_table
from mmkernel.logs.cells.values import blanked, missing
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.fields import Fields
from mmkernel.logs.measurements.rows import narrow
from mmkernel.logs.names import alias, key, rank, split_unit
from mmkernel.logs.options import ReadOptions, check_size
from mmkernel.logs.plan.columns import assign
from mmkernel.logs.plan.identity import IdColumns, Scheme, choose
from mmkernel.logs.plan.joining import Fixes, with_track
from mmkernel.logs.plan.masts import ROLES, told_apart
from mmkernel.logs.plan.where import LEFT_OUT, rows_where
from mmkernel.logs.plan.wide import lengthen, wide_columns
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES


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


def prepared(
    table: Table,
    frame: Frame,
    named: Roles,
    marks: Sequence[str],
    patterns: Sequence[str],
    stations: Collection[str],
    track: Fixes | None,
) -> tuple[Table, Roles]:
    """A log's table with a row for each measurement, and its roles.

    ``named``, ``marks`` and ``patterns`` are the user's, and must fit. The frame's hold where they do.
    """
    table = with_points(table, frame)
    wanted = present(table, frame.columns) | named
    table = without_marks(table, frame.missing, wanted)
    table, roles = _long_form(table, wanted, patterns, frame.wide, stations)
    if "rate" not in roles:
        empty = [name for name in table.cells if rank(name, ALIASES["rate"]) and "rate" not in wanted]
        why = f" ({empty[0]!r} holds no values)" if empty else ""
        raise InputError(
            f"{table.name} has no reward column{why}; pass --column rate=NAME (or --wide PATTERN, if "
            f"each station has its own), from {listing(table, *ALIASES['rate'])}"
        )
    table = without_named_marks(table, roles, marks, strict=True)
    table = without_named_marks(table, roles, [m for m in frame.missing if m not in marks], strict=False)
    if track is not None:
        table, roles = with_track(table, roles, track, frame.units)
    return _filtered(table, roles, frame.where), roles


def with_points(table: Table, frame: Frame) -> Table:
    """A table whose points are columns of numbers, unless an earlier log was fitted with no positions."""
    return (
        table
        if frame.station_names and not {"angle", "distance"} & frame.factors
        else with_point_columns(table)
    )


def check_rewards(prepared: list[tuple[Table, Roles]]) -> None:
    """Refuse files whose rewards are different quantities, or in different units."""
    rewards = [(table.name, roles["rate"][0]) for table, roles in prepared if not table.wide]
    for name, column in rewards[1:]:
        pair = rewards[0][1], column
        kinds = {(alias(own, ALIASES["rate"]) or key(own)).removeprefix("ss") for own in pair}
        if len(kinds) > 1 or len({split_unit(own)[1] for own in pair} - {None}) > 1:
            raise InputError(
                f"the reward is {pair[0]!r} in {rewards[0][0]} but {column!r} in {name}; pass --column "
                "rate=NAME for one that both have, or give the two one name if they measure the same"
            )


def with_ids(
    prepared: list[tuple[Table, Roles]], frame: Frame, *, placed: bool
) -> list[tuple[Fields, IdColumns]]:
    """Each table with the roles that will be read, the station's among them."""
    units = dict(frame.units)
    files = [
        (
            Fields(table, narrow(roles, frame.columns, frame, placed=placed), units),
            IdColumns(table, roles, named=frame.columns),
        )
        for table, roles in prepared
    ]
    if "station" in frame.columns and not any(table.wide for table, _ in prepared):
        return files
    counted = [
        fields.usable & ~missing(fields.table.cells[fields.roles["rate"][0]])
        if "rate" in fields.roles and len(ids.columns) > 1
        else fields.usable
        for fields, ids in files
    ]
    schemes = choose([ids for _, ids in files], counted, frame.id_columns, frame.station_names)
    if not frame.station_names:
        apart = (
            told_apart(*file, scheme, rows)
            for file, scheme, rows in zip(files, schemes, counted, strict=True)
        )
        schemes = _alike(list(apart), files)
    if any(schemes) and not all(schemes):
        raise InputError(
            f"{prepared[schemes.index(())][0].name} has no station column, though other files have; "
            "add one, or pass --column station=file"
        )
    for (fields, _), scheme in zip(files, schemes, strict=True):
        roles = fields.roles | {"station": scheme}
        fields.roles = {role: roles[role] for role in ALIASES if roles.get(role)}
    return files


def _alike(schemes: list[Scheme], files: list[tuple[Fields, IdColumns]]) -> list[Scheme]:
    """If one file needs its masts to tell stations apart, all that have those columns name them so."""
    longest = max(schemes, key=len)
    by_mast = any(fields.roles.get(role, ("",))[0] in longest for fields, _ in files for role in ROLES)
    return [
        longest if by_mast and locate(fields.table, longest) else own
        for (fields, _), own in zip(files, schemes, strict=True)
    ]


def _with_file_column(table: Table, label: str) -> Table:
    """A table with a column ``file``, unless it has one, so that options can tell several files apart."""
    if locate(table, ("file",)):
        return table
    labels = pd.Categorical.from_codes(np.zeros(len(table.lines), int), pd.Index([label]))
    return replace(table, cells=table.cells.assign(file=labels))


def without_marks(table: Table, marks: Sequence[str], wanted: Roles) -> Table:
    """Blank the cells that hold a bare mark, in every column but the time."""
    if not (bare := [mark for mark in marks if "=" not in mark]):
        return table
    clocks = {*(locate(table, wanted.get("time", ())) or ()), *matches(table, ALIASES["time"], {})}
    cells = {name: own if name in clocks else blanked(own, bare) for name, own in table.cells.items()}
    return replace(table, cells=pd.DataFrame(cells))


def without_named_marks(table: Table, roles: Roles, marks: Sequence[str], *, strict: bool) -> Table:
    """Blank the cells that hold a mark of the form ``NAME=VALUE``. If ``strict``, the name must be there."""
    for mark in marks:
        name, equals, value = mark.rpartition("=")
        with contextlib.nullcontext() if strict else contextlib.suppress(InputError):
            for column in resolve(table, _with_station(table, roles), name.strip()) if equals else ():
                cells = table.cells.copy(deep=False)
                cells[column] = blanked(cells[column], [value])
                table = replace(table, cells=cells)
    return table


def _long_form(
    table: Table, wanted: Roles, patterns: Sequence[str], usual: Sequence[str], stations: Collection[str]
) -> tuple[Table, Roles]:
    """A table with a row for each measurement, and its roles. ``usual`` are an earlier log's patterns."""
    columns = wide_columns(table, patterns, stations) if patterns else []
    if not columns and "rate" not in wanted:
        with contextlib.suppress(InputError):
            columns = wide_columns(table, usual, stations)
    if columns:
        table, stacked = lengthen(table, columns, stations, insist=bool(patterns or usual))
        wanted = wanted | stacked
    return table, assign(table, wanted)


def _filtered(table: Table, roles: Roles, condition: str) -> Table:
    """A table whose rows count only if they meet a condition."""
    if not condition:
        return table
    rows = rows_where(table, _with_station(table, roles), condition)
    return replace(table, faults=table.faults | {LEFT_OUT: ~rows})


def _with_station(table: Table, roles: Roles) -> Roles:
    if "station" in roles:
        return roles
    unnoticed = replace(table, notices=[])
    return roles | {"station": IdColumns(unnoticed, roles).best_scheme(np.ones(len(table.lines), bool))}
