"""Set ``fit`` then ``predict``, with their defaults, against a forest and kriging on five public logs.

    python -m eval.fit_logs [NAME...] [--data FOLDER] [--develop]

Each model is given the first 70% of a log, by time or else by row, and predicts the rest. With ``--develop``
that rest is never read: the first 70% is itself cut in the same way. docs/data.md credits the logs.
"""

import argparse
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pandas as pd

from eval.data import DATA
from eval.fit_baselines import Rows, forest, kriging
from mmkernel import fit, read_log
from mmkernel.basics import Floats
from mmkernel.fitting import predict_log
from mmkernel.fitting.holdout import Forecast, score, split_by_time
from mmkernel.fitting.model.layout import Layout, places_of
from mmkernel.logs import Log, Query, read_query

LOGS = {
    "feup": ("feup/contexts.csv", "rate", None),
    "powder": ("powder/drive.csv", "rss_db", "powder/stations.csv"),
    "purdue": ("purdue/mmwave.csv", "rate", None),
    "duke": ("duke/pixel.csv", "rate", None),
    "dortmund": ("dortmund/highway.csv", "rate", None),
    "payload": ("dortmund/highway.csv", "rate", None),
}
"""Each log's file, its reward, and its stations' file."""
COVARIATES = {"payload": ["payload_mb"]}
"""Every model is given these. They are no part of the geometric mean."""


def cut(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The first 70% and the rest."""
    rows = np.arange(len(table))
    first, rest = split_by_time(rows, table["time"].rank().to_numpy() if "time" in table else rows, 0.3)
    return table.iloc[first], table.iloc[rest]


def read(name: str, data: Path, known: pd.DataFrame, rest: pd.DataFrame) -> tuple[Log, Query, Floats]:
    """The rows to learn from, the queries, and their rewards, which no model sees."""
    _, reward, stations = LOGS[name]
    log = read_log(known, stations=stations and data / "logs" / stations, columns={"rate": reward})
    query = read_query(rest.drop(columns=reward), log.frame)
    assert query.usable.all()
    return log, query, rest[reward].to_numpy()


def baselines(log: Log, query: Query, rewards: Floats, columns: list[str]) -> dict[str, float]:
    """The RMSE of each."""
    layout = Layout(places_of(query), on_map=bool(log.frame.points))
    known, asked = (
        Rows(rows.contexts, layout.positions(rows.contexts), *map(rows.values, columns))
        for rows in (log, query)
    )
    errors = {model.__name__: model(known, log.rewards, asked) - rewards for model in (forest, kriging)}
    return {name: float(np.sqrt(np.mean(error**2))) for name, error in errors.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(LOGS)}; default: all")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--develop", action="store_true", help="stay inside the first 70%%")
    options = parser.parse_args()
    if unknown := set(options.names) - set(LOGS):
        parser.error(f"no log is named {min(unknown)}")
    if not options.data.is_dir():
        print(f"Skipped: no public data in {options.data}; set MMKERNEL_DATA or pass --data")
        return
    print("log        forest  kriging mmkernel  ratio  coverage  CPU s  weights")
    ratios = []
    for name in options.names or LOGS:
        known, rest = cut(pd.read_csv(options.data / "logs" / LOGS[name][0]))
        log, query, rewards = read(name, options.data, *(cut(known) if options.develop else (known, rest)))
        start = time.process_time()
        params = fit(log, covariates=(columns := COVARIATES.get(name, []))).params
        seconds, found = time.process_time() - start, predict_log(params, log, query)
        ours = score(Forecast(found.mean, np.sqrt(found.std**2 + found.noise)), rewards)
        theirs = baselines(log, query, rewards, columns)
        ratio = ours.rmse / min(theirs.values())
        ratios += [] if columns else [ratio]
        print(
            f"{name:<8}{theirs['forest']:>9.3f}{theirs['kriging']:>9.3f}{ours.rmse:>9.3f}{ratio:>7.3f}"
            f"{ours.coverage:>10.1%}{seconds:>7.0f} ",
            ", ".join(f"{member.name} {member.weight:.0%}" for member in params.blend.members),
            flush=True,
        )
    if ratios:
        print(f"Geometric mean of the ratios: {geometric_mean(ratios):.4f}")


if __name__ == "__main__":
    main()
