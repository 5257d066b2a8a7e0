"""Where work runs: the device, the precision and the CPU's threads."""

import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import botorch
import gpytorch
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from mmkernel import __version__
from mmkernel.basics import has_float64, resolve_device


@dataclass(frozen=True)
class Place:
    device: torch.device
    dtype: str

    def put(self, value: Any) -> Any:
        """A tensor or a module, here."""
        return value.to(getattr(torch, self.dtype)).to(self.device)

    def clock(self) -> float:
        """Wall time in seconds, once the device has done all that it was given."""
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.perf_counter()


@contextmanager
def running_on(device: str, dtype: str, threads: int) -> Iterator[Place]:
    """Give torch and NumPy this many threads, whatever the environment's variables say."""
    before = torch.get_num_threads()
    with threadpool_limits(threads):
        torch.set_num_threads(threads)
        try:
            yield Place(torch.device(device), dtype)
        finally:
            torch.set_num_threads(before)


def describe(name: str, threads: int | None) -> dict[str, Any]:
    """Find the device, and return what a reader of the tables must know of the machine."""
    device = resolve_device(name)
    if name == "auto" and device.type == "cpu" and torch.backends.mps.is_available():
        device = torch.device("mps")
    return {
        "device": str(device),
        "card": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
        "processor": _processor(),
        "threads": threads or _usable_cores(),
        "dtypes": ["float64", "float32"] if has_float64(device) else ["float32"],
        "versions": {
            "mmkernel": __version__,
            **{module.__name__: str(module.__version__) for module in (torch, gpytorch, botorch, np)},
            "python": platform.python_version(),
        },
    }


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text("utf-8").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
