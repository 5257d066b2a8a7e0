"""Dates, clock times and counters to seconds."""

import contextlib
import re
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mmkernel.basics import Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.cells.values import filled_sample, missing, numbers, texts
from mmkernel.logs.vocabulary import UNITS, ZONES

DAY_S = 86400.0
_EPOCH = date(1970, 1, 1)
SERIAL_1970 = 25569
"""A spreadsheet's number for the first day of 1970."""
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
_PADDINGS = {
    r"(^|[ T_,])(\d\d?):(\d)(\D|$)": r"\1\2:0\3\4",
    r"(^|[ T_,])(\d\d?:\d\d):(\d)(\D|$)": r"\1\2:0\3\4",
}
_SPELLED = r"\d[-/:_]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d"
_TICKS = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_HOUR_S = 3600.0
_ISO = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\dZ?"
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)[T_ ]?(\d\d)(\d\d)(\d\d)[._]?(\d{0,6})(Z?)$"
_WITH_UNIT = r"^\+?(-?[\d.]+(?:e[-+]?\d+)?) ?(s|ms|us|ns)$"  # as ns-3 prints a Time


class TimeColumn(NamedTuple):
    """A column of times. Each cell is in one of the two arrays, or is NaN in both."""

    spelled_s: Floats
    """Dates and clocks, which say their own unit."""
    counts: Floats
    """Bare numbers, which do not."""


def seconds(table: Table, columns: tuple[str, ...], unit: str | None) -> Floats:
    """One column, or a date and a clock column, in seconds; NaN where unreadable.

    ``unit`` is that of bare numbers. Dates count from 1970, and are taken as UTC unless they carry an offset.
    """
    table.read_as[columns[0]] = "date or clock"
    if unit == "mmss":
        return _unwrapped(_from_text(table, columns[0], "0:" + texts(table.cells[columns[0]])), _HOUR_S)
    spelled_s, counts = read_clock(table, columns)
    if np.isnan(counts).all():
        return spelled_s.copy()
    most, rest = spelled_s.copy(), from_counts(counts, unit or "s")
    if np.isfinite(counts).sum() >= np.isfinite(spelled_s).sum():
        table.read_as[columns[0]] = unit or "s"
        most, rest = rest, most
    return most if table.options.raw_rows else _merged(most, rest)


def read_clock(table: Table, columns: tuple[str, ...]) -> TimeColumn:
    """Read each cell as it is spelled: a spreadsheet leaves some as text, and makes numbers of others."""
    return table.remembered(("clock", *columns), lambda: _read_clock(table, columns))


def _read_clock(table: Table, columns: tuple[str, ...]) -> TimeColumn:
    column, nothing = columns[0], np.full(len(table.lines), np.nan)
    cells = table.cells[column]
    if len(columns) > 1:
        day = texts(cells).str.replace(r"[ T]00:00:00$", "", regex=True)
        return TimeColumn(_from_text(table, column, day + " " + texts(table.cells[columns[1]])), nothing)
    if cells.dtype.kind in "mM":
        span = cells if cells.dtype.kind == "m" else _since_1970(cells)
        return TimeColumn(span.dt.total_seconds().to_numpy(np.float64, na_value=np.nan), nothing)
    if (spelled_s := _from_iso(cells)) is not None:
        return TimeColumn(spelled_s, nothing)
    sample = filled_sample(cells, 1000)
    if sample.str.fullmatch(_COMPACT).sum() > len(sample) / 2:
        spelled = texts(cells).str.replace(_COMPACT, r"\1-\2-\3 \4:\5:\6.\7", regex=True)
        return TimeColumn(_from_text(table, column, spelled.str.removesuffix(".")), nothing)
    if sample.str.fullmatch(_WITH_UNIT).sum() > len(sample) / 2:
        parts = texts(cells).str.extract(_WITH_UNIT)
        sizes = pd.to_numeric(parts[0], errors="coerce").to_numpy(float, na_value=np.nan)
        return TimeColumn(sizes * parts[1].map(UNITS["time"]).to_numpy(float, na_value=np.nan), nothing)
    if sample.str.contains(_SPELLED).sum() > len(sample) / 2:
        spelled_s = _from_text(table, column, texts(cells))
        unread = np.isnan(spelled_s)
        if missing(cells[unread]).all():
            return TimeColumn(spelled_s, nothing)
        return TimeColumn(spelled_s, np.where(unread, numbers(table, column), np.nan))
    counts = numbers(table, column)
    if np.isnan(counts).any() and texts(cells[np.isnan(counts)]).str.contains(_SPELLED).any():
        return TimeColumn(_from_text(table, column, texts(cells).where(np.isnan(counts), "")), counts)
    return TimeColumn(nothing, counts)


def _from_iso(cells: pd.Series) -> Floats | None:
    """A short way for the commonest spelling, if every cell has it."""
    if cells.dtype.kind == "O" and re.fullmatch(_ISO, str(cells.iloc[0])):
        with contextlib.suppress(pa.ArrowInvalid):
            if (text := texts(cells)).str.fullmatch(_ISO).all():
                return np.asarray(pa.array(text.str.removesuffix("Z")).cast(pa.timestamp("s"))).astype(float)
    return None


def from_counts(counts: Floats, unit: str) -> Floats:
    """Numbers in one of the units of time, as seconds."""
    if unit == "serial":
        return np.round((counts - SERIAL_1970) * DAY_S, 3)
    if unit == "clockdays":
        clock = counts * DAY_S
        clock = np.rint(clock) if are_whole(clock[np.isfinite(clock)], 0.05) else np.round(clock, 3)
        return _unwrapped(clock, DAY_S) if np.nanmax(counts) <= 1 else clock
    if unit == "clockhours":
        return np.rint(counts * _HOUR_S)
    if unit == "hhmmss":
        return _unwrapped(from_hhmmss(counts), DAY_S)
    return counts / _TICKS[unit] if unit in _TICKS else counts * UNITS["time"][unit]


def _merged(most: Floats, rest: Floats) -> Floats:
    """The times in a column's usual spelling, with those in the other that fall in or near their span."""
    if np.isnan(rest).all():
        return most
    first, last = np.nanmin(most), np.nanmax(most)
    if last < 2 * DAY_S:  # a clock with no date, which may have passed midnight
        rest = rest + DAY_S * np.clip(np.rint(((first + last) / 2 - rest) / DAY_S), -1, 1)
    reach = max(2 * (last - first), _HOUR_S)
    return np.where((rest >= first - reach) & (rest <= last + reach), rest, most)


def spell_time(moment: float) -> str:
    """A date and a clock, or plain seconds if they are too few or too many to be a date."""
    if not 1e8 < moment < 1e10:
        return f"{moment:,.10g} s"
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%d %H:%M:%S")


def _since_1970(moments: pd.Series) -> pd.Series:
    return pd.to_datetime(moments, utc=True) - pd.Timestamp(0, tz="UTC")


def are_whole(ticks: Floats, within: float) -> bool:
    return bool(np.mean(np.abs(ticks - np.rint(ticks)) < within) > 0.95)


def from_hhmmss(clock: Floats) -> Floats:
    return clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100


def _from_text(table: Table, column: str, text: pd.Series) -> Floats:
    sample = filled_sample(text, 1000)
    for form, plain in _RESPELLINGS.items():
        if any(re.search(form, moment) for moment in sample):
            text = text.str.replace(form, plain, regex=True)
    codes, distinct = pd.factorize(text)
    whole = pd.Series(distinct, dtype=TEXT)
    parts = pc.extract_regex(pa.array(whole), _MOMENT)
    if parts.null_count and not table.options.raw_rows:  # a clock such as 10:9:5 does not match as it stands
        for form, padded in _PADDINGS.items():
            whole = whole.str.replace(form, padded, regex=True)
        parts = pc.extract_regex(pa.array(whole), _MOMENT)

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
    table.assumed["date_order"] = orders[0]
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
