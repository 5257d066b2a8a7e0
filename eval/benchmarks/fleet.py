"""A variant on a synthetic city of any size: time and memory.

    python -m eval.benchmarks.fleet [--policy dk-ucb-aware]  [--vehicles 30 3000] [--busy]

Each bandit has a process of its own on one thread, and they take turns. With `--busy` another program keeps
a core busy, and PyTorch's default threads are held against one thread.
"""

import argparse
import cProfile
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np
import torch
from scipy.spatial import cKDTree

from eval.processes import ROOT, peak_gb
from mmkernel.bandit import Policy
from mmkernel.bandit.registry import make_policy

COMPACT = "dk-ucb-compact"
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


def play(bandit: Policy, city: City, index: int, profile: cProfile.Profile | None = None) -> list[float]:
    """One period's seconds in the bandit, and those of them in ``update``."""
    contexts, rates = city.period(index)
    with profile or ExitStack():
        start = time.perf_counter()
        decision = bandit.select(city.vehicles, contexts)
        earned, selected = rates[city.vehicles, decision.choice], time.perf_counter()
        bandit.update(city.vehicles, decision.context, earned)
        end = time.perf_counter()
    return [end - start, end - selected]


def serve(kind: str, vehicles: int, device: str) -> None:
    """Play a period for each line read, and print its figures and the peak memory."""
    bandit, city = make_policy(kind, device=device), City(vehicles)
    for index, _ in enumerate(sys.stdin):
        print(json.dumps([*play(bandit, city, index), peak_gb()]), flush=True)


def measure(single_threaded: Sequence[bool], periods: int, *arguments: object) -> np.ndarray:
    """The means of :func:`play`'s figures, and the peak memory in GB.

    Args:
        single_threaded: For each bandit, whether it is kept to one thread.
        arguments: Those of :func:`serve`.
    """
    with ExitStack() as stack:
        workers, free = [], {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
        for single in single_threaded:
            code = f"from eval.benchmarks.fleet import serve; serve{arguments!r}"
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            variables = free | {"OMP_NUM_THREADS": "1"} if single else free
            worker = subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, env=variables, **pipes)
            workers.append(stack.enter_context(worker))
        records = np.array([[_step(worker) for worker in workers] for _ in range(periods)])
    return np.column_stack([records[1:, :, :-1].mean(axis=0), records[-1, :, -1]])  # the first loads code


def _step(worker: subprocess.Popen) -> list[float]:
    print(file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def table(
    device: torch.device | str = "cpu",
    sizes: Sequence[int] = (30, 1000, 3000, 10000),
    periods: int = 60,
    kind: str = COMPACT,
    default_threads: bool = False,
) -> Iterator[str]:
    """The lines of a Markdown table. Fleets under 1,000 run ten times as many periods."""
    columns = ["Vehicles", "A period", "A vehicle", "Of that, `update`", "Peak memory"]
    columns += ["On default threads", "One thread ÷ default"] if default_threads else []
    yield f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|"
    for vehicles in sizes:
        runs, length = [True, False] if default_threads else [True], periods * (10 if vehicles < 1000 else 1)
        (seconds, update, memory), *others = measure(runs, length, kind, vehicles, str(device))
        cells = [f"{vehicles:,}", f"{seconds * 1e3:.4g} ms"]
        cells += [*(f"{part / vehicles * 1e6:.3g} µs" for part in (seconds, update)), f"{memory:.2f} GB"]
        for threaded, *_ in others:
            cells += [f"{threaded * 1e3:.4g} ms", f"{seconds / threaded:.2f}"]
        yield f"| {' | '.join(cells)} |"


def python_share(
    device: torch.device | str = "cpu", vehicles: int = 3000, periods: int = 40
) -> Iterator[str]:
    """An upper bound, since the profiler cannot see into array operators and indexing, and slows Python."""
    bandit, city, profile = make_policy(COMPACT, device=device), City(vehicles), cProfile.Profile()
    for index in range(periods):
        play(bandit, city, index, profile if index >= periods - 10 else None)
    inside = total = 0.0
    for entry in profile.getstats():
        name = entry.code if isinstance(entry.code, str) else f"{entry.code.co_filename}:{entry.code.co_name}"
        total += entry.inlinetime
        inside += entry.inlinetime * any(word in name for word in ("torch", "numpy", "batched.py:_product"))
    yield f"{vehicles:,} vehicles: at most {1 - inside / total:.0%} is outside tensor and array calls."


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--policy", default=COMPACT)
    parser.add_argument("--busy", action="store_true", help="also time default threads, beside a busy core")
    parser.add_argument("--vehicles", type=int, nargs="*", default=[30, 1000, 3000, 10000])
    parser.add_argument("--periods", type=int, default=60)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--share", action="store_true", help="also profile a fleet of 3,000")
    options = parser.parse_args()
    with ExitStack() as stack:
        if options.busy:
            stack.callback(subprocess.Popen([sys.executable, "-c", "while True: pass"]).kill)
        for line in table(options.device, options.vehicles, options.periods, options.policy, options.busy):
            print(line, flush=True)
    if options.share:
        print("", *python_share(options.device), sep="\n")


if __name__ == "__main__":
    main()
