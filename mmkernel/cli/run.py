"""``mmkernel run``."""

import json
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from mmkernel.cli import reading
from mmkernel.errors import InputError

if TYPE_CHECKING:
    from mmkernel.sim import RunSettings


def run(
    map_: Annotated[
        str | None,
        Option(
            "--map",
            metavar="FILE",
            help="An OpenStreetMap file (XML, JSON, GeoJSON or PBF), or yuexiu. Default: helsinki.",
        ),
    ] = None,
    bbox: Annotated[str | None, Option(metavar="W,S,E,N", help="Download this box, in degrees.")] = None,
    place: Annotated[str | None, Option(metavar="NAME", help="Download this district.")] = None,
    service_roads: Annotated[bool, Option("--service-roads", help="Also drive on service roads.")] = False,
    stations: Annotated[
        str | None,
        Option(metavar="N|FILE", help="How many stations to place, or a CSV of them. Default: 40."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A built-in policy or file.py:Class; repeat for more. "
            "Default: dk-ucb-aware, dk-ucb-compact, dk-ucb, aware-fifth (which measures a fifth of its "
            "candidates), a3, nearest, random.",
        ),
    ] = None,
    periods: Annotated[int | None, Option(metavar="N", help="Periods to run. Default: 600.")] = None,
    seed: Annotated[
        int | None, Option(metavar="N", help="For traffic, fading and policies. Default: 0.")
    ] = None,
    arrival_rate: Annotated[
        float | None, Option(metavar="X", help="Vehicles a second. Default: 0.3.")
    ] = None,
    traffic: Annotated[
        str | None,
        Option(metavar="FILE", help="SUMO's floating-car data or GPS traces, in place of random trips."),
    ] = None,
    net: Annotated[
        str | None, Option(metavar="FILE", help="The SUMO net whose coordinates the traffic file uses.")
    ] = None,
    handover_s: Annotated[
        float | None,
        Option(metavar="X", help="Seconds without service at each change of station. Default: 0."),
    ] = None,
    params: Annotated[
        Path | None, Option(metavar="FILE", help="Parameters from mmkernel fit, for the dk-ucb policies.")
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Settings as TOML, or a summary.json. Options override it.")
    ] = None,
    device: Annotated[
        str | None, Option(metavar="D", help="auto, cpu, cuda, cuda:N or mps. Default: auto.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the summary, logs and pictures here.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the same command after Ctrl-C.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False,
    warm_start: Annotated[
        str | None, Option(metavar="LOG", help="A log of this place, which the learning policies start from.")
    ] = None,
    censoring: reading.Censoring = None,
    column: reading.Columns = None,
    unit: reading.Units = None,
    channel_log: Annotated[
        str | None,
        Option(
            metavar="LOG",
            help="A log of scans with received powers, in place of the map, traffic and channel. "
            "--stations FILE gives its masts, and --periods is then its length.",
        ),
    ] = None,
    where: reading.Where = None,
    missing: reading.Missing = None,
    wide: reading.Wide = None,
) -> None:
    """Compare policies on vehicles driving through a real city, or through a log of scans."""
    from rich.console import Console

    from mmkernel.cli.running import run_to_end
    from mmkernel.report import costs_table, summarise, summary_table, write_outputs

    overrides = {
        **_given(periods=periods, seed=seed, device=device, handover_s=handover_s),
        "map": {**_area(map_, bbox, place), **_given(service_roads=service_roads or None)},
        "stations": _stations(stations),
        "traffic": _traffic(arrival_rate, traffic, net),
        "warm_start": _given(file=warm_start, censoring=censoring),
        "channel_log": _given(file=channel_log, missing=missing, wide=wide),
    }
    with redirect_stdout(sys.stderr):  # a user's policy may print
        settings = _settings(config, overrides, _reading(column, unit, where), policy, params)
        with run_to_end(settings, out, resume) as result:
            if out is not None:
                write_outputs(result, out)
    summary = summarise(result)
    if as_json:
        typer.echo(json.dumps(summary, indent=2, allow_nan=False))
    else:
        Console().print(summary_table(summary), costs_table(summary))
    if out is not None:
        typer.echo(f"Wrote the summary, logs and pictures to {out}", err=True)


def _settings(
    config: Path | None,
    overrides: dict[str, Any],
    how_to_read: dict[str, Any],
    names: list[str] | None,
    params: Path | None,
) -> "RunSettings":
    from mmkernel.sim import (
        DEFAULT_POLICIES,
        RunSettings,
        WorldWarning,
        anchor_paths,
        apply_params,
        policy_table,
        read_config,
    )

    with warnings.catch_warnings(record=True, action="always", category=WorldWarning) as caught:
        values = {} if config is None else read_config(config)
    for warning in caught:
        reading.say(f"Warning: {warning.message}")
    for key, value in overrides.items():
        if not isinstance(value, dict):
            values[key] = value
        elif isinstance(values.setdefault(key, {}), dict):
            values[key] |= value
    for section in _logs_named(values) or ["warm_start"]:  # which then says that it has no log
        if isinstance(values[section], dict):
            values[section] |= how_to_read
    policies = policy_table(values.get("policies", DEFAULT_POLICIES))
    if names:
        policies = {name: policies.get(name, {"kind": name}) for name in names}
    if params is not None:
        apply_params(params, policies)
    return RunSettings.from_dict(anchor_paths({**values, "policies": policies}, Path()))


def _logs_named(values: dict[str, Any]) -> list[str]:
    tables = {section: values[section] for section in ("warm_start", "channel_log")}
    return [section for section, table in tables.items() if isinstance(table, dict) and table.get("file")]


def _reading(column: list[str] | None, unit: list[str] | None, where: list[str] | None) -> dict[str, Any]:
    """The settings that say how to read any log of the run."""
    columns = {
        role: "+".join(names) for role, names in reading.pairs(column, "--column", "ROLE=NAME").items()
    }
    units = {role: units[-1] for role, units in reading.pairs(unit, "--unit", "ROLE=UNIT").items()}
    condition = " and ".join(f"({text})" for text in where or ())
    return _given(columns=columns or None, units=units or None, where=condition or None)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _area(source: str | None, bbox: str | None, place: str | None) -> dict[str, Any]:
    """A map on the command line replaces the config's, however that was named."""
    area = {"source": source, "bbox": None if bbox is None else _box(bbox), "place": place}
    return area if _given(**area) else {}


def _traffic(arrival_rate: float | None, file: str | None, net: str | None) -> dict[str, Any]:
    if arrival_rate is None:
        return _given(file=file, net=net)
    if file is not None or net is not None:
        raise InputError("--arrival-rate is for random trips, and cannot go with --traffic or --net")
    return {"arrival_rate": arrival_rate, "file": None, "net": None, "start_s": 0.0}


def _stations(text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    try:
        return {"count": int(text), "file": None}
    except ValueError:
        return {"file": text}


def _box(text: str) -> list[float]:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--bbox takes four numbers, west,south,east,north; got {text!r}") from None
    return [west, south, east, north]
