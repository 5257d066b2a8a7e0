"""The plans for a log's tables, or for a query's."""

import contextlib
from collections.abc import Collection
from dataclasses import replace

from mmkernel.errors import InputError
from mmkernel.logs.cells.lookup import locate
from mmkernel.logs.cells.table import Table
from mmkernel.logs.contexts.stations import StationTable
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import IdColumns, Scheme
from mmkernel.logs.names import alias, key, split_unit
from mmkernel.logs.plan.columns import assign, narrow
from mmkernel.logs.plan.holds import with_holds, with_latest_ids
from mmkernel.logs.plan.identity import choose_schemes, find_id_columns
from mmkernel.logs.plan.joining import Fixes, read_fixes
from mmkernel.logs.plan.masts import told_apart, with_mast_roles
from mmkernel.logs.plan.prepare import prepared, with_either, without_marks, without_named_marks
from mmkernel.logs.plan.record import Plan
from mmkernel.logs.plan.serving import either_of
from mmkernel.logs.plan.units import settle_angle_unit, timed_fields
from mmkernel.logs.request import Request
from mmkernel.logs.roles import MAST_ROLES, MOVING, Roles, in_order
from mmkernel.logs.vocabulary import ALIASES


def plan_log(tables: list[Table], request: Request, sites: StationTable | None) -> list[Plan]:
    """A plan for each table. Their stations are named alike, and their reports hold for equally long."""
    frame = request.frame
    known = {*frame.station_names, *(() if sites is None else sites.names)}
    track = read_fixes(request.tracks, request.rules) if request.tracks else None
    files = _prepared_alike(tables, request, known, track)
    _check_rewards(files)
    files = with_mast_roles(files, frame, listed=sites is not None)

    own = files[0][1].keys() & MAST_ROLES
    placed = bool(frame.points or own) or sites is not None
    geographic = sites.geographic if sites is not None else frame.geographic or "mast_lat" in own
    frame, units = replace(frame, geographic=geographic), dict(frame.units)
    plans = [_plan(table, roles, frame, units, placed=placed) for table, roles in files]
    return with_holds(_with_stations(plans, frame))


def plan_query(table: Table, request: Request) -> Plan:
    """The plan for a table of places, which has no rewards and no factor that its frame lacks."""
    frame, wanted = request.frame, dict(request.frame.columns)
    table = without_marks(table, frame.missing, wanted)
    roles = assign(table, wanted)
    table = without_named_marks(table, roles, frame.missing, strict=False)
    if "station" not in roles and (either := either_of(table, frame.id_columns)):
        table, roles = with_either(table, roles, either, frame)
    ((table, roles),) = with_mast_roles([(table, roles)], frame, listed=False)
    plan = _plan(table, roles, frame, dict(frame.units), placed=bool(frame.points))
    return with_holds(_with_stations([plan], frame))[0]


def _prepared_alike(
    tables: list[Table], request: Request, stations: Collection[str], track: Fixes | None
) -> list[tuple[Table, Roles]]:
    """All keep to the first one's reward. If any has cells of two technologies, all name their cells so."""
    first = prepared(tables[0], request, stations, track, request.frame.reward_column)
    (reward,) = first[1]["rate"]
    files = [first, *(prepared(table, request, stations, track, reward) for table in tables[1:])]
    schemes = [roles.get("station", ()) for _, roles in files]
    either = next((own for table, own in zip(tables, schemes, strict=True) if either_of(table, own)), None)
    if either is None:
        return files
    alike = replace(request, frame=replace(request.frame, id_columns=either))
    return [
        file if own == either else prepared(table, alike, stations, track, reward)
        for table, file, own in zip(tables, files, schemes, strict=True)
    ]


def _plan(table: Table, found: Roles, frame: Frame, units: dict[str, str], *, placed: bool) -> Plan:
    """All but the station and the holds."""
    ids = find_id_columns(table, found, named=frame.columns)
    roles = narrow(found, frame.columns, frame, placed=placed)
    roles.pop("technology", None)
    stops = roles.pop("stops", ())
    # In a query, time and vehicle serve only to follow the track.
    derived = "doppler" not in (*roles, *frame.columns) and not set(MOVING) <= set(roles)
    timed = "rate" in roles or derived
    fields = FieldReader(table, roles, units)
    with contextlib.nullcontext() if timed else contextlib.suppress(InputError):
        fields = timed_fields(table, roles, units)
    if "angle" in roles:
        angles = fields.as_written("angle")
        settle_angle_unit(fields, "angle", angles[fields.usable & fields.rewarded()])
    if "carrier" in roles and table.options.guess and not fields.unit("carrier"):
        fields.guessed["carrier"] = "by-size"
    return Plan(table, roles, ids, units, fields.guessed, stops=stops, timed=timed)


def _with_stations(plans: list[Plan], frame: Frame) -> list[Plan]:
    """The plans with the columns that name their stations."""
    if plans[0].table.options.guess:
        settled = all("station" in plan.roles and not plan.table.wide for plan in plans)
        if settled or ("station" in frame.columns and not any(plan.table.wide for plan in plans)):
            return plans
        schemes = _guessed_schemes(plans, frame)
    else:
        schemes = [plan.roles.get("station") or locate(plan.table, frame.id_columns) or () for plan in plans]
    if any(schemes) and not all(schemes):
        raise InputError(
            f"{plans[schemes.index(())].table.name} has no station column, though other files have; "
            "add one, or pass --column station=file"
        )
    return [
        replace(plan, roles=in_order(plan.roles | {"station": scheme}))
        for plan, scheme in zip(plans, schemes, strict=True)
    ]


def _guessed_schemes(plans: list[Plan], frame: Frame) -> list[Scheme]:
    files = [(plan.fields(), with_latest_ids(plan)) for plan in plans]
    counted = [fields.rewarded() for fields, _ in files]
    schemes = choose_schemes([ids for _, ids in files], counted, frame.id_columns, frame.station_names)
    if frame.station_names:
        return schemes
    apart = [
        told_apart(*file, scheme, rows) for file, scheme, rows in zip(files, schemes, counted, strict=True)
    ]
    return _alike(apart, files)


def _alike(schemes: list[Scheme], files: list[tuple[FieldReader, IdColumns]]) -> list[Scheme]:
    """If one file needs its masts to tell stations apart, all that have those columns name them so."""
    longest = max(schemes, key=len)
    by_mast = any(fields.roles.get(role, ("",))[0] in longest for fields, _ in files for role in MAST_ROLES)
    return [
        longest if by_mast and locate(fields.table, longest) else own
        for (fields, _), own in zip(files, schemes, strict=True)
    ]


def _check_rewards(files: list[tuple[Table, Roles]]) -> None:
    """Refuse files whose rewards are different quantities, or in different units."""
    rewards = [(table.name, roles["rate"][0]) for table, roles in files if not table.wide]
    for name, column in rewards[1:]:
        pair = rewards[0][1], column
        kinds = {(alias(own, ALIASES["rate"]) or key(own)).removeprefix("ss") for own in pair}
        if len(kinds) > 1 or len({split_unit(own)[1] for own in pair} - {None}) > 1:
            raise InputError(
                f"the reward is {pair[0]!r} in {rewards[0][0]} but {column!r} in {name}; pass --column "
                "rate=NAME for one that both have, or give the two one name if they measure the same"
            )
