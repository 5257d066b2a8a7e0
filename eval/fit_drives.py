"""How often the 95% intervals hold on later laps and drives: ``python -m eval.fit_drives [STUDY...]``.

``public`` fits the first laps of Dortmund and the first drive of FEUP, and predicts the rest. ``walks`` makes
up walks of one loop on different days, each with a level and a pattern of its own, fits the first few and
predicts eight more. docs/data.md credits the logs.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from eval.data import DATA
from mmkernel import fit, read_log
from mmkernel.fitting import predict_log
from mmkernel.fitting.holdout import Forecast, Score, score
from mmkernel.logs import read_query

STEPS, LATER_WALKS = 150, 8
MASTS = pd.DataFrame({"station": ["a", "b"], "x": [-60.0, 330.0], "y": [20.0, -150.0]})
DAYS = {"alike": (1.0, 1.0), "usual": (3.0, 3.0), "unlike": (5.0, 4.0)}
"""The deviations, in dB, of a walk's own level and of its own pattern. The pattern that lasts has 6 dB."""


def scored(known: pd.DataFrame, rest: pd.DataFrame, reward: str, **reading: object) -> Score:
    """Fit on ``known``, and predict single measurements of ``rest``."""
    log = read_log(known, columns={"rate": reward}, **reading)
    found = predict_log(fit(log).params, log, read_query(rest.drop(columns=reward), log.frame))
    return score(Forecast(found.mean, np.sqrt(found.std**2 + found.noise)), rest[reward].to_numpy())


def public(data: Path, seeds: list[int]) -> Iterator[str]:
    """The log, what was fitted, RMSE, coverage."""
    table = pd.read_csv(data / "logs/dortmund/highway.csv")
    for laps in (1, 2, 3, 5, 7):
        first = table.lap.rank(method="dense") <= laps
        found = scored(table[first], table[~first], "rate")
        yield f"Dortmund | {laps} of ten laps | {found.rmse:.2f} | {found.coverage:.1%}"
    table = pd.read_csv(data / "logs/feup/contexts.csv")
    first = table.time <= table.time[table.time.diff(-1).idxmin()]
    for name, known in (("first", first), ("second", ~first)):
        found = scored(table[known], table[~known], "rate")
        yield f"FEUP | the {name} drive, {known.sum():,} rows | {found.rmse:.2f} | {found.coverage:.1%}"


def made_up_walks(count: int, level_db: float, pattern_db: float, seed: int) -> pd.DataFrame:
    """Power from two masts round a loop of 600 m, once a day, with shadowing that decays over 25 m."""
    generator = np.random.default_rng(seed)
    loop = 130 + 95 * np.exp(2j * np.pi * np.arange(STEPS) / STEPS)
    root = np.linalg.cholesky(np.exp(-np.abs(loop[:, None] - loop) / 25))
    masts = (MASTS.x + 1j * MASTS.y).to_numpy()
    lasting = (
        -25 - 30 * np.log10(np.abs(loop[:, None] - masts)) + 6 * root @ generator.normal(size=(STEPS, 2))
    )
    tables = []
    for day in range(count):
        level = level_db * (0.8 * generator.normal() + 0.6 * generator.normal(size=2))
        pattern = pattern_db * root @ generator.normal(size=(STEPS, 2))
        power = lasting + level + pattern + generator.normal(0, 1.5, (STEPS, 2))
        fixes = np.repeat(loop + generator.normal(0, 1.5, (STEPS, 2)) @ [1, 1j], 2)
        columns = {
            "time": 86_400 * day + np.repeat(3 * np.arange(STEPS), 2),
            "x": fixes.real,
            "y": fixes.imag,
        }
        tables.append(pd.DataFrame(columns | {"station": [*MASTS.station] * STEPS, "rsrp": power.ravel()}))
    return pd.concat(tables, ignore_index=True)


def walks(data: Path, seeds: list[int]) -> Iterator[str]:
    """The days, walks fitted, mean RMSE, mean coverage, the least coverage of a seed."""
    for name, deviations in DAYS.items():
        for count in (1, 2, 3, 6):
            scores = []
            for seed in seeds:
                table = made_up_walks(count + LATER_WALKS, *deviations, seed)
                first = table.time < 86_400 * count
                scores.append(scored(table[first], table[~first], "rsrp", stations=MASTS))
            rmse, coverages = np.mean([one.rmse for one in scores]), [one.coverage for one in scores]
            yield f"{name} | {count} | {rmse:.2f} | {np.mean(coverages):.1%} | {min(coverages):.1%}"


def main() -> None:
    studies = {study.__name__: study for study in (public, walks)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="public or walks; default: both")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    options = parser.parse_args()
    for name in options.studies or studies:
        if name not in studies:
            parser.error(f"no study is named {name}")
        if name == "public" and not options.data.is_dir():
            print(f"Skipped: no public data in {options.data}; set MMKERNEL_DATA or pass --data")
            continue
        print(studies[name].__doc__)
        for row in studies[name](options.data, options.seeds):
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
