"""The compact and aware variants on a synthetic city of any size: time and memory.

Each bandit has a process of its own on one thread.
"""

import math
import time

import numpy as np
from scipy.spatial import cKDTree

from eval.processes import peak_gb, run_python
from eval.tables import Row, table_parser, write_table
from mmkernel.bandit import Policy
from mmkernel.bandit.registry import make_policy

SIZES = {"dk-ucb-compact": (30, 1000, 3000, 10_000, 30_000), "dk-ucb-aware": (30, 1000, 3000, 10_000)}
SMALL_FLEET = 1000
"""Below this many vehicles a period is so short that ten times as many are played."""
CANDIDATES, VEHICLES_A_STATION, SPACING_M = 8, 3, 150.0


class City:
    """Vehicles at 20 to 80 km/h on a square whose edges wrap round, with a station for every three."""

    def __init__(self, vehicles: int, seed: int = 1) -> None:
        rng, count = np.random.default_rng(seed), max(vehicles // VEHICLES_A_STATION, CANDIDATES)
        self.vehicles, self._seed, self._side = np.arange(vehicles), seed, SPACING_M * math.sqrt(count)
        self._stations = rng.uniform(0, self._side, (count, 2))
        self._tree, self._phases = (
            cKDTree(self._stations, boxsize=self._side),
            rng.uniform(0, math.tau, count),
        )
        self._starts = rng.uniform(0, self._side, (vehicles, 2))
        headings = rng.integers(4, size=vehicles) * math.pi / 2
        self._velocities = rng.uniform(5.6, 22.2, (vehicles, 1)) * np.c_[np.cos(headings), np.sin(headings)]

    def period(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """``V × 8 × 5`` contexts of the nearest stations, and the ``V × 8`` rates that they would give."""
        rng = np.random.default_rng([self._seed, index])
        places = (self._starts + index * self._velocities) % self._side
        distance, station = self._tree.query(places, CANDIDATES)
        offset = (places[:, None] - self._stations[station] + self._side / 2) % self._side - self._side / 2
        angle = np.arctan2(offset[..., 1], offset[..., 0])
        doppler = -93.4 * (offset * self._velocities[:, None]).sum(-1) / np.maximum(distance, 1.0)
        count = rng.integers(1, 6, station.shape)
        snr_db = 70 - 25 * np.log10(distance + 10) + 8 * np.sin(3 * angle + self._phases[station]) - count
        rates = 1e8 * np.log2(1 + 10 ** ((snr_db + rng.normal(0, 2, station.shape)) / 10))
        return np.stack([station, angle, distance, doppler, count], axis=-1), rates


def play(bandit: Policy, city: City, index: int) -> list[float]:
    """One period's seconds in the bandit, and those of them in ``update``."""
    contexts, rates = city.period(index)
    start = time.perf_counter()
    decision = bandit.select(city.vehicles, contexts)
    earned = rates[city.vehicles, decision.choice]
    selected = time.perf_counter()
    bandit.update(city.vehicles, decision.context, earned)
    end = time.perf_counter()
    return [end - start, end - selected]


def measure(kind: str, vehicles: int, periods: int, device: str) -> None:
    """Print the means of :func:`play`'s figures, and the peak memory in GB."""
    bandit = make_policy(kind, device=device)
    city = City(vehicles)
    records = [play(bandit, city, index) for index in range(periods)]
    print(*np.mean(records[1:], axis=0), peak_gb())  # the first period loads code


def row(kind: str, vehicles: int, periods: int, device: str) -> Row:
    periods *= 10 if vehicles < SMALL_FLEET else 1
    code = f"from eval.benchmarks.fleet import measure; measure{(kind, vehicles, periods, device)!r}"
    period_s, update_s, memory_gb = map(float, run_python("-c", code).split())
    costs = f"{period_s * 1e3:,.1f} ms", f"{update_s / vehicles * 1e6:.0f} µs", f"{memory_gb:.2f} GB"
    return f"`{kind}`", f"{vehicles:,}", *costs


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--policy", nargs="+", default=list(SIZES))
    parser.add_argument("--vehicles", type=int, nargs="+", help="default: from 30 to 30,000")
    parser.add_argument("--periods", type=int, default=120, help="default: %(default)s")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    periods = 2 if options.tiny else options.periods
    sizes = [8] if options.tiny else options.vehicles
    rows = [
        row(kind, vehicles, periods, options.device)
        for kind in options.policy
        for vehicles in sizes or SIZES.get(kind, [30])
    ]
    headings = "Variant", "Vehicles", "A period", "Of that, `update` for each vehicle", "Peak memory"
    note = f"Each is the mean of {periods} periods, or ten times as many below {SMALL_FLEET:,} vehicles."
    write_table(options.out, "speed-fleet", headings, rows, note)


if __name__ == "__main__":
    main()
