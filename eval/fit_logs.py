"""Set ``fit`` then ``predict``, with their defaults, against a forest and kriging on five public logs.

Each model is given the first 70% of a log, by time or else by row, and predicts the rest. With ``--develop``
that rest is never read: the first 70% is itself cut in the same way. docs/data.md credits the logs.
"""

import time
from statistics import geometric_mean

import numpy as np
import pandas as pd

from eval.data import public
from eval.fit_baselines import Rows, forest, kriging
from eval.tables import Row, table_parser, write_table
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
TITLES = {
    "feup": ("FEUP, Mbit/s", "802.11n"),
    "powder": ("POWDER, dB", "462.7 MHz"),
    "purdue": ("Purdue, dB", "28 GHz"),
    "duke": ("Duke, dB", "CBRS"),
    "dortmund": ("Dortmund, Mbit/s", "LTE"),
    "payload": ("Dortmund, all given `payload_mb`", "LTE"),
}
TINY_ROWS = 100


def cut(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The first 70% and the rest."""
    rows = np.arange(len(table))
    first, rest = split_by_time(rows, table["time"].rank().to_numpy() if "time" in table else rows, 0.3)
    return table.iloc[first], table.iloc[rest]


def read(name: str, known: pd.DataFrame, rest: pd.DataFrame) -> tuple[Log, Query, Floats]:
    """The rows to learn from, the queries, and their rewards, which no model sees."""
    _, reward, stations = LOGS[name]
    log = read_log(known, stations=stations and public(f"logs/{stations}"), columns={"rate": reward})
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


def compared(name: str, develop: bool, rows: int | None) -> tuple[Row, float]:
    """Return a log's row of the table, and the ratio of our error to the better baseline's."""
    known, rest = cut(pd.read_csv(public(f"logs/{LOGS[name][0]}"), nrows=rows))
    log, query, rewards = read(name, *(cut(known) if develop else (known, rest)))
    columns = COVARIATES.get(name, [])
    start = time.process_time()
    params = fit(log, covariates=columns).params
    seconds = time.process_time() - start
    found = predict_log(params, log, query)
    ours = score(Forecast(found.mean, np.sqrt(found.std**2 + found.noise)), rewards)
    theirs = baselines(log, query, rewards, columns)
    ratio = ours.rmse / min(theirs.values())
    errors = (f"{error:.2f}" for error in (theirs["forest"], theirs["kriging"], ours.rmse))
    return (*TITLES[name], *errors, f"{ratio:.3f}", f"{ours.coverage:.1%}", f"{seconds:.0f} s"), ratio


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(LOGS)}; default: all")
    parser.add_argument("--develop", action="store_true", help="stay inside the first 70%%")
    options = parser.parse_args()
    if unknown := set(options.names) - set(LOGS):
        parser.error(f"no log is named {min(unknown)}")
    rows, ratios = [], []
    for name in options.names or (["purdue"] if options.tiny else LOGS):
        row, ratio = compared(name, options.develop, TINY_ROWS if options.tiny else None)
        rows.append(row)
        if name not in COVARIATES:
            ratios.append(ratio)
    note = ""
    if ratios:
        note = f"Without the payload's row, the geometric mean of the ratios is {geometric_mean(ratios):.3f}."
    headings = "Log", "Band", "Forest", "Kriging", "mmkernel", "Ratio", "95% coverage", "CPU time"
    write_table(options.out, "accuracy", headings, rows, note)


if __name__ == "__main__":
    main()
