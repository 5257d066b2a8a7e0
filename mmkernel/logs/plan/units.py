"""The units of times and angles, where nothing states them."""

import re

import numpy as np

from mmkernel.basics import Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import Table, spell_rows
from mmkernel.logs.cells.times import DAY_S, SERIAL_1970, are_whole, from_counts, from_hhmmss, read_clock
from mmkernel.logs.cells.values import sample_of
from mmkernel.logs.evidence import nearly_all, odd_ones, several, without_odd_ends
from mmkernel.logs.measurements.fields import TURN, FieldReader
from mmkernel.logs.names import key
from mmkernel.logs.roles import Roles

_SERIAL_2100 = 73051
_MINUTES = r"[0-5]\d:[0-5]\d\.\d"  # what a spreadsheet leaves of a clock with fractions of a second
_UNIX_TIMES = {"ns": 1e17, "us": 1e14, "ms": 1e11}
"""The least that a recent Unix time comes to in each unit."""
_CLOCKS = {
    "serial": "spreadsheet dates",
    "clock-hours": "hours",
    "clock-days": "fractions of days",
    "hhmmss": "a clock, hhmmss",
    "mmss": "minutes and seconds, with the hours cut off",
}


def timed_fields(table: Table, roles: Roles, units: dict[str, str] | None = None) -> FieldReader:
    """A reader for a table, with the unit of its times guessed if that is allowed and needed."""
    fields = FieldReader(table, roles, units)
    if "time" not in roles or fields.unit("time") or not table.options.guess:
        return fields
    if unit := time_unit(table, roles["time"]):
        fields.guessed["time"] = unit
    if unit in _CLOCKS:
        counted = np.isfinite(read_clock(table, roles["time"]).counts).sum() or len(table.lines)
        table.notices.append(
            f"{roles['time'][0]!r} was read as {_CLOCKS[unit]}, on {spell_rows(counted)}; "
            "--unit time=UNIT says otherwise."
        )
    return fields


def time_unit(table: Table, columns: tuple[str, ...]) -> str:
    """The unit of the bare numbers in a column of times, as an option; empty if there are none."""
    sample = sample_of(table, columns[0])
    if len(columns) == 1 and nearly_all([re.fullmatch(_MINUTES, text) is not None for text in sample]):
        return "mmss"
    spelled_s, counts = (own[np.isfinite(own)] for own in read_clock(table, columns))
    if not len(counts):
        return ""
    if len(spelled_s) > odd_ones(len(counts)) and not table.options.raw_rows:
        return _agreeing(counts, spelled_s)
    distinct = np.unique(counts)
    typical, usual = np.median(distinct), without_odd_ends(distinct)
    if SERIAL_1970 < typical < _SERIAL_2100 and len(distinct) > 1 and np.median(np.diff(distinct)) < 0.005:
        return "serial"
    if _is_in_days(usual):
        in_hours = usual[0] > 1 and usual[-1] <= 24 and are_whole(usual * 3600, 0.002)
        return "clock-hours" if in_hours else "clock-days"
    if _is_hhmmss(distinct):
        return "hhmmss"
    return next((unit for unit, least in _UNIX_TIMES.items() if typical > least), "s")


def _agreeing(counts: Floats, spelled_s: Floats) -> str:
    """The unit in which a column's numbers tick as its spelled times do, and lie nearest to them."""

    def step_s(time: Floats) -> float:
        steps = np.diff(np.unique(time))
        return float(np.median(steps)) if len(steps) else np.nan

    def misfit(unit: str) -> tuple[float, float]:
        counted_s = from_counts(counts, key(unit))
        thousandfolds = np.rint(np.log10(step_s(counted_s) / step_s(spelled_s)) / 3)
        return abs(np.nan_to_num(thousandfolds)), abs(np.median(counted_s) - np.median(spelled_s))

    return min(("clock-days", "serial", "s", *_UNIX_TIMES), key=misfit)


def _is_in_days(distinct: Floats) -> bool:
    """Whether numbers are whole seconds as parts of a day, which is how a spreadsheet keeps a clock."""
    if len(distinct) < 4 or not 0.9 <= np.median(np.diff(distinct)) * DAY_S <= 120 or distinct[-1] > 3e6:
        return False
    slots = are_whole(distinct * 8000, 1e-3)  # NR's are 1/8000 s
    return are_whole(distinct * DAY_S, 0.05) and not slots


def _is_hhmmss(distinct: Floats) -> bool:
    """Whether numbers skip from 59 to 100, as the clock of NMEA sentences does, and a counter does not."""
    valid = (distinct >= 100) & (distinct < 240_000) & (distinct % 100 < 60) & (distinct // 100 % 100 < 60)
    if not nearly_all(valid):
        return False
    steps, turns = np.diff(from_hhmmss(distinct[valid])), np.diff(distinct[valid] // 100) > 0
    if not turns.any() or turns.mean() >= 0.2:
        return False
    return bool(np.quantile(steps[turns], 0.5, method="lower") <= 2 * np.median(steps))


def settle_angle_unit(fields: FieldReader, role: str, angles: Floats) -> str:
    """The unit of an angle or a heading: the stated one, an earlier file's, or what ``angles`` show."""
    (column,) = fields.roles[role]
    if fields.units.get(column, "").startswith("rad") and several(np.abs(angles) > TURN):
        del fields.units[column]  # an earlier file was in radians, and this one is not
    unit = fields.units[column] = fields.unit(role) or _angle_unit(fields.table, role, column, angles)
    if not fields.stated_unit(role):
        fields.guessed[role] = spell_heading(unit)
    return unit


def spell_heading(unit: str) -> str:
    """``"degfromeastcw"`` gives ``"deg-from-east-cw"``."""
    return re.sub(r"from(north|east|south)", r"-from-\1-", unit).rstrip("-")


def _angle_unit(table: Table, role: str, column: str, angles: Floats) -> str:
    beyond = np.abs(angles) > TURN
    if not angles.any():
        return "rad"
    if several(beyond) and table.options.guess:
        table.notices.append(
            f"{column!r} goes beyond 2π on {spell_rows(beyond.sum())}, so it was read as degrees; "
            f"--unit {role}=UNIT says otherwise."
        )
        return "deg"
    # Radians are the stated unit of the column "angle" alone, and are hardly ever whole numbers.
    if key(column) == "angle" and not beyond.any() and several(angles != np.rint(angles)):
        if np.ptp(angles) > 0:
            table.notices.append(f"{column!r} was read as radians; if not, pass --unit angle=deg.")
        return "rad"
    raise InputError(
        f"{table.name}: {column!r} runs from {angles.min():g} to {angles.max():g}, which could be "
        f"degrees or radians; pass --unit {role}=deg or --unit {role}=rad"
    )
