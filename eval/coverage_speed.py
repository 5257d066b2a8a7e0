"""Time ``mmkernel coverage`` on simulated drives of 20 km: ``python -m eval.coverage_speed [FOLDER]``.

Each is fitted first, which is not timed. The command then runs in a new process on one thread, with its
default cells and two thresholds. A sample of the map's rows is held against ``predict``. The files stay in
``FOLDER``, if one is given.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy.ndimage import gaussian_filter1d

from eval.processes import run_python
from mmkernel import fit
from mmkernel.fitting import load_params, predict_log
from mmkernel.geo import to_lon_lat
from mmkernel.logs import Frame, read_log, read_query

LENGTH_M, SPEED_M_S, ORIGIN = 20_000, 50 / 3.6, (11.2, 48.3)
DRIVES = {"serving cell": 1, "scan of three cells": 3}
"""The rows that each logs in a second."""


def drive(heard: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A winding road past a mast in every kilometre, with shadowing and an outage of 400 m."""
    rng, seconds = np.random.default_rng(0), np.arange(int(LENGTH_M / SPEED_M_S))
    road = np.cumsum(SPEED_M_S * np.exp(1j * (0.6 + 0.9 * np.sin(seconds / 90))))
    masts = road[36::72] + 250 * np.exp(2j * np.pi * rng.random(20))
    shadow = 40 * gaussian_filter1d(rng.normal(size=(len(road), len(masts))), 8, axis=0)
    power = -5 - 32 * np.log10(np.abs(road[:, None] - masts)) + shadow + rng.normal(size=shadow.shape)
    best, at = np.argsort(-power)[:, :heard].ravel(), np.repeat(seconds, heard)

    def placed(points: np.ndarray) -> dict[str, np.ndarray]:
        lon, lat = to_lon_lat(np.column_stack([points.real, points.imag]), ORIGIN).round(6).T
        return {"lat": lat, "lon": lon}

    log = pd.DataFrame(
        {"time": 1_742_292_000 + at, **placed(road[at]), "pci": best, "rsrp": power[at, best].round()}
    )
    log[["pci", "rsrp"]] = log[["pci", "rsrp"]].mask(log.time.between(1_742_292_700, 1_742_292_728), axis=0)
    return log, pd.DataFrame({"pci": range(len(masts)), **placed(masts)})


def errors(folder: Path) -> np.ndarray:
    """How far 5,000 of the map's means are from the model's, in its standard deviations."""
    params, rows = load_params(folder / "params.json"), pd.read_csv(folder / "coverage.csv").dropna()
    log, rows = (
        read_log(folder / "drive.csv", frame=Frame.from_dict(params.frame)),
        rows.sample(5000, random_state=0),
    )
    exact = predict_log(params, log, read_query(rows[["station", "lat", "lon"]], log.frame))
    return np.abs(rows["mean"].to_numpy() - exact.mean) / exact.std


def measure(name: str, folder: Path) -> None:
    log, stations = drive(DRIVES[name])
    folder.mkdir(parents=True, exist_ok=True)
    log.to_csv(folder / "drive.csv", index=False)
    fit(folder / "drive.csv", stations=stations, carrier_hz=1.8e9).save(folder / "params.json")
    files = (f"--log={folder}/drive.csv", f"--params={folder}/params.json", f"--out={folder}")
    start, before = time.perf_counter(), psutil.Process().cpu_times()
    run_python("-m", "mmkernel", "coverage", *files, "--threshold=-100", "--threshold=-90")
    wall_s, after = time.perf_counter() - start, psutil.Process().cpu_times()
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    page_mb = (folder / "coverage.html").stat().st_size / 1e6
    print(
        f"{name}, {len(log):,} rows: {wall_s:.1f} s ({cpu_s:.1f} s of CPU time), a page of {page_mb:.1f} MB"
    )
    median, most, worst = np.quantile(errors(folder), (0.5, 0.99, 1))
    print(f"  off by {median:.3f} std at the median, {most:.2f} at the 99th percentile, {worst:.2f} at most")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name in DRIVES:
            measure(name, Path(sys.argv[1] if sys.argv[1:] else scratch).resolve() / name.split()[0])


if __name__ == "__main__":
    main()
