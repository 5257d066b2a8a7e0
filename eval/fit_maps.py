"""What ``fit --map`` gains, on the example drive and on Duke's campus.

The example's figure is the hold-out of ``--holdout-by place``, for each of N draws of the squares, with
and without the map. Duke is cut as in ``eval.fit_logs``, and has its masts' positions. It is fitted with
N seeds, each of which draws other blocks of rows.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from eval.data import public
from eval.fit_logs import cut
from eval.processes import run_python
from eval.tables import Row, table_parser, write_table
from mmkernel import fit, read_log
from mmkernel.fitting import FitSettings, predict_log
from mmkernel.fitting.holdout import Forecast, score
from mmkernel.logs import read_query
from mmkernel.sim import write_example

TINY_EXAMPLE = "--max-epochs", 1, "--where", "speed_kmh > 45"
TINY_STRIDE = 40
"""A tiny run keeps one in this many of Duke's rows."""


def example(seed: int, folder: Path, tiny: bool) -> Row:
    drive, stations = write_example(folder)
    command = ["-m", "mmkernel", "fit", drive, "--stations", stations, "--out", folder / "p.json", "--json"]
    command += ["--holdout-by", "place", "--seed", seed, *(TINY_EXAMPLE if tiny else ())]
    plain, mapped = (
        json.loads(run_python(*command, *more))["holdout"]["models"]["mmkernel"]
        for more in ([], ["--map", "helsinki"])
    )
    errors = f"{plain['rmse']:.0f}", f"{mapped['rmse']:.0f}"
    return "The simulated 28 GHz example, Mbit/s", str(seed), *errors, f"{mapped['coverage']:.1%}"


def duke(seed: int, tiny: bool) -> Row:
    table = pd.read_csv(public("logs/duke/pixel.csv"))
    known, rest = cut(table[::TINY_STRIDE] if tiny else table)
    log = read_log(known, stations=public("logs/duke/stations.csv"))
    query = read_query(rest.drop(columns="rate"), log.frame)
    scores = []
    for map_ in (None, public("maps/duke.osm.bz2")):
        found = predict_log(fit(log, map=map_, settings=FitSettings(seed=seed)).params, log, query)
        scores.append(score(Forecast(found.mean, np.sqrt(found.std**2 + found.noise)), rest.rate.to_numpy()))
    plain, mapped = scores
    errors = f"{plain.rmse:.2f}", f"{mapped.rmse:.2f}"
    return "Duke with its masts, dB", str(seed), *errors, f"{mapped.coverage:.1%}"


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--splits", type=int, default=3, metavar="N")
    options = parser.parse_args()
    seeds = range(1 if options.tiny else options.splits)
    campus = [duke(seed, options.tiny) for seed in seeds]
    with tempfile.TemporaryDirectory() as folder:
        simulated = [example(seed, Path(folder), options.tiny) for seed in seeds]
    headings = "Log", "Seed", "Without the map", "With it", "95% coverage"
    write_table(options.out, "buildings", headings, simulated + campus)


if __name__ == "__main__":
    main()
