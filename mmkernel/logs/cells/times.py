"""Dates, clock times and counters to seconds."""

import contextlib
import re
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mmkernel.arrays import Floats, Ints
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.cells.values import filled_sample, numbers, texts
from mmkernel.logs.vocabulary import UNITS, ZONES

DAY_S = 86400.0
_EPOCH = date(1970, 1, 1)
_SERIAL_1970, _SERIAL_2100 = 25569, 73051
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MOMENT = (
    r"(?i)^(?:(?P<day>.+?)[ T_,]+)??(?P<hour>[01]?\d|2[0-3])[:.-](?P<minute>[0-5]\d)"
    r"(?:[:.-](?P<second>[0-6]\d)(?:[.,:](?P<fraction>\d+))?)? ?(?P<half>[AP]M)? ?(?P<zone>Z|[A-Z]{3,4})? ?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?: [A-Z]{3,4}| ?\(.*\)|\[.*\])?$"
)
_RESPELLINGS = {
    "[\u00a0\u202f]": " ",
    r"(?i)([ap])\. ?m\.": r"\1m",
    r"^([A-Za-z].*) (\d\d:\d\d:\d\d(?: [A-Z]{3,4})?(?: ?[-+][\d:]+)?) (\d{4})$": r"\1 \3 \2",  # C and Java
    r"^(\d{4}[-_.]\d\d[-_.]\d\d)[-_.:](\d\d)[-_.:](\d\d)[-_.:](\d\d)[-_](\d{3,})$": r"\1 \2:\3:\4.\5",
    r"^(\d{4}[-_.]\d\d[-_.]\d\d)[-_.:](\d\d)[-_.:](\d\d)[-_.:](\d\d)": r"\1 \2:\3:\4",
}
_ISO = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\dZ?"
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)[T_ ]?(\d\d)(\d\d)(\d\d)[._]?(\d{0,6})(Z?)$"
_WITH_UNIT = r"^\+?([\d.]+(?:e[-+]?\d+)?) ?(s|ms|us|ns)$"  # as ns-3 prints a Time
_MINUTES = r"[0-5]\d:[0-5]\d\.\d"  # what a spreadsheet leaves of a clock with fractions of a second
_GPS_ERA_S = 1024 * 7 * DAY_S  # after which a GPS receiver's count of weeks starts again


def seconds(table: Table, columns: tuple[str, ...], unit: str | None) -> Floats:
    """One column, or a date and a clock column, in seconds; NaN where unreadable.

    Dates count from 1970, and are taken as UTC unless they carry an offset.
    """
    cells = table.cells[columns[0]]
    table.read_as[columns[0]] = "date or clock"
    if len(columns) > 1:
        day = texts(cells).str.replace(r"[ T]00:00:00$", "", regex=True)
        return _from_text(table, columns[0], day + " " + texts(table.cells[columns[1]]))
    if cells.dtype.kind in "mM":
        span = cells if cells.dtype.kind == "m" else _since_1970(cells)
        return span.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
    if cells.dtype.kind == "O" and re.fullmatch(_ISO, str(cells.iloc[0])):
        with contextlib.suppress(pa.ArrowInvalid):  # the commonest spelling has a short way
            if (text := texts(cells)).str.fullmatch(_ISO).all():
                return np.asarray(pa.array(text.str.removesuffix("Z")).cast(pa.timestamp("s"))).astype(float)
    sample = filled_sample(cells, 1000)
    if sample.str.fullmatch(_COMPACT).any():
        spelled = texts(cells).str.replace(_COMPACT, r"\1-\2-\3 \4:\5:\6.\7", regex=True)
        return _from_text(table, columns[0], spelled.str.removesuffix("."))
    if sample.str.fullmatch(_WITH_UNIT).sum() > len(sample) / 2:
        parts = texts(cells).str.extract(_WITH_UNIT)
        counts = pd.to_numeric(parts[0], errors="coerce").to_numpy(float, na_value=np.nan)
        return counts * parts[1].map(UNITS["time"]).to_numpy(float, na_value=np.nan)
    if len(sample) and sample.str.fullmatch(_MINUTES).all():
        table.notices.append(f"{columns[0]!r} was read as minutes and seconds, with the hours cut off.")
        return _unwrapped(_from_text(table, columns[0], "0:" + texts(cells)), 3600.0)
    if sample.str.contains(r"\d[-/:_]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d").sum() > len(sample) / 2:
        return _from_text(table, columns[0], texts(cells))
    return _from_numbers(table, columns[0], numbers(table, columns[0]), unit)


def mend_jumps(time: Floats, source: Ints, lines: Ints, notices: list[str]) -> Floats:
    """Undo a GPS week rollover, and point out other jumps in a clock that otherwise runs forwards.

    ``source`` numbers each row's vehicle and station: a log may list one after another from the start.
    """
    steps = np.diff(time)
    eras = np.rint(steps / _GPS_ERA_S)
    eras[~(np.abs(steps - eras * _GPS_ERA_S) < DAY_S)] = 0
    if eras.any() and np.nanmin(time) > 0:
        era = np.r_[0, np.cumsum(eras)]
        time = time + (era.max() - era) * _GPS_ERA_S
        notices.append(
            f"The clock jumps by 1,024 weeks at line {lines[1:][eras != 0][0]}, as at a GPS week rollover; "
            "the earlier dates were moved forward by that much."
        )
        steps = np.diff(time)
    if not (steps > 0).any():
        return time
    jumps = np.flatnonzero((steps < -max(5.0, 3 * np.median(steps[steps > 0]))) | (steps > 365 * DAY_S))
    if len(jumps) <= min(20, (steps > 0).sum() / 3):
        for at in jumps:
            if source[at + 1] in source[: at + 1]:
                way, size = "back" if steps[at] < 0 else "forward", abs(steps[at])
                span = f"{size / DAY_S:,.0f} days" if size > 2 * DAY_S else f"{size:,.0f} s"
                notices.append(
                    f"The clock jumps {way} by {span} at line {lines[at + 1]}, and rows are ordered by it. "
                    "If it was reset, leave rows out with --where; for several runs, name the vehicle column."
                )
                break
    return time


def spell_time(moment: float) -> str:
    """A date and a clock, or plain seconds if they are too few or too many to be a date."""
    if not 1e8 < moment < 1e10:
        return f"{moment:,.10g} s"
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%d %H:%M:%S")


def _since_1970(moments: pd.Series) -> pd.Series:
    return pd.to_datetime(moments, utc=True) - pd.Timestamp(0, tz="UTC")


def _from_numbers(table: Table, column: str, values: Floats, unit: str | None) -> Floats:
    distinct = np.unique(values[np.isfinite(values)])
    table.read_as[column] = unit or "s"
    if unit or not len(distinct):
        return values * UNITS["time"][unit or "s"]
    typical = np.median(distinct)
    if _SERIAL_1970 < typical < _SERIAL_2100 and len(distinct) > 1 and np.median(np.diff(distinct)) < 0.005:
        table.notices.append(f"{column!r} was read as spreadsheet dates; for seconds, pass --unit time=s.")
        table.read_as[column] = "days"
        return np.round((values - _SERIAL_1970) * DAY_S, 3)
    if (
        _is_in_days(distinct)
        and distinct[0] > 1
        and distinct[-1] <= 24
        and _are_whole(distinct * 3600, 0.002)
    ):
        table.notices.append(f"{column!r} was read as hours; for seconds, pass --unit time=s.")
        table.read_as[column] = "hours"
        return np.rint(values * 3600)
    if _is_in_days(distinct):
        table.notices.append(f"{column!r} was read as fractions of days; for seconds, pass --unit time=s.")
        table.read_as[column] = "days"
        clock = np.rint(values * DAY_S)
        return _unwrapped(clock, DAY_S) if distinct[-1] <= 1 else clock
    if _is_hhmmss(distinct):
        table.notices.append(f"{column!r} was read as a clock, hhmmss; for seconds, pass --unit time=s.")
        table.read_as[column] = "hhmmss"
        return _unwrapped(_from_hhmmss(values), DAY_S)
    for threshold, ticks, name in ((1e17, 1e9, "ns"), (1e14, 1e6, "µs"), (1e11, 1e3, "ms")):  # Unix time
        if typical > threshold:
            table.read_as[column] = name
            return values / ticks
    return values


def _is_in_days(distinct: Floats) -> bool:
    """Whether numbers are whole seconds as parts of a day, which is how a spreadsheet keeps a clock."""
    if len(distinct) < 4 or not 0.9 <= np.median(np.diff(distinct)) * DAY_S <= 120 or distinct[-1] > 3e6:
        return False
    slots = _are_whole(distinct * 8000, 1e-3)  # NR's are 1/8000 s
    return _are_whole(distinct * DAY_S, 0.05) and not slots


def _are_whole(ticks: Floats, within: float) -> bool:
    return bool(np.mean(np.abs(ticks - np.rint(ticks)) < within) > 0.95)


def _from_hhmmss(clock: Floats) -> Floats:
    return clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100


def _is_hhmmss(distinct: Floats) -> bool:
    """Whether numbers skip from 59 to 100, as the clock of NMEA sentences does, and a counter does not."""
    valid = 100 <= distinct[0] <= distinct[-1] < 240_000 and (distinct % 100 < 60).all()
    if not valid or (distinct // 100 % 100 >= 60).any():
        return False
    steps, turns = np.diff(_from_hhmmss(distinct)), np.diff(distinct // 100) > 0
    return bool(turns.any() and turns.mean() < 0.2 and np.median(steps[turns]) <= 2 * np.median(steps))


def _from_text(table: Table, column: str, text: pd.Series) -> Floats:
    sample = filled_sample(text, 1000)
    for form, plain in _RESPELLINGS.items():
        if any(re.search(form, moment) for moment in sample):
            text = text.str.replace(form, plain, regex=True)
    codes, distinct = pd.factorize(text)
    moments = pa.array(distinct, pa.large_string())
    parts = pc.extract_regex(moments, _MOMENT)

    def field(name: str) -> pd.Series:
        return pd.Series(pd.array(pc.struct_field(parts, name), TEXT)).fillna("")

    def number(name: str, prefix: str = "0") -> Floats:
        return np.asarray(pa.array(prefix + field(name)).cast(pa.float64()))

    half = field("half").str.upper().to_numpy(str)
    hour = np.where(half == "", number("hour"), number("hour") % 12 + 12 * (half == "PM"))
    zone = (60 * number("zone_hours") + number("zone_minutes")) * np.where(field("sign") == "-", -1, 1)
    name_codes, names = pd.factorize(field("zone").str.lower().where(field("sign") == "", ""))
    zone += np.array([60 * ZONES.get(name, 0) for name in names])[name_codes]
    if unknown := [name.upper() for name in names if name and name not in ZONES]:
        table.notices.append(
            f"The time zone {unknown[0]!r} in {column!r} is not known, and was taken as UTC."
        )
    clock = 60 * (60 * hour + number("minute") - zone) + number("second") + number("fraction", "0.")
    whole = pd.Series(distinct, dtype=TEXT)
    timed = (field("hour") != "") & ((field("day") != "") | whole.str.contains(":"))
    day_codes, days = pd.factorize(field("day").where(timed, whole))
    clock = np.where(timed, clock, 0.0)
    if (timed & (field("day") == "")).sum() > len(whole) / 2:
        return _unwrapped(np.where(timed, clock, np.nan)[codes], DAY_S)
    return (_days(table, column, list(days), day_codes[codes])[day_codes] * DAY_S + clock)[codes]


def _unwrapped(clock: Floats, period_s: float) -> Floats:
    """With no date, a clock that jumps by over half its period has come round, as at midnight."""
    known = np.isfinite(clock)
    clock[known] = np.unwrap(clock[known], period=period_s)
    return clock


def _days(table: Table, column: str, days: list[str], rows: np.ndarray) -> Floats:
    """Days since 1970, in the one order of day and month that reads the most of them."""
    orders = [table.options.date_order] if table.options.date_order else ["dmy", "mdy"]
    readings = [np.array([_day(text, order) for text in days]) for order in orders]
    counts = [np.isfinite(reading).sum() for reading in readings]
    best = readings[int(np.argmax(counts))]
    if len(orders) == 1 or counts[0] != counts[1] or np.array_equal(best, readings[1], equal_nan=True):
        return best
    unclear = int(np.argmax((readings[0] != readings[1]) & np.isfinite(best)))
    if "." in days[unclear]:  # only day-first countries write dots
        return best
    problem = (
        f"{table.name}, line {table.lines[np.argmax(rows == unclear)]}: the date {days[unclear]!r} in "
        f"{column!r} may have the day or the month first; pass --date-order dmy or mdy"
    )
    if counts[0] > 1:
        raise InputError(problem)
    table.notices.append(f"{problem}. The log covers one day, so no result depends on it.")
    return best


def _day(text: str, order: str) -> float:
    figures = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    named = [at for at, month in enumerate(_MONTHS, 1) if month in text.lower()]
    if named and len(figures) == 2:
        figures.insert(1, str(named[0]))
        order = "ymd" if order == "ymd" else "dmy"
    if len(figures) != 3 or max(map(len, figures)) > 4:
        return np.nan
    part = dict(zip("ymd" if len(figures[0]) == 4 else order, map(int, figures), strict=True))
    try:
        return (date(part["y"] + 2000 * (part["y"] < 100), part["m"], part["d"]) - _EPOCH).days
    except ValueError:
        return np.nan
