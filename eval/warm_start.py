"""What a warm start gains, in the simulator and on public logs.

Each simulated log is of seed 50, and is judged on the traffic of other seeds, as a share of a cold start.
"""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from eval.data import public
from eval.figures import default_maps
from eval.paper.experiments import map_source
from eval.paper.results import map_title
from eval.tables import Row, seeds_text, table_parser, write_table
from eval.worlds import VARIANTS
from mmkernel import fit, read_log
from mmkernel.bandit import with_params
from mmkernel.bandit.registry import make_policy
from mmkernel.context import offsets
from mmkernel.fitting import Params, predict_log
from mmkernel.logs import Log
from mmkernel.replay import replay
from mmkernel.sim import RunSettings, World, simulate
from mmkernel.sim.results import LOG_COLUMNS
from mmkernel.sim.world import Period

LOG_SEED = 50
LOG_PERIODS = 600
VARIANT_TITLES = ("Exact", "Compact", "Aware")
PUBLIC_LOGS = {
    "FEUP, Mbit/s": ("feup/contexts.csv", "rate", None),
    "POWDER, dB": ("powder/drive.csv", "rss_db", "powder/stations.csv"),
}


@dataclass(frozen=True)
class Trial:
    """A map, the length of its logs, and the seeds that they are judged on."""

    map: str
    periods: int
    seeds: tuple[int, ...]

    @property
    def first_periods(self) -> slice:
        return slice(0, self.periods // 6)

    @property
    def later_periods(self) -> slice:
        return slice(self.periods // 2, self.periods)


class Remembered(World):
    """Computes each period once. Every third station's signal is changed by ``change_db``."""

    def __init__(self, settings: RunSettings, change_db: float = 0.0) -> None:
        super().__init__(settings)
        self._periods: dict[int, Period] = {}
        self._gain = 10 ** (change_db / 10)

    def period(self, index: int) -> Period:
        if index not in self._periods:
            self._periods[index] = period = super().period(index)
            period.links.signal_w[period.candidates % 3 == 0] *= self._gain
        return self._periods[index]


def settings(name: str, seed: int, periods: int, **others: Any) -> RunSettings:
    run = {"map": {"source": map_source(name)}, "seed": seed, "periods": periods, "device": "cpu"}
    return RunSettings.from_dict(run | {"policies": ["random"]} | others)


@cache
def world(trial: Trial, seed: int) -> World:
    return Remembered(settings(trial.map, seed, trial.periods))


@cache
def logged(trial: Trial, policy: str, change_db: float = 0.0) -> pd.DataFrame:
    run = settings(trial.map, LOG_SEED, trial.periods, policies=[policy])
    there = Remembered(run, change_db) if change_db else world(trial, LOG_SEED)
    rows = pd.DataFrame(simulate(run, world=there).policies[policy].log, columns=list(LOG_COLUMNS))
    return rows.astype({"vehicle": int, "station": int})


@cache
def on_the_map(trial: Trial, policy: str) -> tuple[Log, Params]:
    """The log with positions and its masts, and its fit."""
    rows, masts = logged(trial, policy), world(trial, LOG_SEED).scene.stations_m
    places = masts[rows.station, :2] + offsets(rows[list(LOG_COLUMNS[2:-1])].to_numpy())[:, None].view(float)
    stations = pd.DataFrame({"station": range(len(masts)), "x": masts[:, 0], "y": masts[:, 1]})
    log = read_log(
        rows.assign(x=places[:, 0], y=places[:, 1]).drop(columns=["angle", "distance"]), stations=stations
    )
    return log, fit(log).params


def regret(trial: Trial, span: slice, kind: str, start: Log | Params | None) -> float:
    """Return the sum over the seeds and the ``span`` of periods."""
    policy: Any = make_policy(kind, with_params(kind, {}, start) if isinstance(start, Params) else {})
    if isinstance(start, Log):
        policy.warm_start(start)
    total = 0.0
    for seed in trial.seeds:
        run = settings(trial.map, seed, span.stop)
        result = simulate(run, world=world(trial, seed), policies={kind: copy.deepcopy(policy)})
        total += result.policies[kind].regret_bps[span].sum()
    return total


def shares(trial: Trial, starts: dict[str, Any], span: slice) -> Iterator[Row]:
    cold = {kind: regret(trial, span, kind, None) for kind in VARIANTS}
    for label, start in starts.items():
        warm = [regret(trial, span, kind, start) / cold[kind] for kind in VARIANTS]
        yield label, f"{span.start} to {span.stop}", *(f"{share:.2f}" for share in warm)


def regrets(trial: Trial) -> Iterator[Row]:
    """Regret in the first periods, and in later ones when stations have changed since the log."""
    starts: dict[str, Any] = {f"The log of `{one}`": read_log(logged(trial, one)) for one in ("a3", "random")}
    starts["The log of `a3`, as if of one vehicle"] = read_log(_one_after_another(logged(trial, "a3")))
    starts |= {f"The fit of `{one}`'s log alone": on_the_map(trial, one)[1] for one in ("a3", "random")}
    yield from shares(trial, starts, trial.first_periods)
    stale = {
        "The log of `a3`; a third of the stations have gained 20 dB": read_log(logged(trial, "a3", -20)),
        "The same, but they have lost 20 dB": read_log(logged(trial, "a3", 20)),
    }
    yield from shares(trial, stale, trial.later_periods)


def _one_after_another(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(time=rows.time + 1000 * rows.vehicle.rank(method="dense"), vehicle=0)


def bias(trial: Trial) -> Iterator[Row]:
    """A fit's bias and RMSE over all links, and the true rate of its best station, in Mbit/s."""
    fits = {"`a3`, as it is": ("a3", 0), "`a3`, corrected": ("a3", None), "`random`": ("random", None)}
    for label, (policy, censoring) in fits.items():
        log, params = on_the_map(trial, policy)
        errors, earned = [], []
        places = pd.Index(np.array(log.station_names, int))
        periods = [
            world(trial, seed).period(at) for seed in trial.seeds for at in range(0, trial.periods, 20)
        ]
        masks = [np.isin(period.candidates, places) for period in periods]
        queries = np.vstack([period.contexts[mask] for period, mask in zip(periods, masks, strict=True)])
        queries[:, 0], queries[:, -1] = places.get_indexer(queries[:, 0]), 1
        means = predict_log(params, log, queries, censoring=censoring).mean
        for period, mask, mean in zip(
            periods, masks, np.split(means, np.cumsum([*map(np.sum, masks)])), strict=False
        ):
            rates = period.links.rates(
                np.where(period.mask.any(axis=1), period.links.signal_w.argmax(axis=1), -1)
            )
            table = np.full(mask.shape, -np.inf)
            table[mask] = mean
            errors += list(mean - rates[mask])
            earned += list(rates[np.arange(len(rates)), table.argmax(axis=1)][mask.any(axis=1)])
        figures = np.mean(errors), np.sqrt(np.mean(np.square(errors))), np.mean(earned)
        yield label, *(f"{figure / 1e6:.0f}" for figure in figures)


def real(rows: int | None) -> Iterator[Row]:
    """Mean reward in a replay of the last 30%, after the best station's rows of the first 70%."""
    for title, (file, reward, stations) in PUBLIC_LOGS.items():
        table = pd.read_csv(public(f"logs/{file}"), nrows=rows)
        early = table.time.rank(method="dense", pct=True) <= 0.7
        served = table.loc[table[early].groupby("time")[reward].idxmax()]
        earlier = read_log(served, stations=stations and public(f"logs/{stations}"))
        rest = read_log(table[~early], frame=earlier.frame)
        starts = {"Cold": (None, None), "Warm, `censoring=0`": (earlier, 0), "Warm": (earlier, None)}
        for label, (start, censoring) in starts.items():
            result = replay(rest, VARIANTS, warm_start=start, censoring=censoring)
            name = "" if start else f"{title}; the best is {result.best_step_reward:.2f}"
            yield name, label, *(f"{one.mean_reward:.2f}" for one in result.policies.values())


def side_by_side(tables: list[Iterator[Row]], labels: int) -> Iterator[Row]:
    """Join the maps' tables cell by cell, but for their first columns, which hold ``labels``."""
    for rows in zip(*tables, strict=True):
        figures = zip(*(row[labels:] for row in rows), strict=True)
        yield *rows[0][:labels], *map(", ".join, figures)


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--maps", nargs="+", help="default: helsinki and manhattan")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    trials = [Trial(name, LOG_PERIODS, tuple(options.seeds)) for name in options.maps or default_maps()]
    if options.tiny:
        trials = [Trial("helsinki", 12, (1,))]
    maps = " and then ".join(map_title(trial.map) for trial in trials)
    note = f"Each cell gives {maps}. Logs have {trials[0].periods} periods, and are judged on "
    note += f"{seeds_text(trials[0].seeds)}."

    rows = side_by_side([regrets(trial) for trial in trials], 2)
    write_table(options.out, "warm-start", ("Started from", "Periods", *VARIANT_TITLES), rows, note)
    rows = side_by_side([bias(trial) for trial in trials], 1)
    headings = "Fit of the log of", "Bias", "RMSE", "True rate of its best station"
    write_table(options.out, "serving-cells", headings, rows, note)
    rows = real(200 if options.tiny else None)
    write_table(options.out, "warm-start-logs", ("Log", "Start", *VARIANT_TITLES), rows)


if __name__ == "__main__":
    main()
