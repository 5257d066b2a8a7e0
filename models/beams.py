"""Choose among 64 beams by trying one at each step, with the beam as a column of one's own.

python -m models.beams [FOLDER] [--tune]

The folder holds DeepSense's ``scenario1.csv.gz`` and ``scenario5.csv.gz``, in which a car passes one station
many times. Without them the passes are made up.
"""

import argparse
import math
import os
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from mmkernel import DKUCB, MmWaveKernel, make_contexts
from mmkernel.basics import Floats
from mmkernel.kernels import DistanceKernel

DATA = Path(os.environ.get("MMKERNEL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
BEAMS = 64
TUNING_PASSES = 10  # Settings are chosen on these first passes, and losses are reported on the others.
NOISE = 0.1  # of the rewards' variance, since the power of one beam at one place varies little
CELLS = 256  # in the station's summary, which must cover beams as well as bearings


class Pass(NamedTuple):
    """The ``n`` steps of one drive past the station."""

    positions_m: Floats
    """``n × 2``: east and north of the station."""
    powers_db: Floats
    """``n × 64``."""


class Chooser(Protocol):
    def choose(self, position_m: Floats) -> int:
        """Return the beam to try."""

    def learn(self, power_db: float) -> None:
        """Take in the power of that one beam."""


class Bandit:
    """Compact DK-UCB, with the station as a candidate once for each beam. The defaults won ``--tune``."""

    def __init__(self, angle_width: float = 0.4, beam_scale: float = 4.0, alpha: float = 0.4) -> None:
        place = MmWaveKernel("tapered", None, None, None, angle_width=angle_width, active_dims=range(5))
        beam = DistanceKernel(beam_scale, active_dims=[5])  # an RBF with a fast path
        self.bandit = DKUCB(
            place * beam,
            compact=True,
            noise=NOISE,
            alpha=alpha,
            inducing_points=CELLS,
            sync_threshold=0,
            distance_prior=False,
        )

    def choose(self, position_m: Floats) -> int:
        place, _ = make_contexts([position_m], [(0, 0)])
        contexts = np.column_stack([place[0].repeat(BEAMS, axis=0), np.arange(BEAMS)])
        self.decision = self.bandit.select([0], [contexts])
        return int(self.decision.choice[0])

    def learn(self, power_db: float) -> None:
        self.bandit.update([0], self.decision.context, [power_db])


class Table:
    """UCB in each sector of bearings, on the middle beam of each group. The defaults won ``--tune``."""

    def __init__(self, sector_width: float = 0.1, group: int = 4, bonus_db: float = 3.0) -> None:
        self.sector_width = sector_width
        self.bonus_db = bonus_db
        self.beams = np.arange(group // 2, BEAMS, group)
        self.counts = np.zeros((math.ceil(math.tau / sector_width), len(self.beams)))
        self.means_db = np.zeros_like(self.counts)

    def choose(self, position_m: Floats) -> int:
        east, north = position_m
        sector = int(math.atan2(north, east) % math.tau / self.sector_width)
        counts = self.counts[sector]
        index = self.means_db[sector] + self.bonus_db / np.sqrt(np.maximum(counts, 1))
        arm = np.where(counts == 0, np.inf, index).argmax()
        self.cell = sector, arm
        return int(self.beams[arm])

    def learn(self, power_db: float) -> None:
        self.counts[self.cell] += 1
        self.means_db[self.cell] += (power_db - self.means_db[self.cell]) / self.counts[self.cell]


def one_beam_losses(chooser: Chooser, passes: list[Pass]) -> list[Floats]:
    """For each pass, the dB by which the beam that was tried at each step fell short of the best."""
    losses = []
    for drive in passes:
        earned_db = []
        for position_m, powers_db in zip(*drive, strict=True):
            earned_db.append(powers_db[chooser.choose(position_m)])
            chooser.learn(earned_db[-1])
        losses.append(drive.powers_db.max(axis=1) - earned_db)
    return losses


def neighbour_losses(passes: list[Pass], now: int, neighbours: int = 5) -> Floats:
    """Likewise in one pass, for the beam with the best mean at the nearest steps of earlier passes."""
    known_m = np.concatenate([drive.positions_m for drive in passes[:now]])
    sweeps_db = np.concatenate([drive.powers_db for drive in passes[:now]])
    positions_m, powers_db = passes[now]
    gaps_m = np.linalg.norm(positions_m[:, None] - known_m, axis=2)
    nearest = gaps_m.argsort(axis=1)[:, :neighbours]
    beams = sweeps_db[nearest].mean(axis=1).argmax(axis=1)
    return powers_db.max(axis=1) - powers_db[np.arange(len(beams)), beams]


def compare(passes: list[Pass], first: int = TUNING_PASSES) -> dict[str, float]:
    """The mean loss in dB of each way to choose, from the pass of index ``first`` on. All start cold."""
    losses = {
        "DK-UCB": one_beam_losses(Bandit(), passes)[first:],
        "table": one_beam_losses(Table(), passes)[first:],
        "neighbours": [neighbour_losses(passes, now) for now in range(first, len(passes))],
    }
    return {name: float(np.concatenate(parts).mean()) for name, parts in losses.items()}


def tune(build: Callable[..., Chooser], grid: list[list[float]], scenarios: list[list[Pass]]) -> tuple:
    """The arguments from the ``grid`` that lose least in the later half of the tuning passes."""

    def loss(arguments: tuple) -> float:
        runs = [one_beam_losses(build(*arguments), passes[:TUNING_PASSES]) for passes in scenarios]
        return np.mean([np.concatenate(run[TUNING_PASSES // 2 :]).mean() for run in runs])

    return min(product(*grid), key=loss)


def read_passes(path: Path) -> list[Pass]:
    """The passes of a scenario, in their order."""
    drives = [rows for _, rows in pd.read_csv(path).groupby("pass")]
    return [Pass(rows[["x", "y"]].to_numpy(), rows.filter(like="beam").to_numpy()) for rows in drives]


def made_up_pass(steps: int, rng: np.random.Generator) -> Pass:
    """A straight road, along which a lobe of 8 dB follows the car."""
    north_m = np.sort(rng.uniform(-20, 20, steps))
    east_m = np.full(steps, rng.uniform(18, 22))
    best = BEAMS / 2 * (1 + north_m / np.hypot(east_m, north_m))
    lobe = np.exp(-(((np.arange(BEAMS) - best[:, None]) / 5) ** 2))
    return Pass(np.column_stack([east_m, north_m]), rng.normal(8 * lobe - 15, 0.3))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Choose among 64 beams by trying one at each step.")
    parser.add_argument("folder", nargs="?", type=Path, default=DATA / "logs" / "deepsense")
    parser.add_argument("--tune", action="store_true", help="search for both bandits' settings")
    options = parser.parse_args(arguments)

    scenarios = {path.name: read_passes(path) for path in sorted(options.folder.glob("scenario*.csv.gz"))}
    if not scenarios:
        print(f"There is no scenario in {options.folder}, so the passes are made up.")
        rng = np.random.default_rng(0)
        scenarios = {"made up": [made_up_pass(40, rng) for _ in range(15)]}
    if options.tune:
        drives = list(scenarios.values())
        print("DK-UCB:", tune(Bandit, [[0.2, 0.4], [2.0, 4.0], [0.2, 0.4, 0.8]], drives))
        print("table:", tune(Table, [[0.1, 0.2], [4, 8], [0.0, 1.0, 3.0]], drives))
        return
    for scenario, passes in scenarios.items():
        losses = ", ".join(f"{name} {loss:.2f}" for name, loss in compare(passes).items())
        print(f"{scenario}: dB lost against the best beam: {losses}")


if __name__ == "__main__":
    main()
