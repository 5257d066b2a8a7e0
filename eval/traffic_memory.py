"""Measure the memory that long traffic files and large fleets take, on the default map.

Each case runs in a process of its own, so that the peak is that case's.
"""

import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from eval.processes import peak_gb
from eval.tables import Row, table_parser, write_table
from mmkernel.geo import MapSettings, load_city, to_lon_lat
from mmkernel.sim import Run, RunSettings, World, world
from mmkernel.sim.traffic import RecordedTraffic, TrafficSettings

VEHICLES = 1000
ON_THE_MAP = 50
FLEETS = (
    ("ray", "nearest", 10, 3),
    ("umi", "nearest", 3, 3),
    ("ray", "wcs", 3, 3),
    ("ray", "dk-ucb", 1.5, 150),
)
"""Channel model, policy, arrival rate and periods."""


def write_region(path: Path, steps: int) -> None:
    """Floating-car XML of a region's parked vehicles, a few of them on the map."""
    city = load_city(MapSettings())
    places_m = np.random.default_rng(0).choice(city.nodes_m, VEHICLES)
    places_m[ON_THE_MAP:] += 5000
    step = "".join(
        f'<vehicle id="{at}" x="{lon:.6f}" y="{lat:.6f}" angle="90.00" type="car" speed="0.00" lane="a_0"/>\n'
        for at, (lon, lat) in enumerate(to_lon_lat(places_m, city.origin))
    )
    with path.open("w") as file:
        file.write("<fcd-export>\n")
        file.writelines(f'<timestep time="{second}">\n{step}</timestep>\n' for second in range(steps))
        file.write("</fcd-export>\n")


def read(path: Path, periods: int) -> Row:
    city = load_city(MapSettings())
    before_gb, started = peak_gb(), time.process_time()
    RecordedTraffic(city, TrafficSettings(file=str(path)), 1.0, periods)
    cost = f"{time.process_time() - started:.1f} s", f"{peak_gb() - before_gb:.2f} GB"
    return f"Reading {periods * VEHICLES:,} rows of SUMO's XML", *cost, ""


def play(model: str, policy: str, arrival_rate: float, periods: int) -> Row:
    values = {"radio": {"model": model}, "policies": [policy], "traffic": {"arrival_rate": arrival_rate}}
    settings = RunSettings.from_dict({**values, "periods": periods})
    with mock.patch.object(world, "check_world") as check:
        run = Run(settings, world=World(settings))
    size, before_gb = check.call_args[0][0], peak_gb()
    while not run.finished:
        run.step()
    work = f"`{policy}` for {len(run.result().last_fleet.ids):,} vehicles, on the channel `{model}`"
    return work, "", f"{peak_gb() - before_gb:.2f} GB", f"{size.period_bytes() / 1e9:.2f} GB"


def alone(function: Any, *arguments: Any) -> Row:
    with ProcessPoolExecutor(1, get_context("spawn"), warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000, help="of the traffic file")
    options = parser.parse_args()
    steps = 10 if options.tiny else options.rows // VEHICLES
    with tempfile.TemporaryDirectory() as folder:
        write_region(path := Path(folder) / "region.xml", steps)
        rows = [alone(read, path, periods) for periods in (steps // 10, steps)]
    rows += [alone(play, *case) for case in ([("umi", "nearest", 0.1, 1)] if options.tiny else FLEETS)]
    write_table(options.out, "speed-traffic", ("Work", "CPU time", "Memory", "The run's estimate"), rows)


if __name__ == "__main__":
    main()
