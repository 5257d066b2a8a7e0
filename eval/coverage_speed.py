"""Time ``mmkernel coverage`` on simulated drives of 20 km.

Each is fitted first, which is not timed. The command then runs in a new process on one thread, with its
default cells and two thresholds. A sample of the map's rows is held against ``predict``. The maps stay under
``--out``.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy.ndimage import gaussian_filter1d

from eval.processes import run_python
from eval.tables import Row, table_parser, write_table
from mmkernel import fit
from mmkernel.fitting import load_params, predict_log
from mmkernel.geo import to_lon_lat
from mmkernel.logs import Frame, read_log, read_query

LENGTH_M, SPEED_M_S, ORIGIN = 20_000, 50 / 3.6, (11.2, 48.3)
DRIVES = {"The serving cell": 1, "A scan of three cells": 3}
"""The rows that each logs in a second."""
CHECKED_ROWS = 5000
TINY_ROWS = 60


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
    """How far a sample of the map's means are from the model's, in its standard deviations."""
    params, rows = load_params(folder / "params.json"), pd.read_csv(folder / "coverage.csv").dropna()
    log = read_log(folder / "drive.csv", frame=Frame.from_dict(params.frame))
    rows = rows.sample(min(CHECKED_ROWS, len(rows)), random_state=0)
    exact = predict_log(params, log, read_query(rows[["station", "lat", "lon"]], log.frame))
    return np.abs(rows["mean"].to_numpy() - exact.mean) / exact.std


def measure(name: str, folder: Path, rows: int | None) -> Row:
    log, stations = drive(DRIVES[name])
    log = log[:rows]
    folder.mkdir(parents=True, exist_ok=True)
    log.to_csv(folder / "drive.csv", index=False)
    fit(folder / "drive.csv", stations=stations, carrier_hz=1.8e9).save(folder / "params.json")
    files = (f"--log={folder}/drive.csv", f"--params={folder}/params.json", f"--out={folder}")
    before = psutil.Process().cpu_times()
    run_python("-m", "mmkernel", "coverage", *files, "--threshold=-100", "--threshold=-90")
    after = psutil.Process().cpu_times()
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    page_mb = (folder / "coverage.html").stat().st_size / 1e6
    most, worst = np.quantile(errors(folder), (0.99, 1))
    cost = f"{cpu_s:.0f} s", f"{page_mb:.1f} MB"
    return name, f"{len(log):,}", *cost, f"Up to {most:.2f} `std`", f"{worst:.2f} `std`"


def main() -> None:
    options = table_parser(__doc__).parse_args()
    names = list(DRIVES)[:1] if options.tiny else DRIVES
    rows = [
        measure(name, options.out.resolve() / f"heard-{DRIVES[name]}", TINY_ROWS if options.tiny else None)
        for name in names
    ]
    headings = "Log", "Rows", "Time", "Page", "99% of errors", "Largest error"
    write_table(options.out, "speed-coverage", headings, rows)


if __name__ == "__main__":
    main()
