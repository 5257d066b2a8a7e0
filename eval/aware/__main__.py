"""Run the aware variant's experiments, and print a Markdown table for each."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from eval.aware.errors import WrongMap, WrongPositions
from eval.aware.shadowing import ShadowedChannel
from eval.data import DATA
from mmkernel import read_log
from mmkernel.bandit.aware import AwareSettings, AwareUCB
from mmkernel.bandit.network.transport import LossyTransport
from mmkernel.bandit.registry import make_policy
from mmkernel.replay import replay
from mmkernel.sim import RunSettings, simulate
from mmkernel.sim.world import World

Makers = dict[str, Callable[[], Any]]

MANHATTAN: dict[str, Any] = {"map": {"source": str(DATA / "maps/manhattan.osm.bz2")}}
ROUND_ROBIN: dict[str, Any] = {"radio": {"scheduler": "round-robin", "max_bits_per_hz": 7.4}}
BUSY_CELLS = ROUND_ROBIN | {"handover_s": 0.1}
WORLDS: dict[str, dict[str, Any]] = {
    "umi": {"radio": {"model": "umi"}},
    "shadowing": {"radio": {"model": "umi"}},  # its channel is replaced
    "small-arrays": {
        "radio": {"station_rows": 4, "station_columns": 4, "station_panels": 4, "power_dbm": 10.0}
    },
    "large-arrays": {
        "radio": {"station_rows": 4, "station_columns": 16, "vehicle_rows": 4, "power_dbm": 40.0}
    },
    "austin-round-robin": {"map": {"source": str(DATA / "maps/austin.osm.bz2")}} | ROUND_ROBIN,
    "austin": {"map": {"source": str(DATA / "maps/austin.osm.bz2")}, "radio": {"carrier_hz": 60e9}},
}
LOGS = {
    "feup": lambda: read_log(DATA / "logs/feup/contexts.csv"),
    "powder": lambda: read_log(DATA / "logs/powder/drive.csv", stations=DATA / "logs/powder/stations.csv"),
}


def named(kind: str, **options: Any) -> Callable[[], Any]:
    return lambda: make_policy(kind, options, dtype="float32")


def aware(**options: Any) -> Callable[[], Any]:
    return named("dk-ucb-aware", **options)


MAPPED = AwareSettings(footprints=True)
COMPACT: Makers = {"compact": named("dk-ucb-compact")}
ABLATIONS: Makers = COMPACT | {
    "aware": aware(),
    "no interference": aware(interferers=0),
    "no field": aware(kernel="none"),
    "no driven ground": aware(open_ground=False),
    "no self-tuning": aware(self_tuning=False),
    "no tracking": aware(tracking=False),
    "no exploration": aware(alpha=0.0),
    "no retries or drift": aware(adaptive=False),
    "no prices": aware(courtesy=0.0),
    "one round": aware(rounds=1),
    "two rounds": aware(rounds=2),
}
ROBUSTNESS: Makers = COMPACT | {
    "footprints": aware(footprints=True),
    "wrong footprints": lambda: WrongMap(MAPPED),
    "3 m off": lambda: WrongPositions(AwareUCB(MAPPED), old=False),
    "3 m off and old": lambda: WrongPositions(AwareUCB(MAPPED), old=True),
    "compact, 3 m off and old": lambda: WrongPositions(COMPACT["compact"](), old=True),
    "20% mishandled": lambda: AwareUCB(MAPPED, transport=LossyTransport(0.2 / 3, 0.2 / 3, 0.2 / 3)),
}
HANDOVER: Makers = COMPACT | {"aware": aware(), "handovers not weighed": aware(weigh_handovers=False)}
RIVALS: Makers = COMPACT | {
    "compact, self-tuning": named("dk-ucb-compact", self_tuning=True),
    "aware": aware(),
    "aware, sum": aware(utility="sum"),
    **{kind: named(kind) for kind in ("a3", "nearest", "sd-cc-ucb", "linucb")},
}
EXPERIMENTS = {
    "ablations": ({}, ABLATIONS),
    "ablations-manhattan": (MANHATTAN, ABLATIONS),
    "ablations-round-robin": (BUSY_CELLS, ABLATIONS | HANDOVER),
    "ablations-manhattan-round-robin": (MANHATTAN | BUSY_CELLS, ABLATIONS | HANDOVER),
    "robustness": ({}, ROBUSTNESS),
    "crowded": ({"traffic": {"arrival_rate": 1.0}}, COMPACT | {"aware": aware()}),
    "slow-handover": ({"handover_s": 0.4}, HANDOVER),
    "handover": ({"handover_s": 0.1}, HANDOVER),
    **{name: (values, RIVALS) for name, values in WORLDS.items()},
    "quiet": (
        WORLDS["shadowing"],
        {label: ABLATIONS[label] for label in ("compact", "aware", "no interference", "no self-tuning")},
    ),
}


def measure(name: str, seed: int, periods: int) -> np.ndarray:
    """For each policy: mean and geometric mean Mbit/s, regret, megabytes and CPU milliseconds a decision."""
    values, makers = EXPERIMENTS[name]
    settings = RunSettings.from_dict({**values, "seed": seed, "periods": periods, "device": "cpu"})
    world = World(settings)
    if name in ("shadowing", "quiet"):
        world.channel = ShadowedChannel(world.scene, settings.radio, seed)
    policies = {label: make() for label, make in makers.items()}
    result = simulate(settings, keep_logs=False, world=world, policies=policies, clock=time.process_time)
    return np.array(
        [
            (
                one.rate_sum_bps.sum() / one.vehicles.sum() / 1e6,
                one.rates.geometric_mean_bps / 1e6,
                one.regret_bps.sum(),
                one.bytes_shared.sum() / 1e6,
                one.seconds.sum() / one.vehicles.sum() * 1e3,
            )
            for one in result.policies.values()
        ]
    )


def report(name: str, seeds: list[int], periods: int) -> None:
    print(f"\n## {name}\n")
    if name in LOGS:
        kinds = ["dk-ucb-compact", "dk-ucb-aware", "nearest", "sd-cc-ucb", "linucb"]
        print("| Policy | Mean reward |\n|---|---|")
        for kind, outcome in replay(LOGS[name](), kinds).policies.items():
            print(f"| {kind} | {outcome.mean_reward:.2f} |", flush=True)
        return
    means = np.mean([measure(name, seed, periods) for seed in seeds], axis=0)
    print("| Policy | Mbit/s | Geometric mean | Regret ÷ compact | MB | ms a decision |\n" + "|---" * 6 + "|")
    for label, (rate, geometric, regret, sent, cost) in zip(EXPERIMENTS[name][1], means, strict=True):
        ratios = f"{regret / means[0, 2]:.3f} | {sent:.1f} | {cost:.3f}"
        print(f"| {label} | {rate:.1f} | {geometric:.1f} | {ratios} |", flush=True)


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), [*EXPERIMENTS, *LOGS]
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--periods", type=int, default=1000, help="default: %(default)s")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="default: 1")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"unknown experiment {min(unknown)}")
    for name in options.names or names:
        needs_data = name in LOGS or "map" in EXPERIMENTS[name][0]
        if needs_data and not DATA.is_dir():
            print(f"\nSkipped {name}: no public data in {DATA}; set MMKERNEL_DATA")
        else:
            report(name, options.seeds, options.periods)


if __name__ == "__main__":
    main()
