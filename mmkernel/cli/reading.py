"""The options with which commands read a log, and the account they print of it."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mmkernel.errors import InputError
from mmkernel.io import printable

if TYPE_CHECKING:
    from mmkernel.logs import Log, Query, Reading, ReadOptions


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the log")


Logs = Annotated[
    list[Path],
    typer.Argument(metavar="LOG", help="CSV, Parquet, xlsx, JSON or KML files, compressed or not."),
]
StationsFile = Annotated[Path | None, _option("--stations", "FILE", "Station ids with lat, lon or x, y.")]
Columns = Annotated[
    list[str] | None,
    _option(
        "--column",
        "ROLE=NAME",
        "The column for a role: time, vehicle, station, angle, distance, doppler, count, rate, x, y, lat, "
        "lon, speed, heading, carrier, technology, mast_lat, mast_lon, mast_x, mast_y, service, stops or "
        "propensity. A+B joins columns; no name switches the role off. In a file with no header, NAME is a "
        "number from 1. Repeatable.",
    ),
]
Units = Annotated[
    list[str] | None,
    _option(
        "--unit",
        "ROLE=UNIT",
        "Such as angle=deg, speed=km/h, time=ms, heading=rad-from-east, "
        "carrier=earfcn, rate=mW or lat=e7. Repeatable.",
    ),
]
Carrier = Annotated[
    float | None,
    _option("--carrier-ghz", "GHZ", "Carrier for Doppler derived from motion. Default: a column's, else 28."),
]
Encoding = Annotated[str | None, _option("--encoding", "CODEC", "Code page of a file that is not UTF-8.")]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark: a point or a comma.")]
DateOrder = Annotated[str | None, _option("--date-order", "ORDER", "dmy, mdy or ymd, for 01/02/24.")]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The worksheet of an xlsx log.")]
Where = Annotated[
    list[str] | None,
    _option(
        "--where",
        "EXPR",
        "Keep the rows that meet a condition, such as 'band == 78 and speed > 1'. Repeatable.",
    ),
]
Missing = Annotated[
    list[str] | None,
    _option(
        "--missing",
        "VALUE",
        "A mark for no value, in any column but the time; NAME=VALUE for one column or role. Repeatable.",
    ),
]
Wide = Annotated[
    list[str] | None,
    _option(
        "--wide",
        "PATTERN",
        "Columns that each hold one station's rewards, such as 'WAP*' or a,b,c. Repeatable.",
    ),
]
RawFixes = Annotated[bool, _option("--raw-fixes", "", "Keep held and stray fixes as they were logged.")]
TrackFiles = Annotated[
    list[Path] | None,
    _option("--track", "FILE", "Positions to join to the log by time: GPX, KML or a table. Repeatable."),
]
TrackOffset = Annotated[
    float | None, _option("--track-offset-s", "S", "How far the log's clock is ahead of the track's.")
]
Hold = Annotated[
    list[str] | None,
    _option(
        "--hold",
        "ROLE=SECONDS",
        "How long a reported station, position, speed, heading or carrier holds for the rows after it that "
        "leave it blank. Repeatable.",
    ),
]
Repair = Annotated[
    list[str] | None,
    _option(
        "--repair",
        "NAME",
        "Make this repair despite --no-guess: extra-fields, totals, placeholders, asu, uplink, outages, "
        "stray-fixes, held-fixes or week-rollover. Repeatable.",
    ),
]
NoRepair = Annotated[list[str] | None, _option("--no-repair", "NAME", "Leave this repair out. Repeatable.")]
NoGuess = Annotated[
    bool,
    _option("--no-guess", "", "Use only the columns and repairs that options name; inspect lists those."),
]


CovariateValues = Annotated[
    list[str] | None,
    typer.Option(
        "--covariate",
        metavar="NAME=VALUE",
        help="Predict for this value of one of the fit's covariates. Repeatable.",
    ),
]


Censoring = Annotated[
    float | None,
    typer.Option(
        "--censoring",
        metavar="SHARE",
        help="The share of the log's choices that were the best in range: 1 for a network's own, 0 for "
        "random ones. Default: what the log shows.",
    ),
]


def covariate_values(items: list[str] | None) -> dict[str, str]:
    """By name, the values given with ``--covariate``."""
    return {name: values[-1] for name, values in pairs(items, "--covariate", "NAME=VALUE").items()}


@dataclass(frozen=True)
class Reader:
    """Reads files as the options say, and reports on standard error what it made of them."""

    stations: StationsFile = None
    column: Columns = None
    unit: Units = None
    carrier_ghz: Carrier = None
    encoding: Encoding = None
    decimal: Decimal = None
    date_order: DateOrder = None
    sheet: Sheet = None
    where: Where = None
    missing: Missing = None
    wide: Wide = None
    raw_fixes: RawFixes = False
    track: TrackFiles = None
    track_offset_s: TrackOffset = None
    hold: Hold = None
    repair: Repair = None
    no_repair: NoRepair = None
    no_guess: NoGuess = False

    @property
    def files(self) -> list[Path | None]:
        """Those that the options name, which no output may replace."""
        return [self.stations, *(self.track or ())]

    def log(self, paths: Path | Sequence[Path], frame: dict[str, Any] | None = None) -> "Log":
        """Read one file or several, in the stored ``frame`` of a parameter file if there is one."""
        try:
            log = self.silently(paths, frame)
        except InputError as error:
            raise InputError(f"{error} (mmkernel inspect shows how a log is read)") from error
        warn(log)
        _report(log.files[0] if len(log.files) == 1 else f"{len(log.files)} files", log, log.warning)
        return log

    def silently(self, paths: Path | Sequence[Path], frame: dict[str, Any] | None = None) -> "Log":
        """Likewise, with no report."""
        from mmkernel.logs import read_log

        conditions = self.where or []
        return read_log(
            paths,
            stations=self.stations,
            columns=self.columns,
            carrier_hz=None if self.carrier_ghz is None else self.carrier_ghz * 1e9,
            frame=frame or None,
            options=self.options(self.sheet),
            where=" and ".join(f"({text})" if len(conditions) > 1 else text for text in conditions),
            missing=self.missing or (),
            wide=self.wide or (),
            track=self.track,
            guess=not self.no_guess,
        )

    def query(self, path: Path, log: "Log") -> "Query":
        """Read a query in the frame of ``log``."""
        from mmkernel.logs import read_query

        options = self.options(sheet=None)
        query = read_query(path, log.frame, columns=self.columns, options=options, guess=not self.no_guess)
        _report(str(path), query)
        return query

    @property
    def columns(self) -> dict[str, list[str]]:
        """By role, the names given with ``--column``."""
        return pairs(self.column, "--column", "ROLE=NAME")

    def options(self, sheet: str | None) -> "ReadOptions":
        """Those that settle what is ambiguous in a file."""
        from mmkernel.logs import ReadOptions

        units = {role: values[-1] for role, values in pairs(self.unit, "--unit", "ROLE=UNIT").items()}
        holds = pairs(self.hold, "--hold", "ROLE=SECONDS")
        if both := set(self.repair or ()) & set(self.no_repair or ()):
            raise InputError(f"{min(both)} is given to both --repair and --no-repair")
        return ReadOptions(
            encoding=self.encoding,
            decimal=self.decimal,
            date_order=self.date_order,
            sheet=sheet,
            units=units,
            raw_fixes=self.raw_fixes,
            track_offset_s=self.track_offset_s,
            hold_s={role: _seconds(values[-1]) for role, values in holds.items()},
            repairs=dict.fromkeys(self.repair or (), True) | dict.fromkeys(self.no_repair or (), False),
        )


def _seconds(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--hold takes a number of seconds, got {text!r}") from None


def as_options(arguments: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    """The options, each with its value, that make a :class:`Reader` pass these arguments to ``read_log``."""
    options: ReadOptions = arguments["options"]
    yield ("--no-guess",)
    for role, names in arguments["columns"].items():
        apart = any(sign in name for name in names for sign in "+,")
        yield from (("--column", f"{role}={name}") for name in (names if apart else ["+".join(names)]))
    yield from (("--wide", pattern) for pattern in arguments.get("wide", ()))
    yield from (("--unit", f"{role}={unit}") for role, unit in options.units.items())
    yield from (("--hold", f"{role}={seconds:.15g}") for role, seconds in options.hold_s.items())
    yield from (("--repair", name) for name in options.repairs)
    yield from (("--missing", mark) for mark in arguments.get("missing", ()))
    yield from (("--track", str(path)) for path in arguments.get("track", ()))
    single = {
        "--track-offset-s": options.track_offset_s,
        "--stations": arguments.get("stations"),
        "--where": arguments.get("where"),
        "--carrier-ghz": arguments["carrier_hz"] / 1e9 if "carrier_hz" in arguments else None,
        "--encoding": options.encoding,
        "--decimal": options.decimal,
        "--date-order": options.date_order,
        "--sheet": options.sheet,
    }
    yield from ((flag, str(value)) for flag, value in single.items() if value is not None)


def with_reader(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command an option for each field of :class:`Reader`, in place of its parameter ``reader``."""
    own, options = inspect.signature(command).parameters, inspect.signature(Reader).parameters

    @functools.wraps(command)
    def run(*arguments: Any, **keywords: Any) -> None:
        given = signature.bind(*arguments, **keywords).arguments
        reader = Reader(**{name: given.pop(name) for name in options if name in given})
        command(**given, reader=reader)

    parameters = [parameter for name, parameter in own.items() if name != "reader"] + list(options.values())
    signature = run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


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


def warn(log: "Log") -> None:
    """Say, before anything else, if many of a log's rows were lost."""
    if log.warning:
        say(f"Warning: {log.warning}")


def _report(name: str, reading: "Reading", said: str = "") -> None:
    from mmkernel.logs import spell_lines

    rows, count = len(reading.contexts), reading.describe()["stations"]
    stations = f"{count} station{'s' * (count > 1)}"
    say(f"{name}: {rows:,} rows used, {reading.rows_dropped:,} dropped, {stations}")
    say("Columns: " + ", ".join(f"{role}={'+'.join(names)}" for role, names in reading.mapping.items()))
    for reason, lines in reading.dropped.items():
        say(f"Dropped {len(lines):,}: {reason} ({spell_lines(lines)})")
    for notice in reading.notices:
        if notice != said:
            say(f"Note: {notice}")
