"""What a warm start gains, in the simulator and on public logs.

    python -m eval.warm_start [STUDY...] [--maps helsinki manhattan] [--seeds 1 2 3]

Each log is 600 periods of seed 50, and is judged on the traffic of other seeds, as a share of a cold start.
"""

import argparse
import copy
import time
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from eval.data import DATA
from eval.paper.experiments import map_source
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

Row = tuple[Any, ...]
LOG_SEED, LOG_PERIODS, FIRST_PERIODS = 50, 600, 100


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
def world(name: str, seed: int) -> World:
    return Remembered(settings(name, seed, LOG_PERIODS))


@cache
def logged(name: str, policy: str, change_db: float = 0.0, periods: int = LOG_PERIODS) -> pd.DataFrame:
    run = settings(name, LOG_SEED, periods, policies=[policy])
    there = Remembered(run, change_db) if change_db or periods != LOG_PERIODS else world(name, LOG_SEED)
    rows = pd.DataFrame(simulate(run, world=there).policies[policy].log, columns=list(LOG_COLUMNS))
    return rows.astype({"vehicle": int, "station": int})


@cache
def on_the_map(name: str, policy: str) -> tuple[Log, Params]:
    """The log with positions and its masts, and its fit."""
    rows, masts = logged(name, policy), world(name, LOG_SEED).scene.stations_m
    places = masts[rows.station, :2] + offsets(rows[list(LOG_COLUMNS[2:-1])].to_numpy())[:, None].view(float)
    stations = pd.DataFrame({"station": range(len(masts)), "x": masts[:, 0], "y": masts[:, 1]})
    log = read_log(
        rows.assign(x=places[:, 0], y=places[:, 1]).drop(columns=["angle", "distance"]), stations=stations
    )
    return log, fit(log).params


def regrets(name: str, seeds: list[int], periods: int, kind: str, start: Log | Params | None) -> np.ndarray:
    """``seeds × periods``."""
    policy: Any = make_policy(kind, with_params(kind, {}, start) if isinstance(start, Params) else {})
    if isinstance(start, Log):
        policy.warm_start(start)
    runs = (
        simulate(
            settings(name, seed, periods), world=world(name, seed), policies={kind: copy.deepcopy(policy)}
        )
        for seed in seeds
    )
    return np.array([run.policies[kind].regret_bps for run in runs])


def shares(name: str, seeds: list[int], starts: dict[str, Any], span: slice) -> Iterator[Row]:
    cold = {kind: regrets(name, seeds, span.stop, kind, None)[:, span].sum() for kind in VARIANTS}
    for label, start in starts.items():
        warm = [regrets(name, seeds, span.stop, kind, start)[:, span].sum() / cold[kind] for kind in VARIANTS]
        yield name, label, *(f"{share:.2f}" for share in warm)


def targets(name: str, seeds: list[int]) -> Iterator[Row]:
    """Regret over the first 100 periods."""
    starts: dict[str, Any] = {f"the log of {one}": read_log(logged(name, one)) for one in ("a3", "random")}
    starts["one vehicle at a time of a3's"] = read_log(_one_after_another(logged(name, "a3")))
    starts |= {f"the fit of {one}'s log alone": on_the_map(name, one)[1] for one in ("a3", "random")}
    return shares(name, seeds, starts, slice(0, FIRST_PERIODS))


def _one_after_another(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(time=rows.time + 1000 * rows.vehicle.rank(method="dense"), vehicle=0)


def stale(name: str, seeds: list[int]) -> Iterator[Row]:
    """Regret over periods 300 to 600, when a third of the stations have changed since a3's log."""
    starts = {f"{-then:+} dB since": read_log(logged(name, "a3", then)) for then in (-20, 20)}
    return shares(name, seeds, starts, slice(300, 600))


def bias(name: str, seeds: list[int]) -> Iterator[Row]:
    """A fit's bias and RMSE over all links, and the true rate of its best station, in Mbit/s."""
    for policy, censoring in (("a3", 0), ("a3", None), ("random", None)):
        (log, params), errors, earned = on_the_map(name, policy), [], []
        places = pd.Index(np.array(log.station_names, int))
        periods = [world(name, seed).period(at) for seed in seeds for at in range(0, LOG_PERIODS, 20)]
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
        yield name, f"{policy}, censoring={censoring}", *(f"{figure / 1e6:.0f}" for figure in figures)


def scale(name: str, seeds: list[int]) -> Iterator[Row]:
    """Seconds to learn a3's log, repeated end to end."""
    rows = logged(name, "a3")
    for count in (10_000, 100_000, 1_000_000):
        laps = [rows.assign(time=rows.time + 1000 * lap) for lap in range(1 + count // len(rows))]
        log, seconds = read_log(pd.concat(laps)[:count]), []
        for kind in VARIANTS:
            policy: Any = make_policy(kind)
            start = time.perf_counter()
            policy.warm_start(log)
            seconds.append(f"{time.perf_counter() - start:.1f}")
        yield name, f"{count:,} rows", *seconds


def real() -> Iterator[Row]:
    """Mean reward in a replay of the last 30%, after the best station's rows of the first 70%."""
    folder = DATA / "logs"
    for file, reward, stations in (
        ("feup/contexts.csv", "rate", None),
        ("powder/drive.csv", "rss_db", folder / "powder/stations.csv"),
    ):
        table = pd.read_csv(folder / file)
        early = table.time.rank(method="dense", pct=True) <= 0.7
        served = table.loc[table[early].groupby("time")[reward].idxmax()]
        earlier = read_log(served, stations=stations)
        rest = read_log(table[~early], frame=earlier.frame)
        for label, start, censoring in (
            ("cold", None, None),
            ("as they are", earlier, 0),
            ("censored", earlier, None),
        ):
            result = replay(rest, VARIANTS, warm_start=start, censoring=censoring)
            yield file, label, *(f"{one.mean_reward:.2f}" for one in result.policies.values())
        yield file, "best at each step", f"{result.best_step_reward:.2f}", result.notices[-1]


def main() -> None:
    studies = {study.__name__: study for study in (targets, stale, bias, scale)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(studies)} and real; default: all")
    parser.add_argument("--maps", nargs="+", default=["helsinki", "manhattan"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in options.studies or [*studies, "real"]:
        if name not in (*studies, "real"):
            parser.error(f"no study is named {name}")
        print(f"\n{studies.get(name, real).__doc__}")
        parts = [real()] if name == "real" else (studies[name](one, options.seeds) for one in options.maps)
        for part in parts:
            for row in part:
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
