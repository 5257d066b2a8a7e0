"""Where jobs run: local processes, or a Ray cluster. Either way a job has one thread."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Protocol

from mmkernel.errors import InputError
from mmkernel.sweep.job import Job, JobOutcome, run_job

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class WorkerPool(Protocol):
    """Runs up to ``size`` jobs at a time."""

    size: int

    def submit(self, job: Job) -> None: ...

    def collect(self) -> tuple[Job, JobOutcome]:
        """Wait for any one submitted job."""

    def close(self) -> None:
        """Abandon what is still running."""


class LocalPool:
    """Worker processes that are replaced if they die. In a standard pool, one death fails every job."""

    def __init__(self, size: int | None) -> None:
        usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.size = size or usable or 1
        self._workers: dict[Any, BaseProcess] = {}  # by our end of the pipe to each
        self._busy: dict[Any, Job] = {}

    def submit(self, job: Job) -> None:
        pipe = next((pipe for pipe in self._workers if pipe not in self._busy), None) or self._start()
        self._busy[pipe] = job
        with suppress(OSError):  # a dead worker shows in collect
            pipe.send(job)

    def collect(self) -> tuple[Job, JobOutcome]:
        pipe: Any = wait(list(self._busy))[0]
        job = self._busy.pop(pipe)
        try:
            return job, pipe.recv()
        except (EOFError, OSError):
            return job, f"the worker process died with exit code {self._stop(pipe)}"

    def close(self) -> None:
        idle = self._workers.keys() - self._busy.keys()
        for pipe in idle:
            pipe.close()  # the worker then ends by itself, and frees what its libraries hold
        for pipe in [*self._busy, *idle]:
            self._stop(pipe, grace_s=10.0 if pipe in idle else 0.0)

    def _start(self) -> Any:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        worker = context.Process(target=_serve, args=(theirs,))
        with _environment(_ONE_THREAD):
            worker.start()
        theirs.close()
        self._workers[ours] = worker
        return ours

    def _stop(self, pipe: Any, grace_s: float = 0.1) -> int | None:
        worker = self._workers.pop(pipe)
        worker.join(grace_s)  # one that is ending by itself keeps its exit code
        worker.kill()
        worker.join()
        pipe.close()
        return worker.exitcode


class RayPool:
    """Tasks on a Ray cluster that is already running. Its nodes need the input files at the same paths."""

    def __init__(self, address: str, size: int | None) -> None:
        if address.strip() in ("", "local"):  # Ray would take these as an order to start a cluster
            raise InputError("give the address of a running Ray cluster, or auto; start one with: ray start")
        try:
            import ray
        except ImportError:
            raise InputError("Ray is not installed; install mmkernel with its extra named ray") from None
        self._ray, self._joined = ray, not ray.is_initialized()
        if self._joined:
            try:
                ray.init(address=address)
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(f"cannot join the Ray cluster at {address}: {error}") from error
        self.size = size or max(1, int(ray.cluster_resources().get("CPU", 1)))
        self._task = ray.remote(num_cpus=1, max_retries=0, runtime_env={"env_vars": _ONE_THREAD})(run_job)
        self._busy: dict[Any, Job] = {}

    def submit(self, job: Job) -> None:
        self._busy[self._task.remote(job)] = job

    def collect(self) -> tuple[Job, JobOutcome]:
        (done,), _ = self._ray.wait(list(self._busy), num_returns=1)
        job = self._busy.pop(done)
        try:
            return job, self._ray.get(done)
        except self._ray.exceptions.RayError as error:
            return job, f"Ray lost the task: {' '.join(str(error).split())}"

    def close(self) -> None:
        for task in self._busy:
            self._ray.cancel(task, force=True)
        if self._joined:
            self._ray.shutdown()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then stops us
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(run_job(pipe.recv()))


def _follow_parent() -> None:
    """Leave no process computing for a sweep that was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)
