"""Logs and queries: users' tables as contexts, stage by stage."""

from collections.abc import Mapping, Sequence
from typing import Any

from mmkernel.logs.cells.files import read_tables
from mmkernel.logs.cells.table import Source, read_table
from mmkernel.logs.contexts.account import make_log, make_query
from mmkernel.logs.contexts.build import build_contexts
from mmkernel.logs.contexts.numbering import place_stations
from mmkernel.logs.contexts.placing import station_table
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.measure import measure
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.plan.make import plan_log, plan_query
from mmkernel.logs.plan.prepare import with_points
from mmkernel.logs.repairs.order import repair_motion, repair_rewards
from mmkernel.logs.request import log_request, query_request
from mmkernel.logs.results import Log, Query
from mmkernel.logs.roles import Columns


def read_log(
    source: Source | Sequence[Source],
    *,
    stations: Source | None = None,
    columns: Columns | None = None,
    carrier_hz: float | None = None,
    frame: Frame | Mapping[str, Any] | None = None,
    options: ReadOptions | None = None,
    where: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    wide: str | Sequence[str] = (),
    track: Source | Sequence[Source] | None = None,
    guess: bool = True,
) -> Log:
    """Read a log of rewards from CSV, Parquet, xlsx, JSON or KML files, compressed or not, or DataFrames.

    Args:
        source: The log, or a list of its parts. Their columns may have different names.
        stations: A table of station ids with ``lat, lon`` or ``x, y``.
        columns: Column names by role, where they are not recognised: ``{"rate": "rss_db"}``. An id may
            take several; ``None`` switches a role off. With no header, ``"6"`` is the sixth column.
        carrier_hz: For Doppler derived from motion. Default: that of ``frame``, else a column's, else 28 GHz.
        frame: An earlier log's, or a fit's ``params.frame``. Its station numbers and points are kept.
        options: Encoding, decimal mark, date order, sheet, units, holds and repairs.
        where: A condition on rows, such as ``"band in (n77, n78) and speed > 1"``. It is parsed, never run.
        missing: Values that mean "no value": ``-200`` in any column but the time, ``"rate=0"`` in one.
        wide: Names or patterns, such as ``"WAP*"``, of columns that each hold one station's rewards.
        track: Positions to join to the log by time: GPX, KML or a table, or a list of those.
        guess: If false, only the columns and repairs that the other arguments name are used.
            :attr:`Log.arguments` has those that read a log as the guesses did.
    """
    request = log_request(stations, columns, carrier_hz, frame, options, where, missing, wide, track, guess)
    tables = [with_points(own, request.frame) for own in read_tables(source, request.rules, request.names)]
    request = request.within(tables)
    sites = station_table(request)
    plans = plan_log(tables, request, sites)
    files = [measure(plan) for plan in plans]
    files = [repair_rewards(own, request, placed=sites is not None) for own in files]
    placed = place_stations(files, request, sites)
    placed = repair_motion(placed)
    return make_log(placed, build_contexts(placed, request), request)


def read_query(
    source: Source,
    frame: Frame | Mapping[str, Any],
    *,
    columns: Columns | None = None,
    options: ReadOptions | None = None,
    guess: bool = True,
) -> Query:
    """Read contexts with no rewards in the ``frame`` of a log. Stations new to it are numbered after its own.

    ``columns`` may be the log's: names that the query lacks are passed over.
    """
    request = query_request(frame, columns, options, guess)
    written = read_table(source, request.rules, names=(*request.names, *request.frame.id_columns))
    table = with_points(written, request.frame)
    request = request.within([table])
    placed = place_stations([measure(plan_query(table, request))], request, None)
    placed = repair_motion(placed)
    return make_query(placed, build_contexts(placed, request), request, written)
