"""Hold mmkernel's results on a device against the CPU's, then time it beside the CPU and stock GPyTorch.

Prints Markdown tables and writes JSON. The exit status is 1 if anything failed or a check was not made.
"""

import argparse
import math
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from eval.device import plan
from eval.device.report import Report
from eval.device.worker import Call, Worker
from mmkernel.errors import InputError
from mmkernel.io import check_writable, write_json

BUDGET_S = 280.0
"""Leaves room, within five minutes, to start and to end."""
CALL_SHARE = 0.25
"""The most of the budget that one job may take, so that a hang leaves time for the rest."""


def main(arguments: Sequence[str] | None = None, prepare: Call | None = None) -> int:
    """Return the exit status. ``prepare`` is called in each worker process, as to register a backend."""
    options = _parse(arguments)
    try:
        check_writable(options.out.parent)
        with closing(Worker(options.budget, prepare)) as worker:
            report = _measure(worker, options)
        print(report)
        write_json(options.out, report.to_dict())
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(f"Wrote {options.out}", file=sys.stderr)
    return 0 if report.passed else 1


def _measure(worker: Worker, options: argparse.Namespace) -> Report:
    start = time.monotonic()
    found = worker.run(Call("eval.device.machine:describe", (options.device, options.threads)), math.inf)
    if found.status != "done":
        raise InputError(f"cannot start: {found.reason.removeprefix('InputError: ')}")
    jobs = plan.jobs(plan.TINY if options.tiny else plan.FULL, found.value, options.only, options.dtype)
    if not jobs:
        offered = " and ".join(found.value["dtypes"])
        raise InputError(f"nothing to run: fit needs float64, and {found.value['device']} has {offered}")
    report = Report(found.value, jobs)
    with suppress(KeyboardInterrupt):  # what was measured is still reported
        for job in jobs:
            if job.call in report.outcomes:
                continue
            outcome = worker.run(job.call, CALL_SHARE * max(options.budget, BUDGET_S))
            report.outcomes[job.call] = outcome
            report.seconds = time.monotonic() - start
            if outcome.status != "skipped":
                status = "failed" if report.faulty(job) else outcome.status
                print(f"{report.seconds:3.0f} s  {job}: {status}", file=sys.stderr, flush=True)
                write_json(options.out, report.to_dict())  # in case this process is killed
    return report


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m eval.device", description=__doc__)
    add = parser.add_argument
    add("--device", default="auto", help="such as cpu, cuda:1 or mps (default: a GPU if there is one)")
    add("--only", nargs="+", choices=plan.WORKS, default=plan.WORKS, help="default: all")
    add("--dtype", nargs="+", choices=plan.DTYPES, default=plan.DTYPES, help="default: both")
    add("--budget", type=float, default=BUDGET_S, metavar="SECONDS", help="default: %(default)g")
    add("--threads", type=int, metavar="N", help="what counts as all CPU threads (default: one for each CPU)")
    add("--tiny", action="store_true", help="a few rows and vehicles, to see that everything runs")
    add("--out", type=Path, default=Path("out/device.json"), metavar="FILE", help="default: %(default)s")
    options = parser.parse_args(arguments)
    if not 0 < options.budget <= 86_400:
        parser.error(f"--budget must be above 0 and at most a day, not {options.budget:g}")
    if options.threads is not None and options.threads < 1:
        parser.error(f"--threads must be at least 1, not {options.threads}")
    if options.out.is_dir():
        parser.error(f"--out must name a file, and {options.out} is a folder")
    return options
