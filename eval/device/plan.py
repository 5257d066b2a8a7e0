"""What is checked and timed, at what sizes, and in what order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from eval.device.worker import Call

EXACT, COMPACT, AWARE = "dk-ucb", "dk-ucb-compact", "dk-ucb-aware"
DEVICE, ONE_THREAD, ALL_THREADS, STOCK = "device", "one thread", "all threads", "stock"
MODELS = {
    "gram": "Gram matrix",
    "likelihood": "Likelihood and gradient",
    "station_gp": "`StationGP`",
    "fit": "`fit`",
}
DTYPES = ("float64", "float32")
WORKS = (*MODELS, EXACT, COMPACT, AWARE)
SLOW_FOR_STOCK = 10_000
"""From this many rows or vehicles, one stock job on a CPU can take a minute."""

Size = tuple[int, ...]
"""Rows for the Gram matrix, stations and rows of each for another model, and vehicles for a bandit."""


@dataclass(frozen=True)
class Scale:
    checked: dict[str, Size]
    timed: list[tuple[str, Size]]
    """What matters most comes first, since the budget may not reach the end."""
    periods: int
    laps: int


FULL = Scale(
    checked={
        "gram": (1000,),
        "likelihood": (8, 300),
        "station_gp": (8, 250),
        "fit": (4, 100),
        EXACT: (30,),
        COMPACT: (300,),
        AWARE: (100,),
    },
    timed=[
        ("likelihood", (400, 250)),
        (COMPACT, (10_000,)),
        (AWARE, (10_000,)),
        ("gram", (4000,)),
        ("station_gp", (8, 250)),
        ("fit", (16, 250)),
        ("likelihood", (16, 250)),
        (EXACT, (30,)),
        (EXACT, (300,)),
        (COMPACT, (1000,)),
        (AWARE, (1000,)),
        (COMPACT, (30_000,)),
        (AWARE, (30_000,)),
    ],
    periods=12,
    laps=30,
)
_TINY_SIZES = {"gram": (40,), "likelihood": (2, 20), "station_gp": (2, 20), "fit": (2, 20)}
_TINY_SIZES |= dict.fromkeys((EXACT, COMPACT, AWARE), (6,))
TINY = Scale(checked=_TINY_SIZES, timed=[*_TINY_SIZES.items()], periods=2, laps=1)


@dataclass(frozen=True)
class Job:
    work: str
    size: Size
    dtype: str
    side: str | None
    """The column of a timing, or ``None`` for a check."""
    call: Call

    @property
    def label(self) -> str:
        extent = " × ".join(f"{number:,}" for number in self.size)
        if self.work in MODELS:
            return f"{MODELS[self.work]}, {extent} rows"
        return f"`{self.work}`, {extent} vehicles"

    def __str__(self) -> str:
        return f"{self.label}, {self.dtype}, {self.side or 'check'}"


def jobs(scale: Scale, machine: dict[str, Any], works: Sequence[str], dtypes: Sequence[str]) -> list[Job]:
    """The checks, then the timings, of those ``works`` and ``dtypes`` that the machine can run."""
    timings = sorted(_timings(scale, machine), key=lambda job: _turn(job, machine["device"]))
    possible = filter(_exists, (*_checks(scale, machine), *timings))
    return [job for job in possible if job.work in works and job.dtype in dtypes]


def _turn(job: Job, device: str) -> int:
    """Float64 is the default, so it is first. A bandit keeps to one thread however many it is given."""
    if job.side == STOCK and device == "cpu" and math.prod(job.size) >= SLOW_FOR_STOCK:
        return 2
    return int(job.dtype == "float32" or (job.side == ALL_THREADS and job.work not in MODELS))


def _exists(job: Job) -> bool:
    return (job.work, job.dtype) != ("fit", "float32")  # a fit has no choice of precision


def _checks(scale: Scale, machine: dict[str, Any]) -> Iterator[Job]:
    for work, size in scale.checked.items():
        for dtype in machine["dtypes"]:
            where = machine["device"], dtype, machine["threads"]
            if work in MODELS:
                call = Call(f"eval.device.checks:{work}", (size, *where))
            else:
                call = Call("eval.device.checks:bandit", (work, *size, scale.periods, *where))
            yield Job(work, size, dtype, None, call)


def _timings(scale: Scale, machine: dict[str, Any]) -> Iterator[Job]:
    """Jobs with equal calls are made once: the variants share a rival, and a CPU is its own device."""
    device, threads = machine["device"], machine["threads"]
    sides = {
        DEVICE: (device, threads),
        ONE_THREAD: ("cpu", 1),
        ALL_THREADS: ("cpu", threads),
        STOCK: (device, threads),
    }
    for (work, size), dtype in product(scale.timed, machine["dtypes"]):
        for side, (place, own_threads) in sides.items():
            call = _timing(scale, work, size, side != STOCK, (place, dtype, own_threads))
            yield Job(work, size, dtype, side, call)


def _timing(scale: Scale, work: str, size: Size, ours: bool, where: tuple[str, str, int]) -> Call:
    if work in MODELS:
        return Call("eval.device.timings:model", (work, size, scale.laps, ours, *where))
    return Call("eval.device.timings:period", (work if ours else None, *size, scale.periods, *where))
