"""Logs and queries: users' tables as contexts."""

from collections.abc import Sequence
from dataclasses import replace

from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.logs.cells.lookup import present
from mmkernel.logs.cells.table import Source, read_table
from mmkernel.logs.contexts.account import OPTIONAL, make_log, missing_factors, with_sites
from mmkernel.logs.contexts.build import build
from mmkernel.logs.contexts.placing import station_table, with_stations
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.fields import require_rows
from mmkernel.logs.measurements.rows import MOVING, read_records
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.plan.columns import assign
from mmkernel.logs.plan.joining import read_fixes
from mmkernel.logs.plan.masts import ROLES, with_mast_roles, with_own_masts
from mmkernel.logs.plan.prepare import (
    check_rewards,
    listed,
    prepared,
    read_tables,
    with_ids,
    with_points,
    without_marks,
    without_named_marks,
)
from mmkernel.logs.results import Log, Query
from mmkernel.logs.roles import Columns, requested


def read_log(
    source: Source | Sequence[Source],
    *,
    stations: Source | None = None,
    columns: Columns | None = None,
    carrier_hz: float | None = None,
    frame: Frame | None = None,
    options: ReadOptions | None = None,
    where: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    wide: str | Sequence[str] = (),
    track: Source | Sequence[Source] | None = None,
) -> Log:
    """Read a log of rewards from CSV, Parquet, xlsx, JSON or KML files, compressed or not, or DataFrames.

    Args:
        source: The log, or a list of its parts. Their columns may have different names.
        stations: A table of station ids with ``lat, lon`` or ``x, y``.
        columns: Column names by role, where they are not recognised: ``{"rate": "rss_db"}``. An id may
            take several; ``None`` switches a role off. With no header, ``"6"`` is the sixth column.
        carrier_hz: For Doppler derived from motion. Default: that of ``frame``, else a column's, else 28 GHz.
        frame: An earlier log's frame, whose station numbers and points are kept.
        options: Encoding, decimal mark, date order, sheet and units, where the file is ambiguous.
        where: A condition on rows, such as ``"band in (n77, n78) and speed > 1"``. It is parsed, never run.
        missing: Values that mean "no value": ``-200`` in any column but the time, ``"rate=0"`` in one.
        wide: Names or patterns, such as ``"WAP*"``, of columns that each hold one station's rewards.
        track: Positions to join to the log by time: GPX, KML or a table, or a list of those.
    """
    given, frame, named = frame, _with_carrier(frame, carrier_hz), requested(columns)
    marks, patterns, where = _texts(missing), _texts(wide), (where or "").strip()
    options = options or ReadOptions()
    options = replace(options, raw_fixes=options.raw_fixes or frame.raw_fixes)
    tables = read_tables(source, options, sum((frame.columns | named).values(), ()))
    wanted = {
        role: names for table in tables for role, names in present(table, frame.columns).items()
    } | named
    notices = []
    if frame.where and frame.where != where:
        notices.append(f"The fit read its log with --where {frame.where!r}, which was not applied here.")
    frame = replace(frame, columns=wanted, where=where, raw_fixes=options.raw_fixes)
    frame = replace(
        frame, missing=tuple(dict.fromkeys((*frame.missing, *marks))), wide=patterns or frame.wide
    )
    sites = None if stations is None else station_table(stations, frame, options)
    known = {*frame.station_names, *(() if sites is None else sites.names)}
    tracks = [] if track is None else listed(track)
    fixes = read_fixes(tracks, options) if tracks else None
    ready = [prepared(table, frame, named, marks, patterns, known, fixes) for table in tables]
    check_rewards(ready)
    ready = with_mast_roles(ready, frame, listed=sites is not None)

    own = ready[0][1].keys() & ROLES
    placed = bool(frame.points or own) or sites is not None
    geographic = sites.geographic if sites is not None else frame.geographic or "mast_lat" in own
    files = with_ids(ready, replace(frame, geographic=geographic), placed=placed)
    records = [read_records(fields, ids, frame, placed=placed) for fields, ids in files]
    require_rows([fields for fields, _ in files])
    frame = with_own_masts(frame, records) if sites is None else with_stations(frame, sites, records, notices)
    off = {factor for factor in FACTORS if wanted.get(factor) == ()}
    fixed = carrier_hz is not None or (given is not None and not given.carriers)
    samples = build(records, frame, off, notices, fixed_carrier=fixed)
    if given is not None:
        notices += missing_factors(tables[0], given, samples.frame)
    if samples.frame.estimated:
        notices.append(
            "No station positions were given, so angle, distance and Doppler are measured from a reference "
            "point estimated for each station, the median position of its rows; --stations gives true ones."
        )
    return make_log(records, samples, notices)


def read_query(
    source: Source, frame: Frame, *, columns: Columns | None = None, options: ReadOptions | None = None
) -> Query:
    """Read contexts with no rewards in the ``frame`` of a log. Stations new to it are numbered after its own.

    ``columns`` may be the log's: names that the query lacks are passed over.
    """
    wanted, options = frame.columns | requested(columns), options or ReadOptions()
    options = replace(options, raw_fixes=options.raw_fixes or frame.raw_fixes)
    written = read_table(source, options, names=(*sum(wanted.values(), ()), *frame.id_columns))
    off = set(FACTORS) - frame.factors
    table = with_points(written, frame)
    wanted = present(table, wanted) | dict.fromkeys(("rate", "propensity", "service", *off), ())
    table = without_marks(table, frame.missing, wanted)
    roles = assign(table, wanted)
    table = without_named_marks(table, roles, frame.missing, strict=False)
    asked = replace(frame, columns=wanted)
    ((fields, ids),) = with_ids(
        with_mast_roles([(table, roles)], asked, listed=False), asked, placed=bool(frame.points)
    )
    # Time and vehicle serve only to follow the track.
    timed = "doppler" not in (*fields.roles, *off) and not set(MOVING) <= set(fields.roles)
    records = read_records(fields, ids, asked, placed=bool(frame.points), timed=timed)
    asked = with_own_masts(asked, [records])
    samples = build([records], asked, off, table.notices, fixed_carrier=not frame.carriers)
    table.notices.extend(missing_factors(table, frame, samples.frame))
    if new := samples.frame.station_names[len(frame.station_names) :]:
        guessed = " Each is measured from the median of its rows here." * frame.estimated
        table.notices.append(f"{len(new)} of the stations, such as {new[0]!r}, are not in the log.{guessed}")
    unused = {*OPTIONAL, *(() if timed else ("time", "vehicle"))} - samples.used
    return Query(
        contexts=samples.contexts,
        lines=table.lines[fields.usable],
        frame=with_sites(replace(samples.frame, columns=frame.columns), [records]),
        mapping={role: names for role, names in fields.roles.items() if role not in unused},
        notices=tuple(table.notices),
        dropped=fields.dropped,
        cells=written.cells,
        usable=fields.usable,
        tables=(fields,),
    )


def _texts(values: str | float | Sequence[str | float]) -> tuple[str, ...]:
    return tuple(map(str, [values] if isinstance(values, str | int | float) else values or ()))


def _with_carrier(frame: Frame | None, carrier_hz: float | None) -> Frame:
    if frame is None:
        return Frame() if carrier_hz is None else Frame(carrier_hz=float(carrier_hz))
    if carrier_hz is not None and (frame.carriers or carrier_hz != frame.carrier_hz):
        used = "the log's own carriers" if frame.carriers else f"a carrier of {frame.carrier_hz / 1e9:g} GHz"
        raise InputError(f"the fit used {used}; leave out --carrier-ghz")
    return frame
