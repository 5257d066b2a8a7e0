"""``mmkernel inspect``: what a log is read as, with no training."""

import json
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from mmkernel.cli import reading
from mmkernel.errors import InputError
from mmkernel.io import printable

_MOST_STATIONS, _MOST_COLUMNS = 20, 100
_DURATIONS = ((86400, "days"), (3600, "h"), (60, "min"))


@reading.with_reader
def inspect(
    logs: reading.Logs,
    reader: reading.Reader,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as one JSON object.")] = False,
) -> None:
    """Show how a log is read: its columns and units, its stations, its span, and the rows left out.

    It ends with the options that read the log in the same way, with nothing guessed.
    """
    from mmkernel.logs import summarise

    try:
        log = reader.silently(logs)
    except InputError as error:
        _show_columns(next((path for path in logs if str(path) in str(error)), logs[0]), reader)
        raise
    report = summarise(log)
    options = None if log.arguments is None else list(reading.as_options(log.arguments))
    if as_json:
        reading.warn(log)
        report["options"] = options and [word for option in options for word in option]
        typer.echo(json.dumps(report, indent=2, allow_nan=False))
    else:
        typer.echo("\n".join(map(printable, [*_lines(report, log.dropped), "", *_stated(options)])))


def _stated(options: list[tuple[str, ...]] | None) -> list[str]:
    """The options stand on one line, since shells differ in how a line is continued."""
    if options is None:
        return [
            "These files differ in their columns or units; inspect each alone for the options that read it."
        ]
    return ["To read it in the same way with nothing guessed, pass:", " ".join(map(shlex.join, options))]


def _show_columns(path: Path, reader: reading.Reader) -> None:
    """Whatever can be said of a file that is no log yet. Numbers stand in for a header that it lacks."""
    from mmkernel.logs import preview

    with suppress(InputError):
        names = [name for own in reader.columns.values() for name in own]
        columns = list(preview(path, reader.options(reader.sheet), [*names, "1"]).items())
        reading.say(f"{path} has these columns:")
        rows = [(name, ", ".join(text[:30] for text in first) or "(blank)") for name, first in columns]
        for line in _table(("Column", "First values"), rows, _MOST_COLUMNS):
            reading.say(line)


def _lines(report: dict[str, Any], dropped: dict[str, tuple[int, ...]]) -> Iterator[str]:
    from mmkernel.logs import spell_lines

    if report["warning"]:
        yield f"Warning: {report['warning']}"
    placed = sum(station["position"] is not None for station in report["by_station"])
    stations = f"{report['stations']:,} station{'s' * (report['stations'] > 1)}, {placed:,} with a position"
    counts = f"{report['rows']:,} rows used, {report['rows_dropped']:,} dropped"
    yield f"{', '.join(report['files'])}: {counts}; {stations}"
    yield ""
    units = report["units"] | {"rate": report["units"]["rate"] or "not stated; --unit rate=UNIT names it"}
    roles = [(role, " + ".join(names), units[role]) for role, names in report["mapping"].items()]
    yield from _table(("Role", "Column", "Unit"), roles, len(roles))
    yield ""
    rows = [
        (own["name"], f"{own['rows']:,}", f"{own['median_reward']:.5g}", _point(own["position"], report))
        for own in sorted(report["by_station"], key=lambda own: -own["rows"])
    ]
    yield from _table(("Station", "Rows", "Median reward", "Position"), rows, _MOST_STATIONS)
    yield ""
    yield from _spans(report)
    for reason, lines in dropped.items():
        yield f"Dropped {len(lines):,}: {reason} ({spell_lines(lines)})"
    yield from (f"Note: {notice}" for notice in report["notices"] if notice != report["warning"])


def _spans(report: dict[str, Any]) -> Iterator[str]:
    time, space, (low, high) = report["time"], report["space"], report["reward_range"]
    yield f"Rewards: {low:.5g} to {high:.5g} {report['reward_unit']}".rstrip()
    if time:
        size, unit = next((own for own in _DURATIONS if time["span_s"] >= 2 * own[0]), (1, "s"))
        yield f"Time: {time['first']} to {time['last']} ({time['span_s'] / size:,.4g} {unit})"
    else:
        yield "Time: not given"
    if box := space["box"]:
        width, height = space["size_m"]
        corners = f"from {_point(box[:2], report)} to {_point(box[2:], report)}"
        yield f"Area: {width:,.0f} m by {height:,.0f} m, {corners}"
    else:
        yield "Area: no positions on a map"
    if distances := space["distance_m"]:
        yield f"Distance to the station: {distances[0]:,.0f} to {distances[1]:,.0f} m"


def _point(point: list[float] | None, report: dict[str, Any]) -> str:
    if point is None:
        return "unknown"
    east, north = point
    if not report["space"]["geographic"]:
        return f"x={east:.1f} y={north:.1f}"
    return f"{abs(north):.5f}°{'NS'[north < 0]} {abs(east):.5f}°{'EW'[east < 0]}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], most: int) -> Iterator[str]:
    shown = [header, *rows[:most]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    for row in shown:
        yield "  " + "   ".join(map(str.ljust, row, widths)).rstrip()
    if len(rows) > most:
        yield f"  and {len(rows) - most:,} more"
