"""Small worlds that owe nothing to the simulator, in each of which a bandit with no options must learn.

    python -m eval.worlds [--seeds 1 2 3] [--policy dk-ucb] [--world offset]

Each cell is the regret as a share of a random policy's: in the first periods, then in the last third.
Where something changes, the first periods are those after the change.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit import Policy
from mmkernel.bandit.registry import make_policy

VARIANTS = ("dk-ucb", "dk-ucb-compact", "dk-ucb-aware")
PERIODS, FIRST_PERIODS, VEHICLES = 300, 20, 8
_NOISE_DB, _TIMEOUT_MS = 1.0, 1000.0


def mbps(snr_db: Floats) -> Floats:
    """Shannon's rate over 100 MHz."""
    return 100 * np.log2(1 + 10 ** (snr_db / 10))


@dataclass(frozen=True)
class World:
    """Vehicles loop among stations, each of which has a level and two lobes of its own."""

    reward: Callable[[Floats], Floats] = mbps
    """Of the signal-to-noise ratio in dB."""
    stations: int = 4
    candidates: int = 4
    """How many of the nearest stations are in range."""
    speed: float = 1.0
    lifetime: float = math.inf
    """After this many periods a vehicle makes way for a new one."""
    event: str = ""
    """What befalls the station that was best most often: it ``fails``, ``turns`` or ``times out``. The one
    that was best least often may ``recover`` from an outage, and all may give ``zeros`` at first."""
    event_period: int = 0


WORLDS = {
    "all in range": World(),
    "few in range": World(stations=9, candidates=3),
    "parked": World(speed=0.0),
    "passing": World(lifetime=100),
    "bit/s": World(lambda snr: 1e6 * mbps(snr)),
    "dB": World(lambda snr: snr - 110),
    "watts": World(lambda snr: 10 ** (snr / 10 - 14)),
    "offset": World(lambda snr: mbps(snr) + 2000),
    "cap": World(lambda snr: np.minimum(mbps(snr), 740)),
    "zeros at first": World(event="zeros", event_period=10),
    "timeouts": World(lambda snr: snr / 2 - 35, event="times out", event_period=10),
    "a station fails": World(event="fails", event_period=100),
    "a station turns": World(event="turns", event_period=100),
    "a station recovers": World(event="recovers", event_period=60),
}


class Draw:
    """One seed's stations and routes in a world."""

    def __init__(self, world: World, seed: int) -> None:
        self.world, self._rng = world, (rng := np.random.default_rng(seed))
        side = math.isqrt(world.stations)
        east, north = np.divmod(np.arange(world.stations), side) + rng.uniform(-0.15, 0.15, (2, side**2))
        self._masts = 220 * (east + 1j * north - (side - 1) * (0.5 + 0.5j))
        self._levels_db, self._lobes = rng.normal(0, 3, side**2), rng.uniform(0, math.tau, side**2)
        self._radii = 45 * side * rng.uniform(0.5, 1.0, VEHICLES)
        self._turns = world.speed * rng.choice([-1, 1], VEHICLES) * rng.uniform(6, 14, VEHICLES) / self._radii
        self._starts = rng.uniform(0, math.tau, VEHICLES)
        best = [self._snr_db(self._offsets(t)).argmax(axis=1) for t in range(100)]
        wins = np.bincount(np.ravel(best), minlength=world.stations)
        self._struck = np.arange(world.stations) == wins.argmax()

    def period(self, t: int) -> tuple[Ints, Floats, Bools, Floats, Floats]:
        """``V`` ids, ``V × S × 5`` contexts, and ``V × S`` of the mask, expected and drawn rewards."""
        world, offsets, rows = self.world, self._offsets(t), np.arange(VEHICLES)
        event = world.event if (t < world.event_period) == (world.event in ("zeros", "recovers")) else ""
        snr_db = self._snr_db(offsets, self._struck * (event == "turns") * math.pi / 2)
        snr_db = snr_db - 100 * self._struck * (event in ("fails", "recovers"))
        expected = world.reward(snr_db) * (event != "zeros")
        drawn = world.reward(snr_db + self._rng.normal(0, _NOISE_DB, snr_db.shape)) * (event != "zeros")
        if event == "times out":
            expected = np.where(self._struck, (expected - _TIMEOUT_MS) / 2, expected)
            drawn = np.where(self._struck & (self._rng.random(drawn.shape) < 0.5), -_TIMEOUT_MS, drawn)
        contexts = np.zeros((*offsets.shape, 5))
        contexts[..., 0], contexts[..., 1], contexts[..., 2] = (
            range(world.stations),
            np.angle(offsets),
            abs(offsets),
        )
        generation = (t / world.lifetime + rows / VEHICLES).astype(np.int64)
        mask = abs(offsets).argsort(axis=1).argsort(axis=1) < world.candidates
        return rows + VEHICLES * generation, contexts, mask, expected, drawn

    def _offsets(self, t: int) -> np.ndarray:
        return (self._radii * np.exp(1j * (self._starts + self._turns * t)))[:, None] - self._masts

    def _snr_db(self, offsets: np.ndarray, turned: Floats | float = 0.0) -> Floats:
        pattern_db = 8 * np.cos(2 * (np.angle(offsets) + turned) + self._lobes)
        return 68 - 22 * np.log10(abs(offsets) + 20) + self._levels_db + pattern_db


def regrets(policy: Policy, world: World, seed: int) -> tuple[float, float]:
    """The first and the last periods' regret, each as a share of a random policy's."""
    draw, rows, own, chance = Draw(world, seed), np.arange(VEHICLES), [], []
    present = rows
    for t in range(PERIODS):
        vehicles, contexts, mask, expected, drawn = draw.period(t)
        policy.remove_vehicles(present[present != vehicles])
        decision, present = policy.select(vehicles, contexts, mask), vehicles
        policy.update(vehicles, decision.context, drawn[rows, decision.choice])
        best = expected.max(axis=1, where=mask, initial=-np.inf)
        own.append(np.mean(best - expected[rows, decision.choice]))
        chance.append(np.mean(best - expected.mean(axis=1, where=mask)))
    first, last = slice(world.event_period, world.event_period + FIRST_PERIODS), slice(-PERIODS // 3, None)
    return sum(own[first]) / sum(chance[first]), sum(own[last]) / sum(chance[last])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--policy", nargs="+", default=VARIANTS)
    parser.add_argument("--world", nargs="+", choices=WORLDS, default=WORLDS, metavar="NAME")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # the first timeouts are taken for garbage
    print(f"| World | {' | '.join(options.policy)} |\n{'|---' * (1 + len(options.policy))}|")
    for name in options.world:
        means = [
            np.mean([regrets(make_policy(kind), WORLDS[name], seed) for seed in options.seeds], axis=0)
            for kind in options.policy
        ]
        print(f"| {name} | {' | '.join(f'{first:.2f} → {last:.2f}' for first, last in means)} |", flush=True)


if __name__ == "__main__":
    main()
