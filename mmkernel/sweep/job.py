"""What a worker does, on a local process or a Ray node alike."""

import json
import math
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mmkernel import __version__
from mmkernel.errors import InputError
from mmkernel.io import file_digest
from mmkernel.report import summarise
from mmkernel.sim import Period, PolicyResult, Run, RunResult, RunSettings, World, WorldWarning
from mmkernel.sweep.cells import FORMAT, VERSION, Cell, current_key
from mmkernel.sweep.policy_files import content_digest

CURVE_POINTS = 300
CURVES = (
    "vehicles",
    "rate_sum_bps",
    "regret_bps",
    "syncs",
    "bytes_shared",
    "seconds",
    "handovers",
    "ping_pongs",
)

Job = Sequence[Cell]
"""Cells of one world, which run together and share the simulator's cost."""
CellRecord = dict[str, Any]
JobOutcome = list[CellRecord] | str
"""A record for each cell of a job, or one line on why it failed."""


def world_of(cell: Cell) -> str:
    """Equal for cells that meet the same traffic and fading. What a handover costs changes neither."""
    return json.dumps({**cell.world, "handover_s": None}, sort_keys=True)


def run_job(job: Job) -> JobOutcome:
    """Simulate a job. Whatever goes wrong comes back as text."""
    try:
        with redirect_stdout(sys.stderr):  # a user's policy may print
            return _records(job)
    except Exception as error:
        message = " ".join(str(error).split())
        return message if isinstance(error, InputError) else f"{type(error).__name__}: {message}"


def _records(job: Job) -> list[CellRecord]:
    _check_inputs(job)
    settings = [RunSettings.from_dict({**cell.world, "policies": {cell.key: cell.policy}}) for cell in job]
    with warnings.catch_warnings(action="ignore", category=WorldWarning):  # the records carry the notices
        world = _SharedWorld(settings[0])
    runs = [Run(one, keep_logs=False, world=world, clock=time.process_time) for one in settings]
    while not runs[0].finished:
        for run in runs:
            run.step()
    _check_inputs(job)
    results = [run.result() for run in runs]
    seconds = sum(float(result.simulator_seconds.sum()) for result in results)
    changed = _changed_files(job)
    return [_record(cell, result, seconds, changed) for cell, result in zip(job, results, strict=True)]


class _SharedWorld(World):
    """Computes each period once for runs that go in step."""

    _latest: tuple[int, Period] | None = None

    def period(self, index: int) -> Period:
        if self._latest is None or self._latest[0] != index:
            self._latest = index, super().period(index)
        return self._latest[1]


def _record(cell: Cell, result: RunResult, simulator_seconds: float, changed: set[str]) -> CellRecord:
    summary = summarise(result)
    return {
        "format": FORMAT,
        "version": VERSION,
        "mmkernel": __version__,
        "key": cell.key,
        "settings": cell.world,
        "policy": cell.policy,
        "files": dict(cell.files),
        "changed_files": [path for path in cell.files if path in changed],
        "summary": summary["policies"][cell.key],
        "world": {**summary["world"], "simulator_seconds": simulator_seconds},
        "curves": _curves(result.policies[cell.key]),
    }


def _check_inputs(job: Job) -> None:
    digest = cache(file_digest)
    if any(current_key(cell, digest) != cell.key for cell in job):
        raise InputError("an input file, or the version of mmkernel, is not as it was when the sweep began")


def _changed_files(job: Job) -> set[str]:
    """The policies' files that are not as they were. That fails no cell, as a policy may write its own."""
    planned = {path: digest for cell in job for path, digest in cell.files.items()}
    return {path for path, digest in planned.items() if content_digest(Path(path)) != digest}


def _curves(policy: PolicyResult) -> dict[str, list[float]]:
    """Running totals after evenly spaced periods and the last, so that thinning drops no period's share."""
    periods = len(policy.vehicles)
    stride = math.ceil(periods / CURVE_POINTS)
    marks = np.append(np.arange(stride, periods, stride), periods)
    totals = {name: getattr(policy, name).cumsum()[marks - 1].tolist() for name in CURVES}
    return {"period": marks.tolist(), **totals}
