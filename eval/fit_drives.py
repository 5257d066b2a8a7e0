"""How often the 95% intervals hold on later laps and drives.

One table fits the first laps of Dortmund and one drive of FEUP, and predicts the rest. The other makes up
walks of one loop on different days, each with a level and a pattern of its own, fits the first few and
predicts eight more. docs/data.md credits the logs.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from eval.data import public
from eval.tables import Row, seeds_text, table_parser, write_table
from mmkernel import fit, read_log
from mmkernel.fitting import predict_log
from mmkernel.fitting.holdout import Forecast, Score, score
from mmkernel.logs import read_query

STEPS, LATER_WALKS = 150, 8
MASTS = pd.DataFrame({"station": ["a", "b"], "x": [-60.0, 330.0], "y": [20.0, -150.0]})
LAPS = (1, 2, 3, 5, 7)
WALKS = (1, 2, 3, 6)
"""How many of each are fitted."""
DAYS = ((1.0, 1.0), (3.0, 3.0), (5.0, 4.0))
"""The deviations, in dB, of a walk's own level and of its own pattern. The pattern that lasts has 6 dB."""


def scored(known: pd.DataFrame, rest: pd.DataFrame, reward: str, **reading: object) -> Score:
    """Fit on ``known``, and predict single measurements of ``rest``."""
    log = read_log(known, columns={"rate": reward}, **reading)
    found = predict_log(fit(log).params, log, read_query(rest.drop(columns=reward), log.frame))
    return score(Forecast(found.mean, np.sqrt(found.std**2 + found.noise)), rest[reward].to_numpy())


def later_laps(counts: Sequence[int]) -> Iterator[Row]:
    table = pd.read_csv(public("logs/dortmund/highway.csv"))
    for laps in counts:
        first = table.lap.rank(method="dense") <= laps
        found = scored(table[first], table[~first], "rate")
        yield "Dortmund", f"The first {laps} of ten laps", f"{found.rmse:.2f}", f"{found.coverage:.1%}"


def other_drive() -> Iterator[Row]:
    table = pd.read_csv(public("logs/feup/contexts.csv"))
    first = table.time <= table.time[table.time.diff(-1).idxmin()]
    for name, known in (("first", first), ("second", ~first)):
        found = scored(table[known], table[~known], "rate")
        yield "FEUP", f"The {name} drive", f"{found.rmse:.2f}", f"{found.coverage:.1%}"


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


def later_walks(day: tuple[float, float], counts: Sequence[int], seeds: list[int]) -> Row:
    """For each count of walks fitted: the mean coverage, and the least of any seed."""
    cells = []
    for count in counts:
        coverages = []
        for seed in seeds:
            table = made_up_walks(count + LATER_WALKS, *day, seed)
            first = table.time < 86_400 * count
            coverages.append(scored(table[first], table[~first], "rsrp", stations=MASTS).coverage)
        cells.append(f"{np.mean(coverages):.1%} ({100 * min(coverages):.1f})")
    return "{:g} and {:g} dB".format(*day), *cells


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    some = slice(1 if options.tiny else None)
    seeds = options.seeds[some]
    headings = "A day's level and pattern", *(f"{count} fitted" for count in WALKS[some])
    rows = [later_walks(day, WALKS[some], seeds) for day in DAYS[some]]
    write_table(options.out, "later-walks", headings, rows, f"The walks have {seeds_text(seeds)}.")
    rows = [*later_laps(LAPS[some]), *([] if options.tiny else other_drive())]
    write_table(options.out, "later-drives", ("Log", "Fitted on", "RMSE, Mbit/s", "95% coverage"), rows)


if __name__ == "__main__":
    main()
