"""What ``fit --map`` gains, on the example drive and on Duke's campus.

    python -m eval.fit_maps [--data FOLDER] [--splits N]

The example's figure is the hold-out of ``--holdout-by place``, for each of N draws of the squares, with
and without the map. Duke is cut as in ``eval.fit_logs``, and has its masts' positions. It is fitted with
N seeds, each of which draws other blocks of rows.
"""

import argparse
import json
import tempfile
from itertools import product
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pandas as pd

from eval.data import DATA
from eval.fit_logs import cut
from eval.processes import run_python
from mmkernel import fit, read_log
from mmkernel.fitting import FitSettings, predict_log
from mmkernel.fitting.holdout import Forecast, score
from mmkernel.logs import read_query
from mmkernel.sim import write_example


def example(splits: int, folder: Path) -> None:
    (drive, stations), ratios = write_example(folder), []
    command = ["-m", "mmkernel", "fit", drive, "--stations", stations, "--out", folder / "p.json", "--json"]
    for seed in range(splits):
        split = ["--holdout-by", "place", "--seed", seed]
        mapped, plain = (
            json.loads(run_python(*command, *split, *more))["holdout"]["models"]["mmkernel"]
            for more in (["--map", "helsinki"], [])
        )
        ratios.append(mapped["rmse"] / plain["rmse"])
        errors = f"{mapped['rmse']:.0f} against {plain['rmse']:.0f}, {ratios[-1]:.3f}"
        print(f"Example, squares {seed}: {errors}; coverage {mapped['coverage']:.1%}", flush=True)
    print(f"Example, geometric mean: {geometric_mean(ratios):.3f}")


def duke(seeds: int, data: Path) -> None:
    known, rest = cut(pd.read_csv(data / "logs/duke/pixel.csv"))
    log = read_log(known, stations=data / "logs/duke/stations.csv")
    query = read_query(rest.drop(columns="rate"), log.frame)
    for seed, map_ in product(range(seeds), (None, data / "maps/duke.osm.bz2")):
        found = predict_log(fit(log, map=map_, settings=FitSettings(seed=seed)).params, log, query)
        ours = score(Forecast(found.mean, np.sqrt(found.std**2 + found.noise)), rest.rate.to_numpy())
        case = f"Duke, seed {seed}, {'with' if map_ else 'without'} the map"
        print(f"{case}: {ours.rmse:.3f}; coverage {ours.coverage:.1%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        example(options.splits, Path(folder))
    if options.data.is_dir():
        duke(options.splits, options.data)
    else:
        print(f"Skipped Duke: no public data in {options.data}; set MMKERNEL_DATA or pass --data")


if __name__ == "__main__":
    main()
