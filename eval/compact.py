"""Studies of dk-ucb-compact on ray-traced Helsinki: what each part is worth, and how it bears stress.

ablation   each part switched off in turn, and what knowing the channel would add
network    a fifth of all messages lost, repeated or delayed, for both variants
change     walls go up round a third of the stations halfway through, with and without forgetting
endurance  time, memory and float32 error from period 3,000 to 30,000
"""

import argparse
import copy
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from matplotlib.figure import Figure

if not __package__:  # run as a file, not with python -m
    sys.path[0] = str(Path(__file__).parents[1])

from eval.benchmarks.loops import Pair
from eval.paper.command import exit_plainly
from eval.paper.tables import estimate, markdown_table
from mmkernel import DKUCB
from mmkernel.bandit import ChannelPolicy, Links, LossyTransport, Policy
from mmkernel.bandit.registry import make_policy
from mmkernel.basics import Floats, Ints
from mmkernel.io import atomic_path
from mmkernel.sim import Player, RunSettings, World, simulate
from mmkernel.sim.channel import make_channel
from mmkernel.sim.results import PolicyResult
from mmkernel.sim.scene import Fleet

Runs = list[dict[str, PolicyResult]]
Policies = dict[str, Policy | ChannelPolicy]


def compact(**options: Any) -> DKUCB:
    return DKUCB(compact=True, **{"dtype": "float32", **options})


def play(options: argparse.Namespace, policies: Callable[[World], Policies], change: bool = False) -> Runs:
    runs = []
    for seed in range(1, options.seeds + 1):
        world = World(RunSettings(periods=options.periods, seed=seed, device="cpu"))
        if change:
            world.channel = Obstructed(world, options.periods // 2)
        runs.append(simulate(world.settings, world=world, policies=policies(world), keep_logs=False).policies)
    return runs


def comparison(runs: Runs, against: Callable[[str], str], periods: slice = slice(None)) -> str:
    """Each policy's rate, and its regret and bytes relative to the policy ``against`` its label."""

    def column(label: str, series: str, form: str) -> str:
        sums = np.array(
            [[getattr(run[x], series)[periods].sum() for x in (label, against(label))] for run in runs]
        )
        return (
            estimate(sums[:, 0] / sums[:, 1] - 1, form)[0] if label != against(label) and sums.all() else ""
        )

    series = ("rate_sum_bps", "regret_bps", "bytes_shared")
    rows = [(label, *(column(label, name, "{:+.1%}") for name in series)) for label in runs[0]]
    return markdown_table(("Policy", "Rate", "Regret", "Bytes"), rows)


class Hindsight(ChannelPolicy):
    """Knows what every candidate would have given in all past periods; takes the best running mean."""

    def __init__(self, world: World) -> None:
        self._fleets = (
            world.traffic.fleet(i * world.settings.period_s) for i in range(world.settings.periods)
        )
        self._last: dict[tuple[int, int], float] = {}

    def associate(self, links: Links) -> Ints:
        ids = next(self._fleets).ids.tolist()
        keys = [
            [(vehicle, s) for s in row] for vehicle, row in zip(ids, links.stations.tolist(), strict=True)
        ]
        known = np.where(links.stations >= 0, [[self._last.get(key, 0.0) for key in row] for row in keys], -1)
        choice = np.where(links.stations[:, 0] >= 0, known.argmax(axis=1), -1)
        rates = zip((key for row in keys for key in row), links.rates(choice).flat, strict=True)
        self._last = {key: (rate + self._last.get(key, rate)) / 2 for key, rate in rates}
        return choice


def ablation(options: argparse.Namespace) -> str:
    def policies(world: World) -> Policies:
        return {
            "default": compact(),
            "no fetch before first use": compact(prefetch=False),
            "no distance prior": compact(distance_prior=False),
            "no tracking": compact(tracking_gain=0.0),
            "forgetting, half-life 100": compact(half_life=100.0),
            "told every candidate's past rates": Hindsight(world),
            "wcs: told this period's channel": make_policy("wcs"),
        }

    return comparison(play(options, policies), lambda label: "default")


def network(options: argparse.Namespace) -> str:
    def policies(world: World) -> Policies:
        def bad() -> LossyTransport:
            return LossyTransport(0.2 / 3, 0.2 / 3, 0.2 / 3, seed=world.settings.seed)

        return {
            "dk-ucb-compact": compact(),
            "dk-ucb-compact, 20% mishandled": compact(transport=bad()),
            "dk-ucb-compact, 20% lost": compact(transport=LossyTransport(0.2, seed=world.settings.seed)),
            "dk-ucb": DKUCB(dtype="float32", station_window=512),
            "dk-ucb, 20% mishandled": DKUCB(dtype="float32", station_window=512, transport=bad()),
        }

    return comparison(play(options, policies), lambda label: label.partition(",")[0])


class Obstructed:
    """From period ``start`` on, every third station is shut in by 15 m high scaffolding."""

    def __init__(self, world: World, start: int) -> None:
        scene, settings = world.scene, world.settings
        walls = [
            shapely.Point(site[:2]).buffer(2, cap_style="square").exterior.buffer(0.2, quad_segs=1)
            for site in scene.stations_m[::3]
        ]
        heights = np.append(scene.heights_m, [15.0] * len(walls))
        built = replace(scene, buildings=(*scene.buildings, *walls), heights_m=heights)
        self._start, self._channels = (
            start,
            (world.channel, make_channel(built, settings.radio, settings.seed)),
        )

    def links(self, period: int, fleet: Fleet, candidates: Ints) -> Links:
        return self._channels[period >= self._start].links(period, fleet, candidates)


def change(options: argparse.Namespace) -> str:
    def policies(world: World) -> Policies:
        return {
            "no forgetting": compact(),
            **{f"half-life {time}": compact(half_life=time) for time in (300, 100)},
        }

    options = argparse.Namespace(**vars(options) | {"periods": 2 * options.periods})
    runs, window = play(options, policies, change=True), max(options.periods // 30, 1)
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for label in runs[0]:
        regret, vehicles = (_smooth(runs, label, name, window) for name in ("regret_bps", "vehicles"))
        axes.plot(np.arange(window - 1, options.periods), regret / vehicles / 1e6, label=label)
    axes.axvline(options.periods // 2, color="0.5", linestyle=":", label="walls go up")
    axes.set(xlabel="Period", ylabel="Regret of a decision (Mbit/s)", ylim=(0, None))
    axes.set_title(
        f"Mean of {len(runs)} seeds over {window} periods. Map data © OpenStreetMap contributors", size=8
    )
    axes.legend(frameon=False)
    with atomic_path(options.out / "change.png") as scratch:
        figure.savefig(scratch, dpi=130)
    return comparison(runs, lambda label: "no forgetting", slice(options.periods // 2, None))


def _smooth(runs: Runs, label: str, series: str, window: int) -> Floats:
    return np.convolve(sum(getattr(run[label], series) for run in runs), np.ones(window), "valid")


def endurance(options: argparse.Namespace) -> str:
    """Snapshots from early and late in one run play on in turns, so that both meet the same machine."""
    world, span = World(RunSettings(seed=1, device="cpu")), options.periods // 2
    player, snapshots = Player(Pair(compact(), compact(dtype="float64")), len(world.scene.stations_m)), {}
    starts = (2 * options.periods - span, 20 * options.periods - span)
    for index in range(starts[-1] + 1):
        if index in starts:
            snapshots[index] = copy.deepcopy(player)
        player.step(world.period(index))
    samples: dict[int, list[tuple[float, ...]]] = {start: [] for start in starts}
    for offset in range(span):
        for start, snapshot in snapshots.items():
            pair: Any = snapshot.policy
            before = pair.seconds[0], pair.decisions, pair.disagreements
            snapshot.step(world.period(start + offset))
            spent = np.subtract((pair.seconds[0], pair.decisions, pair.disagreements), before)
            samples[start].append((*spent, np.nan if offset % 25 else _saved_bytes(pair.policies[0])))
    rows = []
    for start, values in samples.items():
        seconds, decisions, differing, size = np.nanmean(values, axis=0)
        cells = (
            f"{decisions:.1f}",
            f"{seconds * 1e3:.2f}",
            f"{size / 1e6:.2f}",
            f"{differing / decisions:.3%}",
        )
        rows.append((f"{start:,} to {start + span:,}", *cells))
    return markdown_table(("Periods", "Vehicles", "ms a period", "State, MB", "Choices unlike float64"), rows)


def _saved_bytes(bandit: DKUCB) -> int:
    with tempfile.TemporaryDirectory() as folder:
        bandit.save(Path(folder, "state"))
        return Path(folder, "state").stat().st_size


STUDIES = {study.__name__: study for study in (ablation, network, change, endurance)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument(
        "--periods", type=int, default=1500, help="change runs 2 and endurance 20 times as many"
    )
    parser.add_argument("--seeds", type=int, default=5, help="use seeds 1 to this")
    parser.add_argument("--out", type=Path, default=Path("out/compact"))
    options = parser.parse_args()
    for name in options.only:
        print(f"## {name}\n\n{STUDIES[name](options)}", flush=True)


if __name__ == "__main__":
    exit_plainly(main)
