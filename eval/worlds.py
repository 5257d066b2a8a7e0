"""Small worlds that owe nothing to the simulator, in each of which a bandit with no options must learn.

    python -m eval.worlds [--seeds 1 2 3] [--policy dk-ucb] [--world offset] [--option alpha=0]

Each cell is the regret as a share of a random policy's: in the first periods, then in the last third.
Where something changes, the first periods are those after the change. In brackets is the rate after the
first third, as a share of the nearest station's.
"""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eval.tables import seeds_text, table_parser, write_table
from mmkernel import DKUCB, AwareUCB
from mmkernel.bandit.aware import AwareSettings
from mmkernel.basics import Bools, Floats, Ints

VARIANTS = ("dk-ucb", "dk-ucb-compact", "dk-ucb-aware")
PERIODS = 300
FIRST_PERIODS = 20
VEHICLES = 8
_NOISE_DB = 1.0
_TIMEOUT_MS = 1000.0
_QUIET_SHARE = 1e-3  # of the rate, that vehicles with little to send get
_FIRST_CAP_MBPS = 300.0  # below nearly every link's rate
_AT_FIRST = ("zeros", "quiet", "capped", "recovers")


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
    """What befalls the station that is best most often: it ``fails``, ``turns``, ``times out``, or
    ``recovers`` from an outage. Or at first all give ``zeros``, or are ``quiet`` or ``capped``. Or no
    message arrives any more, since the link is ``lost``."""
    event_period: int = 0
    delay: int = 0
    """The periods by which rewards come late."""
    missing: float = 0.0
    """The share of rewards that never come."""
    overruled: float = 0.0
    """The share of choices in whose place another rule takes any station in range."""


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
    "late rewards": World(delay=30),
    "missing rewards": World(missing=0.5),
    "overruled": World(overruled=0.5),
    "quiet start": World(event="quiet", event_period=20),
    "capped start": World(event="capped", event_period=20),
    "lost link": World(stations=9, candidates=3, event="lost", event_period=20),
}

TITLES = {
    "all in range": "All stations in range",
    "few in range": "Three of nine in range",
    "parked": "Parked vehicles",
    "passing": "Vehicles leave after 100 periods",
    "bit/s": "Rewards in bit/s",
    "dB": "Rewards in dB",
    "watts": "Rewards in watts",
    "offset": "2,000 added to each reward",
    "cap": "Capped rewards",
    "timeouts": "A station keeps timing out",
    "a station turns": "A station's beams turn",
    "a station recovers": "A station recovers from an outage",
    "late rewards": "Rewards come 30 periods late",
    "missing rewards": "Half of the rewards never come",
    "overruled": "Half of the choices are overruled",
    "quiet start": "Vehicles have little to send at first",
    "capped start": "All rates are at a cap at first",
    "lost link": "No message arrives after period 20",
}
"""For the table, where a world's name says too little."""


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
        world = self.world
        offsets = self._offsets(t)
        rows = np.arange(VEHICLES)
        event = self._event(t)
        snr_db = self.snr_db(t)
        expected = _limited(world.reward(snr_db), event)
        drawn = _limited(world.reward(snr_db + self._rng.normal(0, _NOISE_DB, snr_db.shape)), event)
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

    def snr_db(self, t: int) -> Floats:
        """``V × S``, with whatever has befallen a station."""
        event = self._event(t)
        snr_db = self._snr_db(self._offsets(t), self._struck * (event == "turns") * math.pi / 2)
        return snr_db - 100 * self._struck * (event in ("fails", "recovers"))

    def rates(self, t: int) -> Floats:
        """``V × S``: Shannon's mean rates. A call that times out carries nothing."""
        timing_out = self._struck & (self._event(t) == "times out")
        return mbps(self.snr_db(t)) * np.where(timing_out, 0.5, 1.0)

    def _event(self, t: int) -> str:
        world = self.world
        return world.event if (t < world.event_period) == (world.event in _AT_FIRST) else ""

    def _offsets(self, t: int) -> np.ndarray:
        return (self._radii * np.exp(1j * (self._starts + self._turns * t)))[:, None] - self._masts

    def _snr_db(self, offsets: np.ndarray, turned: Floats | float = 0.0) -> Floats:
        pattern_db = 8 * np.cos(2 * (np.angle(offsets) + turned) + self._lobes)
        return 68 - 22 * np.log10(abs(offsets) + 20) + self._levels_db + pattern_db


def _limited(rewards: Floats, event: str) -> Floats:
    if event == "capped":
        return np.minimum(rewards, _FIRST_CAP_MBPS)
    return rewards * {"zeros": 0.0, "quiet": _QUIET_SHARE}.get(event, 1.0)


class Figures(NamedTuple):
    """How a bandit's choices fared, whether or not they were overruled."""

    first: float
    last: float
    """The regret of those periods, as a share of a random policy's."""
    of_nearest: float
    """Shannon's rate after the first third, as a share of the nearest station's."""


class _Link:
    """A transport that carries every message while it is ``up``."""

    up = True

    def __call__(self, messages: list[bytes]) -> list[bytes]:
        return messages if self.up else []


def play(kind: str, world: World, seed: int, **options: Any) -> Figures:
    """Play a variant with these options in one seed of a world."""
    link = _Link() if world.event == "lost" else None
    if kind == "dk-ucb-aware":
        policy: DKUCB | AwareUCB = AwareUCB(AwareSettings(**options), transport=link)
    else:
        policy = DKUCB(compact=kind == "dk-ucb-compact", transport=link, **options)
    draw = Draw(world, seed)
    rng = np.random.default_rng(seed)
    rows = np.arange(VEHICLES)
    present = rows
    reports = []
    record = []
    for t in range(PERIODS):
        if link is not None:
            link.up = t < world.event_period
        vehicles, contexts, mask, expected, drawn = draw.period(t)
        policy.remove_vehicles(present[present != vehicles])
        present = vehicles
        choice = policy.select(vehicles, contexts, mask).choice

        anywhere = (mask * rng.random(mask.shape)).argmax(axis=1)
        used = np.where(rng.random(VEHICLES) < world.overruled, anywhere, choice)
        come = rows[rng.random(VEHICLES) >= world.missing]
        reports.append(
            partial(policy.update, vehicles[come], contexts[come, used[come]], drawn[come, used[come]], t)
        )
        if len(reports) > world.delay:
            reports.pop(0)()

        best = expected.max(axis=1, where=mask, initial=-np.inf)
        regrets = best - expected[rows, choice], best - expected.mean(axis=1, where=mask)
        rates = draw.rates(t)
        nearest = contexts[..., 2].argmin(axis=1)
        record.append(np.mean([*regrets, rates[rows, choice], rates[rows, nearest]], axis=1))

    own, chance, rate, nearest_rate = np.transpose(record)
    first = slice(world.event_period, world.event_period + FIRST_PERIODS)
    last = slice(-PERIODS // 3, None)
    later = slice(PERIODS // 3, None)
    return Figures(
        own[first].sum() / chance[first].sum(),
        own[last].sum() / chance[last].sum(),
        rate[later].sum() / nearest_rate[later].sum(),
    )


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--policy", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--world", nargs="+", choices=WORLDS, default=WORLDS, metavar="NAME")
    parser.add_argument("--option", nargs="+", default=[], metavar="NAME=JSON")
    arguments = parser.parse_args()
    options = {name: json.loads(value) for name, value in (one.split("=") for one in arguments.option)}
    warnings.simplefilter("ignore", RuntimeWarning)  # of garbage, drift and the lost link
    names = list(arguments.world)[:1] if arguments.tiny else arguments.world
    seeds = arguments.seeds[:1] if arguments.tiny else arguments.seeds
    rows = []
    for name in names:
        cells = []
        for kind in arguments.policy:
            runs = [play(kind, WORLDS[name], seed, **options) for seed in seeds]
            first, last, of_nearest = np.mean(runs, axis=0)
            cells.append(f"{first:.2f} → {last:.2f} ({of_nearest:.2f})")
        rows.append((TITLES.get(name, name.capitalize()), *cells))
    headings = "World", *(f"`{kind}`" for kind in arguments.policy)
    write_table(
        arguments.out, "small-worlds", headings, rows, f"The figures are means over {seeds_text(seeds)}."
    )


if __name__ == "__main__":
    main()
