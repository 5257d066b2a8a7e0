"""Stream SUMO's floating-car tables and tables of GPS fixes, through the reader of users' logs."""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Floats
from mmkernel.errors import InputError
from mmkernel.io import first_text, open_text
from mmkernel.logs import VEHICLE_COLUMNS, Table, key, numbers, read_table, read_traces, texts
from mmkernel.sim.traffic.samples import PIECE_ROWS, TrafficFile, TrafficSamples, heading_of
from mmkernel.sim.traffic.xml_files import NOT_VEHICLES, sumo_seconds

_WHOLE = ("PAR1", "PK\x03\x04", "{", "[")
"""How Parquet files, workbooks and JSON begin, which are not streamed."""
_LOG_OPTION = re.compile(r";[^;]* --[a-z].*")
"""The end of a message that points to an option of ``mmkernel fit``, which a run does not have."""
_REMEDY = (
    "; save it with the columns time, vehicle, lat and lon, dates such as 2024-05-31, and decimal points"
)
_DAY_S = 86400


def read_tables(reading: TrafficFile) -> Iterator[TrafficSamples]:
    """The file's vehicles, a piece at a time."""
    try:
        yield from _samples(reading)
    except InputError as error:
        raise InputError(_LOG_OPTION.sub(_REMEDY, str(error))) from error


def _samples(reading: TrafficFile) -> Iterator[TrafficSamples]:
    last_s = None
    for table in _pieces(reading.path):
        columns = {key(name).removeprefix("timestep").removeprefix("vehicle"): name for name in table.cells}
        marked = (
            "timesteptime" in map(key, table.cells) or "lane" in columns or {"angle", "type"} <= {*columns}
        )
        reading.is_sumo = marked and {"time", "id", "x", "y"} <= {*columns}
        samples = _floating_cars(reading, table, columns) if reading.is_sumo else _fixes(reading, table)
        notices = (_LOG_OPTION.sub(".", notice) for notice in table.notices)
        reading.notices += [notice for notice in notices if notice not in reading.notices]
        if len(samples):
            if last_s is not None and samples.time_s[0] < _DAY_S and _is_clock_only(table):
                samples.time_s[:] += _DAY_S * np.rint((last_s - samples.time_s[0]) / _DAY_S)
            last_s = samples.time_s[-1]
            yield samples


def _pieces(path: Path) -> Iterator[Table]:
    """A text file's rows, some thousands at a time, each lot under the file's own heading."""
    if first_text(path).startswith(_WHOLE):
        yield read_table(path)
        return
    heading: list[str] = []
    skipped_lines = 0
    with open_text(path) as file, tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder) / "piece.csv"
        while lines := list(islice(file, PIECE_ROWS)):
            if heading and not "".join(lines).strip():
                continue
            scratch.write_text("".join(heading + lines), encoding="utf-8")
            try:
                table = read_table(scratch, names=("timestep_time", *VEHICLE_COLUMNS))
            except InputError as error:
                after = f" (counting from line {skipped_lines:,})" if skipped_lines else ""
                raise InputError(str(error).replace(str(scratch), f"{path}{after}")) from error
            notices = [] if heading else [text.replace(str(scratch), str(path)) for text in table.notices]
            yield replace(table, name=str(path), lines=table.lines + skipped_lines, notices=notices)
            skipped_lines += len(lines) - (0 if heading else table.lines[0] - 1)
            heading = heading or lines[: table.lines[0] - 1]


def _is_clock_only(table: Table) -> bool:
    """Times of day with no date run on past midnight, also from one piece to the next."""
    return bool(table.cells.iloc[0].astype(str).str.fullmatch(r"\d\d?:\d\d:\d\d([.,]\d+)?").any())


def _floating_cars(reading: TrafficFile, table: Table, columns: dict[str, str]) -> TrafficSamples:
    def text(name: str) -> pd.Series:
        return texts(table.cells[columns[name]]) if name in columns else pd.Series([""] * len(time_s))

    def number(name: str) -> Floats:
        return numbers(table, columns[name]) if name in columns else np.full(len(time_s), np.nan)

    time_s = _sumo_times(table, columns["time"])
    named = (text("id") != "").to_numpy(bool)  # a step with no vehicle has a row that holds only its time
    walking = named & _on_foot(text("type"), text("lane"), text("edge"))
    place = number("x") + 1j * number("y")
    readable = np.isfinite(place) & np.isfinite(time_s)
    reading.skipped[NOT_VEHICLES] += int(walking.sum())
    reading.skipped["no time or no position"] += int((named & ~walking & ~readable).sum())
    codes, names = pd.factorize(text("id"))
    vehicle = reading.names.numbers(list(names))[codes]
    samples = TrafficSamples(time_s, vehicle, place, number("speed"), heading_of(number("angle")))
    return samples[named & ~walking & readable]


def _on_foot(kind: pd.Series, lane: pd.Series, edge: pd.Series) -> Bools:
    """SUMO lists people among the vehicles, on an edge but no lane. In a mesoscopic run nobody has a lane."""
    laneless = (edge != "").to_numpy(bool) & (lane == "").to_numpy(bool) & (lane != "").any()
    return laneless | kind.isin(["DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE"]).to_numpy(bool)


def _sumo_times(table: Table, column: str) -> Floats:
    codes, distinct = pd.factorize(texts(table.cells[column]))
    if not distinct.str.contains(":").any():
        return numbers(table, column)
    clocks = distinct.str.fullmatch(r"(\d+:){0,3}\d+([.,]\d*)?")
    return np.array([sumo_seconds(t) if ok else np.nan for t, ok in zip(distinct, clocks, strict=True)])[
        codes
    ]


def _fixes(reading: TrafficFile, table: Table) -> TrafficSamples:
    traces = read_traces(table)
    reading.in_degrees = traces.in_degrees
    reading.skipped.update(traces.dropped)
    vehicle = np.append(reading.names.numbers(traces.names), -1)[traces.vehicle]
    samples = TrafficSamples(
        traces.time_s, vehicle, traces.place, traces.speed_mps, heading_of(traces.compass)
    )
    return samples[traces.usable]
