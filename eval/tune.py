"""Tune every learner with the same budget, on seeds that no figure uses.

A learner's first trial is its shipped defaults. The rest of the first round is a Latin hypercube over its
space. Each later round is one over a box round the best trial so far, half as wide as the last.
The lowest mean cumulative regret wins; where handovers have a cost, the highest mean rate; with --fair,
the highest geometric mean. Finished runs are kept, so a stopped search resumes.
"""

import argparse
import sys
import zlib
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

if not __package__:  # run as a file, not with python -m
    sys.path[0] = str(Path(__file__).parents[1])

from eval.paper.command import base_settings, exit_plainly, open_store, run, sweep_parser
from eval.paper.experiments import A3_FORMS, Setting, policy_entry
from mmkernel.bandit.registry import policy_options
from mmkernel.errors import InputError
from mmkernel.io import write_json
from mmkernel.sweep import Cell, Store, plan_cells

FORMAT, VERSION = "mmkernel-tuning", 4
FIRST_SEED = 100


@dataclass(frozen=True)
class Range:
    """Values from ``low`` to ``high``, placed on [0, 1] by their logarithm, or evenly if ``low`` is 0."""

    low: float
    high: float

    def value(self, place: float) -> float:
        exact = self.low * (self.high / self.low) ** place if self.low else self.high * place
        return float(f"{exact:.3g}")

    def place(self, value: float) -> float:
        value = np.clip(value, self.low, self.high)
        return np.log(value / self.low) / np.log(self.high / self.low) if self.low else value / self.high


@dataclass(frozen=True)
class Choice:
    """Values that share [0, 1] equally, in order."""

    values: tuple[Any, ...]

    def value(self, place: float) -> Any:
        return self.values[min(int(place * len(self.values)), len(self.values) - 1)]

    def place(self, value: Any) -> float:
        return (self.values.index(value) + 0.5) / len(self.values) if value in self.values else 0.5


# D, R_p and the number of inducing points buy regret with bytes, so tuning leaves them alone.
_UCB = {"alpha": Range(0.003, 1), "noise": Range(0.05, 6)}
_EXACT = {**_UCB, "prior_level": Range(0, 1)}
_SCALES = {"distance_scale": Range(10, 200), "doppler_scale": Range(1e3, 1e6), "count_scale": Range(5, 500)}
_STAYING = {"stay_bonus": Range(0, 0.2)}
_STALE = {"stale_s": Range(0.5, 20)}
Space = dict[str, Range | Choice]
SPACES: dict[str, Space] = {
    "dk-ucb": {**_EXACT, "angle_width": Range(0.1, 3.14), **_SCALES},
    "dk-ucb-compact": {
        **_UCB,
        "angle_width": Range(0.1, 3.14),
        **_SCALES,
        "tracking_gain": Range(0, 1),
        "tracking_time": Range(1, 30),
    },
    "gauss": {**_EXACT, "scale": Range(20, 3e3)},
    "gauss-ard": {**_EXACT, "angle_scale": Range(0.04, 1.5), **_SCALES},
    "sd-cc-ucb": {
        "alpha": Range(0.02, 2),
        "cell_m": Range(4, 60),
        "cell_hz": Choice((1000.0, 2000.0, 4000.0, np.inf)),
        "correlation": Range(0.02, 0.9),
        "prior_weight": Range(0.1, 10),
        "memory": Range(0, 0.95),
        "thompson": Range(0.005, 0.5),
    },
    "linucb": {
        "alpha": Range(0.03, 3),
        "ridge": Range(0.03, 30),
        "harmonics": Choice((2, 4, 6, 8, 12, 16, 24)),
        "distance_scale": Range(30, 200),
        "doppler_scale": Range(1e3, 1e5),
        "count_scale": Range(1, 100),
    },
    "a3": {
        "offset_db": Range(0, 10),
        "time_to_trigger_s": Choice((0.16, 1.024, 2.56)),
        "filter_coefficient": Range(0, 19),
    },
}
SPACES |= {form: SPACES["a3"] | ({"load_db": Range(0, 15)} if "load" in form else {}) for form in A3_FORMS}


@dataclass(frozen=True)
class Trial:
    """Some options, and their means over the tuning worlds."""

    options: dict[str, Any]
    cumulative_regret: float
    mean_rate_bps: float
    bytes_shared: float
    seconds: float
    geometric_mean_rate_bps: float


def entry(learner: str, window: int) -> dict[str, Any]:
    """The kind, and the options that are not searched."""
    given = policy_entry(learner, window)
    return {"kind": "a3", "measure": given["measure"]} if learner in A3_FORMS else given


def best(trials: list[Trial], options: argparse.Namespace) -> Trial:
    if options.fair:
        return max(trials, key=lambda trial: trial.geometric_mean_rate_bps)
    handover_s = options.handover_s
    return min(trials, key=lambda trial: -trial.mean_rate_bps if handover_s else trial.cumulative_regret)


def spaces(options: argparse.Namespace) -> dict[str, Space]:
    """What is searched for each learner. One that has none of the options in ``--only`` is left out."""
    found = {}
    for learner in options.learner or SPACES:
        space = SPACES[learner] | (_STAYING if options.handover_s and "a3" not in learner else {})
        if "a3" in learner and options.measure_share is not None and options.measure_share < 1:
            space |= _STALE
        if space := {name: axis for name, axis in space.items() if name in (options.only or space)}:
            found[learner] = space
    if unknown := set(options.only or ()).difference(*found.values()):
        raise InputError(f"no learner here tunes {min(unknown)}; stay_bonus needs --handover-s")
    return found


def propose(
    learner: str, space: Space, leader: Trial | None, turn: int, count: int, seed: int
) -> list[dict[str, Any]]:
    """The options of the ``count`` trials in round ``turn``, counted from 0, round the best so far."""
    defaults = policy_options(entry(learner, 0)["kind"])
    shipped = {name: defaults[name] for name in space}
    start = leader.options if leader else shipped
    width = 0.5**turn
    low = np.clip([axis.place(start[name]) - width / 2 for name, axis in space.items()], 0, 1 - width)
    rng = np.random.default_rng([seed, turn, zlib.crc32(learner.encode())])
    places = low + width * qmc.LatinHypercube(len(space), seed=rng).random(count)
    drawn = [{name: space[name].value(at) for name, at in zip(space, row, strict=True)} for row in places]
    return drawn if turn else [shipped, *drawn[1:]]


def search(options: argparse.Namespace, worlds: dict[str, Any]) -> dict[str, list[Trial]]:
    """All learners' trials of one round run together, so that they share the simulator."""
    store, searched = open_store(options), spaces(options)
    trials: dict[str, list[Trial]] = {learner: [] for learner in searched}
    leaders: dict[str, Trial] = {}
    share = {} if options.measure_share is None else {"measure_share": options.measure_share}
    for turn, batch in enumerate(np.array_split(range(options.trials), min(options.rounds, options.trials))):
        planned = [
            (
                learner,
                tried,
                plan_cells({**worlds, "policies": {learner: entry(learner, options.window) | share | tried}}),
            )
            for learner, space in searched.items()
            for tried in propose(learner, space, leaders.get(learner), turn, len(batch), options.search_seed)
        ]
        run([cell for *_, group in planned for cell in group], options)  # a trial that fails is spent
        for learner, tried, group in planned:
            trials[learner] += _finished(tried, group, store)
        for learner, past in trials.items():
            if not past:
                raise InputError(f"no trial of {learner} finished")
            leaders[learner] = best(past, options)
            print(f"Round {turn + 1}: {learner}: {_described(leaders[learner])}", flush=True)
    return trials


def _finished(tried: dict[str, Any], cells: list[Cell], store: Store) -> list[Trial]:
    table = store.table(cells)
    if len(table) < len(cells):
        return []
    return [Trial(tried, **table[[field.name for field in fields(Trial)[1:]]].mean())]


def _described(trial: Trial) -> str:
    chosen = ", ".join(f"{name}={value}" for name, value in trial.options.items())
    regret, rate = trial.cumulative_regret / 1e9, trial.mean_rate_bps / 1e6
    rates = f"rate {rate:,.0f} Mbit/s, geometric mean {trial.geometric_mean_rate_bps / 1e6:,.0f}"
    return f"regret {regret:,.0f} Gbit/s, {rates}; {chosen}"


def _stored(trial: Trial) -> dict[str, Any]:
    options = {name: "inf" if value == np.inf else value for name, value in trial.options.items()}
    return {**asdict(trial), "options": options}


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = sweep_parser(__doc__, periods=600, out="out/tuning")
    add = parser.add_argument
    add("--learner", nargs="+", action="extend", choices=SPACES, help="default: all")
    add("--only", nargs="+", action="extend", metavar="OPTION", help="leave the others at their defaults")
    add("--handover-s", type=float, default=0.0, metavar="S", help="above 0, stay_bonus is tuned too")
    add("--round-robin", action="store_true", help="in a cell that shares its time, with NR's cap")
    add("--measure-share", type=float, metavar="X", help="of the candidates; default: each policy's own")
    add("--fair", action="store_true", help="the highest geometric mean of the rates wins")
    add("--trials", type=int, default=18, metavar="N", help="for each learner, over all rounds")
    add("--rounds", type=int, default=3, metavar="N")
    add("--seeds", type=int, default=1, metavar="N", help=f"runs of each trial, from seed {FIRST_SEED} up")
    add("--map", nargs="+", action="extend", help="helsinki (the default), manhattan, yuexiu or files")
    add("--search-seed", type=int, default=0, metavar="N")
    options = parser.parse_args(arguments)
    if min(options.trials, options.rounds, options.seeds, options.search_seed + 1) < 1:
        parser.error("--trials, --rounds and --seeds start at 1, and --search-seed at 0")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    maps = list(dict.fromkeys(options.map or ["helsinki"]))
    seeds = list(range(FIRST_SEED, FIRST_SEED + options.seeds))
    cell = {"handover_s": options.handover_s, "round_robin": options.round_robin}
    grids = [Setting(name, options.periods, **cell).grid() for name in maps]
    worlds = {**base_settings(options), "seeds": seeds, "grid": grids}
    names = ("trials", "rounds", "periods", "window", "search_seed", "handover_s", "round_robin", "fair")
    budget = {name: getattr(options, name) for name in (*names, "measure_share")}
    for learner, trials in search(options, worlds).items():
        document = {"format": FORMAT, "version": VERSION, "learner": learner, **budget}
        outcome = {"winner": _stored(best(trials, options)), "tried": [*map(_stored, trials)]}
        write_json(options.out / f"{learner}.json", {**document, "maps": maps, "seeds": seeds, **outcome})
    print(f"The last round's lines are the winners. Every trial is in {options.out}/LEARNER.json")


if __name__ == "__main__":
    exit_plainly(main)
