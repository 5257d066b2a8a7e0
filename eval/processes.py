"""Measure work in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]


def peak_gb() -> float:
    """The most memory that this process has held, in GB."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def run_python(*arguments: object) -> str:
    """What ``python ARGUMENTS`` prints, on one thread and from the repository's root."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
