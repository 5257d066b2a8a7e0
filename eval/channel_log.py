"""Play logs of scans as the channel.

One table compares policies on the public POWDER drive. The other times made-up logs of up to a million rows,
each in a process of its own.
"""

import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from eval.data import public
from eval.processes import peak_gb, run_python
from eval.tables import Row, table_parser, write_table
from mmkernel.report import summarise
from mmkernel.sim import RunSettings, WorldWarning, simulate

POLICIES = {
    "`a3`": {"kind": "a3"},
    "`a3`, measuring a fifth": {"kind": "a3", "measure_share": 0.2},
    "`dk-ucb-aware`": {"kind": "dk-ucb-aware"},
    "`dk-ucb-aware`, measuring a fifth": {"kind": "dk-ucb-aware", "measure_share": 0.2},
    "`dk-ucb-compact`": {"kind": "dk-ucb-compact"},
    "`nearest`": {"kind": "nearest"},
}
MEASURES = ("mean_rate_bps", "geometric_mean_rate_bps", "p5_rate_bps")
SIZES = ((50, 400), (50, 4000), (500, 400), (5000, 40))
"""Vehicles and periods."""
HEARD = 5
STATIONS = 50
SPACING_M = 200.0


def powder(tiny: bool) -> Iterator[Row]:
    folder = public("logs/powder")
    values = {
        "channel_log": {"file": folder / "drive.csv"},
        "stations": {"file": folder / "stations.csv"},
        "radio": {"carrier_hz": 0.5e9},  # the lowest that the radio takes; the log's is 463 MHz
        "handover_s": 0.1,
        "policies": {f"policy-{at}": policy for at, policy in enumerate(POLICIES.values())},
    }
    settings = RunSettings.from_dict(values | ({"periods": 5} if tiny else {}))
    for label, metrics in zip(POLICIES, summarise(simulate(settings))["policies"].values(), strict=True):
        yield label, *(f"{metrics[key] / 1e6:.0f}" for key in MEASURES)


def write_log(folder: str, vehicles: str, periods: str) -> None:
    """Vehicles that drive to and fro along a row of stations, and hear the nearest."""
    rng = np.random.default_rng(0)
    second, vehicle, rank = np.indices((int(periods), int(vehicles), HEARD)).reshape(3, -1)
    phase = rng.uniform(0, 2 * np.pi, int(vehicles))[vehicle] + second / 400
    x_m = SPACING_M * (STATIONS - HEARD) * (1 + np.sin(phase)) / 2 + SPACING_M * (HEARD // 2)
    station = np.round(x_m / SPACING_M).astype(int) + rank - HEARD // 2
    rsrp = -20 - 30 * np.log10(np.hypot(x_m - SPACING_M * station, 20)) + rng.normal(0, 6, len(x_m))
    scans = {"time": second, "vehicle": vehicle, "x": x_m, "y": 20, "station": station, "rsrp": rsrp}
    pd.DataFrame(scans).round(2).to_csv(Path(folder, "scans.csv"), index=False)
    sites = {"station": range(STATIONS), "x": SPACING_M * np.arange(STATIONS), "y": 0}
    pd.DataFrame(sites).to_csv(Path(folder, "sites.csv"), index=False)


def play_log(folder: str) -> None:
    """Print the CPU seconds of reading and playing, and the gigabytes beyond those of the imports."""
    values = {
        "channel_log": {"file": Path(folder, "scans.csv")},
        "stations": {"file": Path(folder, "sites.csv")},
        "radio": {"scheduler": "round-robin"},
        "policies": ["a3"],
        "device": "cpu",
    }
    before_gb = peak_gb()
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=WorldWarning):
        simulate(RunSettings.from_dict(values), keep_logs=False)
    print(f"{time.process_time() - start:.1f} {peak_gb() - before_gb:.2f}")


def scale(sizes: Iterable[tuple[int, int]]) -> Iterator[Row]:
    def call(function: str, *arguments: object) -> str:
        code = f"import sys; from eval.channel_log import {function}; {function}(*sys.argv[1:])"
        return run_python("-c", code, *arguments).strip()

    with tempfile.TemporaryDirectory() as folder:
        for vehicles, periods in sizes:
            call("write_log", folder, vehicles, periods)
            cost = call("play_log", folder).split()
            yield f"{vehicles * periods * HEARD:,}", f"{vehicles:,}", f"{periods:,}", *cost


def main() -> None:
    options = table_parser(__doc__).parse_args()
    headings = "Rows", "Vehicles", "Periods", "CPU seconds", "GB"
    write_table(options.out, "speed-channel-log", headings, scale([(5, 10)] if options.tiny else SIZES))
    headings = "Policy", "Mean", "Geometric mean", "5th percentile"
    write_table(options.out, "channel-log", headings, powder(options.tiny))


if __name__ == "__main__":
    main()
