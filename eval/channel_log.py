"""Play logs of scans as the channel: ``python -m eval.channel_log [powder] [scale]``.

``powder`` compares policies on the public POWDER drive. ``scale`` times made-up logs of up to a million rows,
each in a process of its own.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from eval.data import DATA
from eval.processes import peak_gb, run_python
from mmkernel.report import summarise
from mmkernel.sim import RunSettings, WorldWarning, simulate

POLICIES = {
    "a3": {},
    "a3, a fifth": {"kind": "a3", "measure_share": 0.2},
    "dk-ucb-aware": {},
    "dk-ucb-aware, a fifth": {"kind": "dk-ucb-aware", "measure_share": 0.2},
    "dk-ucb-compact": {},
    "nearest": {},
}
MEASURES = ("mean_rate_bps", "geometric_mean_rate_bps", "p5_rate_bps")
SIZES = ((50, 400), (50, 4000), (500, 400), (5000, 40))
"""Vehicles and periods."""
HEARD = 5
STATIONS = 50
SPACING_M = 200.0


def powder() -> None:
    folder = DATA / "logs" / "powder"
    if not folder.is_dir():
        print(f"Skipped: no public log in {folder}; set MMKERNEL_DATA", file=sys.stderr)
        return
    values = {
        "channel_log": {"file": folder / "drive.csv"},
        "stations": {"file": folder / "stations.csv"},
        "radio": {"carrier_hz": 0.5e9},  # the lowest that the radio takes; the log's is 463 MHz
        "handover_s": 0.1,
        "policies": POLICIES,
    }
    print("| Policy | Mean | Geometric mean | 5th percentile |\n|---|---|---|---|")
    for label, metrics in summarise(simulate(RunSettings.from_dict(values)))["policies"].items():
        print(f"| {label} | {' | '.join(f'{metrics[key] / 1e6:.0f}' for key in MEASURES)} |")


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
    print(f"{time.process_time() - start:.1f} | {peak_gb() - before_gb:.2f}")


def scale() -> None:
    def call(function: str, *arguments: object) -> str:
        code = f"import sys; from eval.channel_log import {function}; {function}(*sys.argv[1:])"
        return run_python("-c", code, *arguments).strip()

    print("| Rows | Vehicles | Periods | CPU seconds | GB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for vehicles, periods in SIZES:
            call("write_log", folder, vehicles, periods)
            cost = call("play_log", folder)
            print(f"| {vehicles * periods * HEARD:,} | {vehicles:,} | {periods:,} | {cost} |")


if __name__ == "__main__":
    for study in (powder, scale):
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            study()
