"""A table whose columns have roles, with the user's marks, track and condition applied."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mmkernel.errors import InputError
from mmkernel.logs.cells.coordinates import with_point_columns
from mmkernel.logs.cells.lookup import listing, locate, matches, present, resolve
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.values import blanked, sample_of
from mmkernel.logs.frame import Frame
from mmkernel.logs.names import rank
from mmkernel.logs.plan.identity import best_scheme, find_id_columns
from mmkernel.logs.plan.joining import Fixes, with_track
from mmkernel.logs.plan.serving import EITHER, carriers_of, either_of, serving_columns, with_serving_column
from mmkernel.logs.plan.where import LEFT_OUT, rows_where
from mmkernel.logs.plan.wide import lengthen, wide_columns
from mmkernel.logs.plan.yields import choose_roles
from mmkernel.logs.request import Request
from mmkernel.logs.roles import Roles, in_order
from mmkernel.logs.vocabulary import ALIASES


def prepared(
    table: Table, request: Request, stations: Collection[str], track: Fixes | None, earlier_reward: str
) -> tuple[Table, Roles]:
    """A log's table with a row for each measurement, and its roles.

    The columns, marks and patterns that the user gave must fit. The frame's hold where they do.
    """
    frame = request.frame
    wanted = present(table, frame.columns) | request.named
    either = either_of(table, request.named.get("station") or frame.id_columns)
    if either:
        wanted.pop("station", None)
    table = without_marks(table, frame.missing, wanted)
    table, wanted = _long_form(table, wanted, request.patterns, frame.wide, stations)
    roles = choose_roles(table, wanted, earlier_reward)
    if "rate" not in roles:
        raise _no_reward(table, wanted)
    table = without_named_marks(table, roles, request.marks, strict=True)
    table = without_named_marks(
        table, roles, [m for m in frame.missing if m not in request.marks], strict=False
    )
    if not either and table.options.guess and "station" not in wanted and not frame.station_names:
        either = serving_columns(table, roles)
    if either:
        table, roles = with_either(table, roles, either, frame)
    if track is not None:
        table, roles = with_track(table, roles, track, frame.units)
    return _filtered(table, roles, frame.where), roles


def with_either(table: Table, roles: Roles, columns: list[str], frame: Frame) -> tuple[Table, Roles]:
    """A table whose station is the first of ``columns`` that serves, and its roles."""
    table = with_serving_column(table, roles, columns, frame.units)
    roles = roles | {"station": (EITHER.join(columns),)}
    if table.options.guess and "carrier" not in frame.columns:
        roles["carrier"] = carriers_of(table, roles, columns)
    return table, in_order(roles)


def _no_reward(table: Table, wanted: Roles) -> InputError:
    empty = [name for name in table.cells if rank(name, ALIASES["rate"]) and not len(sample_of(table, name))]
    why = f" ({empty[0]!r} holds no values)" if empty and "rate" not in wanted else ""
    if not table.options.guess:
        why = " that an option names, and nothing is guessed"
    return InputError(
        f"{table.name} has no reward column{why}; pass --column rate=NAME (or --wide PATTERN, if "
        f"each station has its own), from {listing(table, *ALIASES['rate'])}"
    )


def with_points(table: Table, frame: Frame) -> Table:
    """A table whose points are columns of numbers, unless an earlier log was fitted with no positions."""
    return (
        table
        if frame.station_names and not {"angle", "distance"} & frame.factors
        else with_point_columns(table)
    )


def without_marks(table: Table, marks: Sequence[str], wanted: Roles) -> Table:
    """Blank the cells that hold a bare mark, in every column but the time."""
    if not (bare := [mark for mark in marks if "=" not in mark]):
        return table
    clocks = {*(locate(table, wanted.get("time", ())) or ()), *matches(table, ALIASES["time"], {})}
    cells = {name: own if name in clocks else blanked(own, bare) for name, own in table.cells.items()}
    return replace(table, cells=pd.DataFrame(cells))


def without_named_marks(table: Table, roles: Roles, marks: Sequence[str], *, strict: bool) -> Table:
    """Blank the cells that hold a mark of the form ``NAME=VALUE``. If ``strict``, the name must be there."""
    for mark in (mark for mark in marks if "=" in mark):
        name, _, value = mark.rpartition("=")
        with contextlib.nullcontext() if strict else contextlib.suppress(InputError):
            columns = resolve(table, _with_station(table, roles), name.strip())
            table.restated[mark] = tuple(f"{column}={value}" for column in columns)
            cells = table.cells.copy(deep=False)
            for column in columns:
                cells[column] = blanked(cells[column], [value])
            table = replace(table, cells=cells)
    return table


def _long_form(
    table: Table, wanted: Roles, patterns: Sequence[str], usual: Sequence[str], stations: Collection[str]
) -> tuple[Table, Roles]:
    """A table with a row for each measurement, and the roles that are settled so far.

    ``usual`` are an earlier log's patterns.
    """
    columns = wide_columns(table, patterns, stations) if patterns else []
    if not columns and "rate" not in wanted:
        with contextlib.suppress(InputError):
            columns = wide_columns(table, usual, stations)
    if columns:
        table, stacked = lengthen(table, columns, stations, insist=bool(patterns or usual))
        # The user may join the stacked ids with other columns.
        joined = locate(table, wanted.get("station", ())) or ()
        wanted = wanted | stacked | ({"station": joined} if stacked["station"][0] in joined else {})
    return table, wanted


def _filtered(table: Table, roles: Roles, condition: str) -> Table:
    """A table whose rows count only if they meet a condition."""
    if not condition:
        return table
    rows = rows_where(table, _with_station(table, roles), condition)
    return replace(table, faults=table.faults | {LEFT_OUT: ~rows})


def _with_station(table: Table, roles: Roles) -> Roles:
    """The roles that a condition or a mark may name. The station's is settled only after those."""
    if "station" in roles or not table.options.guess:
        return roles
    ids = find_id_columns(replace(table, notices=[]), roles)
    return roles | {"station": best_scheme(ids, np.ones(len(table.lines), bool))}
