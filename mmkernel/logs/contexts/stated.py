"""The arguments that read a log in the same way, with nothing guessed."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from mmkernel.context import FACTORS
from mmkernel.logs.cells.table import Table
from mmkernel.logs.contexts.build import UsableRows
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.options import REPAIRS, ReadOptions, Rules
from mmkernel.logs.plan.joining import FROM_TRACK
from mmkernel.logs.request import Request
from mmkernel.logs.roles import MOVING, Roles, role_named


def stated_arguments(
    files: list[Measurements], samples: UsableRows, request: Request
) -> dict[str, Any] | None:
    """Keywords for :func:`read_log`; ``None`` if the files' columns or units differ."""
    tables = [own.fields.table for own in files]
    made = {name for table in tables for name in table.repairs}
    repairs = {name: True for name in REPAIRS if name in made and request.rules.allows(name)}
    columns = [_columns(own, samples, request, repairs) for own in files]
    options = _options(files, request.rules, columns[0], repairs)
    selections = [_selection(table, request) for table in tables]
    if (
        options is None
        or any(own != columns[0] for own in columns)
        or any(own != selections[0] for own in selections)
    ):
        return None
    given = {
        "stations": request.stations,
        "track": request.tracks or None,
        "carrier_hz": request.carrier_hz,
        "frame": request.earlier,
    }
    given = {name: value for name, value in given.items() if value is not None}
    return {"guess": False, "columns": columns[0], "options": options} | selections[0] | given


def _selection(table: Table, request: Request) -> dict[str, Any]:
    """The condition, the marks and the wide columns, where there are any."""
    found = {
        "where": "".join(table.restated.get(request.frame.where, ())),
        "missing": tuple(own for mark in request.marks for own in table.restated.get(mark, (mark,))),
        "wide": request.patterns or table.wide,
    }
    return {name: value for name, value in found.items() if value}


def _options(
    files: list[Measurements], rules: Rules, columns: Roles, repairs: dict[str, bool]
) -> ReadOptions | None:
    """The user's options, with all that was guessed beside them; ``None`` if the files disagree."""
    read = {*columns, "rate", "angle", "position"}  # a wide table's rewards and angles have no one column
    units = _agreed(
        {role: unit for role, unit in own.fields.guessed.items() if role in read} for own in files
    )
    assumed = _agreed(own.fields.table.assumed for own in files)
    if units is None or assumed is None:
        return None
    units = {role_named(role): unit for role, unit in rules.units.items()} | units
    held = read | {"speed"} if "stops" in columns else read
    hold_s = {role: seconds for own in files for role, seconds in own.plan.hold_s.items() if role in held}
    given: dict[str, Any] = {own.name: getattr(rules, own.name) for own in dataclasses.fields(ReadOptions)}
    given.update(assumed, units=units, hold_s=hold_s, repairs=repairs)
    return ReadOptions(**given)


def _agreed(files: Iterable[Mapping[str, str]]) -> dict[str, str] | None:
    """What any of the files has; ``None`` if two of them disagree."""
    found: dict[str, str] = {}
    for own in files:
        if any(found.setdefault(name, value) != value for name, value in own.items()):
            return None
    return found


def _columns(own: Measurements, samples: UsableRows, request: Request, repairs: Collection[str]) -> Roles:
    """The columns that had a part, but for those that --wide and --track bring with them."""
    table, ids, roles = own.fields.table, own.id_columns, dict(own.fields.roles)
    station = roles.get("station", ())
    stops = own.plan.stops
    for role in set(MOVING) - (own.motion.used if own.fields.usable.any() else samples.used):
        unused = roles.pop(role, ())
        stops = stops or (unused if role == "speed" else ())
    if stops and "held-fixes" in repairs:
        roles["stops"] = stops
    if not ("carrier" in samples.used or set(ids.carrier) & set(station) or request.stations is not None):
        roles.pop("carrier", None)
    if ids.technology and (ids.spells_technology or ids.technology[0] not in station):
        roles["technology"] = ids.technology
    brought = {
        *table.stacked,
        *(name for name in table.cells if request.tracks and name.endswith(FROM_TRACK)),
    }
    roles = {role: names for role, names in roles.items() if len(names) > 1 or names[0] not in brought}
    return roles | {factor: () for factor in FACTORS if request.frame.columns.get(factor) == ()}
