"""Measure the CPU time and peak memory of reading logs.

Each log is read at a usual size and at ten times that.
Every reading has a process of its own, and the least of several counts.
"""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from eval.processes import peak_gb, run_python
from eval.tables import table_parser, write_table

REPEATS = 3


def contexts(rows: int) -> pd.DataFrame:
    """mmkernel's own eight columns."""
    rng, row = np.random.default_rng(0), np.arange(rows)
    ids = {"time": row // 30, "vehicle": row % 30, "station": rng.integers(40, size=rows)}
    ranges = {"angle": (-3, 3), "distance": (0, 250), "doppler": (-2e3, 2e3), "rate": (0, 1e9)}
    values = {name: rng.uniform(*ends, rows) for name, ends in ranges.items()}
    return pd.DataFrame({**ids, **values, "count": rng.integers(9, size=rows)})


def phone(rows: int) -> pd.DataFrame:
    """A phone's: dates, fixes held for 4 s, a speed, three ids and a channel number."""
    rng, row = np.random.default_rng(0), np.arange(rows)
    turn, cell = (row - row % 4) / 200, rng.integers(120, size=rows)
    place = {"Latitude": 48 + 0.018 * np.sin(turn), "Longitude": 11 + 0.027 * np.cos(turn), "Speed": 36}
    ids = {"Node": 500 + cell // 3, "CellID": cell % 3, "PCI": cell, "EARFCN": 1300}
    stamps = pd.to_datetime(1.7e9 + row, unit="s")
    return pd.DataFrame({"Timestamp": stamps, **place, **ids, "RSRP": rng.integers(-120, -60, rows)}).round(
        dict.fromkeys(place, 6)
    )


def patchy(rows: int) -> pd.DataFrame:
    """A phone's that names its network, and has no service for 20 s in every 1,000."""
    log, dead = phone(rows).assign(Network="LTE"), np.arange(rows) % 1000 >= 980
    blank = {
        name: log[name].astype("Int64").mask(dead) for name in ("Node", "CellID", "PCI", "EARFCN", "RSRP")
    }
    return log.assign(**blank, Network=log.Network.mask(dead, "NO SERVICE"))


def events(rows: int) -> pd.DataFrame:
    """A phone's as a table of events: a fix, a cell and a power take turns, each on a row of its own."""
    log, turn = phone(rows), np.arange(rows) % 3
    reports = (["Latitude", "Longitude", "Speed"], ["Node", "CellID", "PCI", "EARFCN"], ["RSRP"])
    own = {name: log[name].convert_dtypes().where(turn == at) for at in range(3) for name in reports[at]}
    return log.assign(**own)


def write_lines(log: pd.DataFrame, path: Path) -> None:
    log.to_json(path, orient="records", lines=True, date_format="iso")


def write_geojson(log: pd.DataFrame, path: Path) -> None:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [row.pop("Longitude"), row.pop("Latitude")]},
            "properties": row,
        }
        for row in log.astype({"Timestamp": str}).to_dict("records")
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def write_kml(log: pd.DataFrame, path: Path) -> None:
    data = "".join(f'<Data name="{name}"><value>{{{name}}}</value></Data>' for name in log.columns[3:])
    placemark = (
        f"<Placemark><TimeStamp><when>{{Timestamp}}</when></TimeStamp><ExtendedData>{data}</ExtendedData>"
        "<Point><coordinates>{Longitude},{Latitude}</coordinates></Point></Placemark>\n"
    )
    path.write_text(f"<kml>{''.join(placemark.format(**row) for row in log.to_dict('records'))}</kml>")


def write_csv(log: pd.DataFrame, path: Path) -> None:
    log.to_csv(path, index=False)


LOGS: dict[str, tuple[Callable[[int], pd.DataFrame], Callable[[pd.DataFrame, Path], None], int]] = {
    "CSV in mmkernel's own columns": (contexts, write_csv, 100_000),
    "CSV as a phone writes it": (phone, write_csv, 100_000),
    "The same, with outages": (patchy, write_csv, 100_000),
    "The same, as a table of events": (events, write_csv, 100_000),
    "JSON Lines": (phone, write_lines, 20_000),
    "GeoJSON": (phone, write_geojson, 20_000),
    "KML": (phone, write_kml, 20_000),
}
"""By name: what makes the log, what writes it, and its usual rows."""


def write(name: str, rows: str, path: str) -> None:
    make, save, _ = LOGS[name]
    save(make(int(rows)), Path(path))


def read(path: str) -> None:
    """Print the seconds, and the gigabytes beyond those of the imports."""
    from mmkernel.logs import read_log

    before, start = peak_gb(), time.process_time()
    read_log(path)
    print(time.process_time() - start, peak_gb() - before)


def call(function: str, *arguments: object) -> str:
    code = f"import sys; from eval.read_speed import {function}; {function}(*sys.argv[1:])"
    return run_python("-c", code, *arguments)


def cost(name: str, rows: int, repeats: int) -> tuple[str, str]:
    """Return the least time and memory of several readings."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "log"
        call("write", name, rows, path)
        runs = [call("read", path).split() for _ in range(repeats)]
    seconds, gigabytes = np.array(runs, float).min(axis=0)
    return f"{seconds:.2f} s", f"{gigabytes:.2f} GB"


def main() -> None:
    options = table_parser(__doc__).parse_args()
    repeats = 1 if options.tiny else REPEATS
    sizes = {"KML": 100} if options.tiny else {name: usual for name, (_, _, usual) in LOGS.items()}
    rows = [
        (name, f"{size:,}", *cost(name, size, repeats), ", ".join(cost(name, 10 * size, repeats)))
        for name, size in sizes.items()
    ]
    headings = "Log", "Rows", "Time", "Memory", "Time and memory at ten times the rows"
    write_table(options.out, "speed-reading", headings, rows, f"Each is the least of {repeats} readings.")


if __name__ == "__main__":
    main()
