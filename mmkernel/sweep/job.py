"""What a worker does, on a local process or a Ray node alike."""

import math
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cache
from typing import Any

import numpy as np

from mmkernel import __version__
from mmkernel.errors import InputError
from mmkernel.report import summarise
from mmkernel.sim import RunSettings, simulate
from mmkernel.sim.results import PolicyResult
from mmkernel.sweep.cells import FORMAT, VERSION, Cell, cell_key, file_digest

CURVE_POINTS = 300
CURVES = ("vehicles", "rate_sum_bps", "regret_bps", "syncs", "bytes_shared", "seconds")

Job = Sequence[Cell]
"""Cells of one world, which run together and share the simulator's cost."""
Record = dict[str, Any]
Outcome = list[Record] | str
"""A record for each cell of a job, or one line on why it failed."""


def run_job(job: Job) -> Outcome:
    """Simulate a job. Whatever goes wrong comes back as text."""
    try:
        with redirect_stdout(sys.stderr):  # a user's policy may print
            return _records(job)
    except Exception as error:
        message = " ".join(str(error).split())
        return message if isinstance(error, InputError) else f"{type(error).__name__}: {message}"


def _records(job: Job) -> list[Record]:
    _check_inputs(job)
    settings = RunSettings.from_dict({**job[0].world, "policies": {cell.key: cell.policy for cell in job}})
    result = simulate(settings, keep_logs=False, clock=time.process_time)
    _check_inputs(job)
    summary = summarise(result)
    return [
        {
            "format": FORMAT,
            "version": VERSION,
            "mmkernel": __version__,
            "key": cell.key,
            "settings": cell.world,
            "policy": cell.policy,
            "summary": summary["policies"][cell.key],
            "world": summary["world"],
            "curves": _curves(result.policies[cell.key]),
        }
        for cell in job
    ]


def _check_inputs(job: Job) -> None:
    digest = cache(file_digest)
    if any(cell_key(cell.world, cell.policy, digest) != cell.key for cell in job):
        raise InputError("an input file, or the version of mmkernel, is not as it was when the sweep began")


def _curves(policy: PolicyResult) -> dict[str, list[float]]:
    """Running totals after evenly spaced periods and the last, so that thinning drops no period's share."""
    periods = len(policy.vehicles)
    stride = math.ceil(periods / CURVE_POINTS)
    marks = np.append(np.arange(stride, periods, stride), periods)
    totals = {name: getattr(policy, name).cumsum()[marks - 1].tolist() for name in CURVES}
    return {"period": marks.tolist(), **totals}
