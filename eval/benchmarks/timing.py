"""Time two ways of doing the same work, in turns, after checking that they agree."""

import os
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Work = Callable[[], Tensor]


class Timing(NamedTuple):
    """One piece of work, done by us and by a baseline."""

    work: str
    baseline: str
    ours_s: float
    theirs_s: float


def clock() -> float:
    """Wall time, once any GPU has caught up; on one thread CPU time, which other programs disturb less."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif os.environ.get("OMP_NUM_THREADS") == "1":
        return time.process_time()
    return time.perf_counter()


def seconds(work: Callable[[], object], repeats: int) -> list[float]:
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return times


def race(
    work: str, baseline: str, ours: Work, theirs: Work, *, same: bool = True, rounds: int = 5, laps: int = 5
) -> Timing:
    """Median times over ``rounds`` turns of ``laps`` calls for each side."""
    first, second = ours(), theirs()
    if same:
        torch.testing.assert_close(first, second, rtol=1e-6, atol=1e-7)
    our_times, their_times = [], []
    for _ in range(rounds):
        our_times += seconds(ours, laps)
        their_times += seconds(theirs, laps)
    return Timing(work, baseline, statistics.median(our_times), statistics.median(their_times))
