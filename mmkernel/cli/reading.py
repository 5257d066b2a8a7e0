"""The options with which fit, predict and replay read a log, and the account they print of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mmkernel.errors import InputError

if TYPE_CHECKING:
    from mmkernel.logs.log import Log, Query, Reading


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the log")


Stations = Annotated[Path | None, _option("--stations", "FILE", "Station ids with lat, lon or x, y.")]
Columns = Annotated[
    list[str] | None,
    _option(
        "--column",
        "ROLE=NAME",
        "The column for a role: time, vehicle, station, angle, distance, doppler, count, rate, x, y, lat, "
        "lon, speed, heading or propensity. A+B joins columns; no name switches the role off. Repeatable.",
    ),
]
Units = Annotated[
    list[str] | None, _option("--unit", "ROLE=UNIT", "Such as angle=deg, speed=km/h or time=ms. Repeatable.")
]
Carrier = Annotated[
    float | None, _option("--carrier-ghz", "GHZ", "Carrier for Doppler derived from motion; 28 if not given.")
]
Encoding = Annotated[str | None, _option("--encoding", "CODEC", "Code page of a file that is not UTF-8.")]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: a point or a comma.")]
DateOrder = Annotated[str | None, _option("--date-order", "ORDER", "dmy, mdy or ymd, for 01/02/24.")]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The worksheet of an xlsx log.")]


@dataclass(frozen=True)
class Reader:
    """Reads files as the options say, and reports on standard error what it made of them."""

    stations: Path | None = None
    column: list[str] | None = None
    unit: list[str] | None = None
    carrier_ghz: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def log(self, path: Path, frame: dict[str, Any] | None = None) -> "Log":
        """Read a log, in the stored ``frame`` of a parameter file if there is one."""
        from mmkernel.logs import Frame, read_log

        log = read_log(
            path,
            stations=self.stations,
            carrier_hz=None if self.carrier_ghz is None else self.carrier_ghz * 1e9,
            frame=Frame.from_dict(frame) if frame else None,
            **self._shared(self.sheet),
        )
        _report(path, log)
        return log

    def query(self, path: Path, log: "Log") -> "Query":
        """Read a query in the frame of ``log``."""
        from mmkernel.logs import read_query

        query = read_query(path, log.frame, **self._shared(sheet=None))
        _report(path, query)
        return query

    def _shared(self, sheet: str | None) -> dict[str, Any]:
        from mmkernel.logs import ReadOptions

        units = {role: values[-1] for role, values in pairs(self.unit, "--unit", "ROLE=UNIT").items()}
        return {
            "columns": pairs(self.column, "--column", "ROLE=NAME"),
            "options": ReadOptions(self.encoding, self.decimal, self.date_order, sheet, units),
        }


def pairs(items: list[str] | None, flag: str, form: str) -> dict[str, list[str]]:
    """The values given for each key of a repeated ``KEY=VALUE`` option."""
    found: dict[str, list[str]] = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{flag} takes {form}, got {item!r}")
        found.setdefault(name.strip(), []).append(value.strip())
    return found


def say(line: str) -> None:
    """Print one line to standard error, with no markup."""
    typer.echo(printable(line), err=True)


def printable(text: str) -> str:
    """Text from a user's file without its control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _report(path: Path, reading: "Reading") -> None:
    from mmkernel.logs.fields import spell_lines

    rows, count = len(reading.contexts), reading.describe()["stations"]
    stations = f"{count} station{'s' * (count > 1)}"
    say(f"{path}: {rows:,} rows used, {reading.rows_dropped:,} dropped, {stations}")
    say("Columns: " + ", ".join(f"{role}={'+'.join(names)}" for role, names in reading.mapping.items()))
    for reason, lines in reading.dropped.items():
        say(f"Dropped {len(lines):,}: {reason} ({spell_lines(lines)})")
    for notice in reading.notices:
        say(f"Note: {notice}")
