"""Compute the cells that a store lacks."""

import logging
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import closing

from mmkernel.errors import InputError
from mmkernel.io import printable
from mmkernel.sweep.cells import Cell
from mmkernel.sweep.job import CellRecord, Job, world_of
from mmkernel.sweep.pools import LocalPool, RayPool, WorkerPool
from mmkernel.sweep.store import Store

MAX_TOGETHER = 24
"""Policies in one job. It bounds a worker's memory, and the work that a kill throws away."""

_LOG = logging.getLogger(__name__)
_CHANGED = (
    "%s changed while the sweep ran, so the results of its policy may mix old and new, and will be computed "
    "again next time. If the policy itself writes there, list the option in the class's output_options."
)


def run_cells(
    cells: Iterable[Cell],
    store: Store,
    *,
    workers: int | None = None,
    ray_address: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> dict[Cell, str]:
    """Run and save the missing cells, in order, and return those that failed with the cause of each.

    Workers are spawned, so a script must call this under ``if __name__ == "__main__":``.

    Args:
        cells: from :func:`plan_cells`. Of those with equal keys, one is run.
        store: receives each result as soon as its job ends. A cell that it holds from another version
            of mmkernel is run again only if the store was opened with ``refresh``.
        workers: jobs at a time. Default: one for each CPU of this machine, or of the cluster.
        ray_address: ``"auto"`` or the address of a running Ray cluster, in place of local processes.
        progress: called with the number of distinct cells that are settled, and of all.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, got {workers}")
    cells = list(cells)
    distinct = {cell.key for cell in cells}
    missing = list({cell.key: cell for cell in cells if not _is_settled(store.load(cell))}.values())
    done, failures = len(distinct) - len(missing), {}
    progress(done, len(distinct))
    if not missing:
        return {}
    store.check_writable()
    pool: WorkerPool = LocalPool(workers) if ray_address is None else RayPool(ray_address, workers)
    announced: set[str] = set()
    with closing(pool):
        waiting, running = deque(group_jobs(missing, pool.size)), 0
        while waiting or running:
            while waiting and running < pool.size:
                pool.submit(waiting.popleft())
                running += 1
            job, outcome = pool.collect()
            running -= 1
            if not isinstance(outcome, str):
                for cell, record in zip(job, outcome, strict=True):
                    store.save(cell, record)
                    _announce(record, announced)
            elif len(job) > 1:  # halve the job until the cell at fault is alone
                waiting += _partition(job, 2)
                continue
            else:
                failures[job[0]] = outcome
            done += len(job)
            progress(done, len(distinct))
    return failures


def group_jobs(cells: Iterable[Cell], workers: int) -> list[Job]:
    """One job for each world, split only where it is too large or a worker would have none."""
    worlds: dict[str, list[Cell]] = {}
    for cell in cells:
        worlds.setdefault(world_of(cell), []).append(cell)
    shares = max(1, workers // max(1, len(worlds)))
    jobs: list[Job] = []
    for group in worlds.values():
        jobs += _partition(group, max(shares, math.ceil(len(group) / MAX_TOGETHER)))
    return jobs


def print_progress(done: int, total: int) -> None:
    """A line on standard error for each job, which reads as well in a log file as in a terminal."""
    print(f"{time.strftime('%H:%M:%S')}  {done:,} of {total:,} cells", file=sys.stderr, flush=True)


def _is_settled(record: CellRecord | None) -> bool:
    return record is not None and not record.get("changed_files")


def _announce(record: CellRecord, announced: set[str]) -> None:
    """Log the world's notices and the files that changed, each once in a sweep."""
    notices = [f"Note: {printable(notice)}" for notice in record["world"]["notices"]]
    changes = [_CHANGED % printable(path) for path in record["changed_files"]]
    for message in notices + changes:
        if message not in announced:
            announced.add(message)
            _LOG.warning(message)


def _partition(cells: Job, parts: int) -> list[Job]:
    return [cells[first::parts] for first in range(min(parts, len(cells)))]
