"""Make calls in another process, so that a crash, a hang or a broken CUDA context costs one call alone."""

import gc
import multiprocessing
import signal
import sys
import time
import traceback
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pkgutil import resolve_name
from typing import Any, NamedTuple

LEAST_SECONDS = 1.0
"""No call is begun with less of the budget left."""


class Call(NamedTuple):
    """A function named as ``module:function``, so that a failure to import it is the call's own."""

    function: str
    arguments: tuple[Any, ...] = ()

    def __call__(self) -> Any:
        return resolve_name(self.function)(*self.arguments)


@dataclass(frozen=True)
class Outcome:
    status: str
    """``"done"``, ``"failed"``, ``"stopped"`` at the limit for one call, or ``"skipped"``."""
    value: Any = None
    reason: str = ""
    traceback: str = ""


OUT_OF_TIME = Outcome("skipped", reason="the time budget ran out")


class Worker:
    """Makes one call at a time for ``budget_s`` seconds. Each new process first calls ``prepare``."""

    def __init__(self, budget_s: float, prepare: Call | None = None) -> None:
        self._deadline = time.monotonic() + budget_s
        self._prepare = prepare
        self._process: Any = None

    def run(self, call: Call, limit_s: float) -> Outcome:
        left_s = self._deadline - time.monotonic()
        if left_s < LEAST_SECONDS:
            return OUT_OF_TIME
        if self._process is None:
            self._start()
        try:
            self._pipe.send(call)
            if not self._pipe.poll(min(limit_s, left_s)):
                self.close()
                too_long = Outcome("stopped", reason=f"it took over {limit_s:g} s")
                return too_long if limit_s < left_s else OUT_OF_TIME
            outcome, usable = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(LEAST_SECONDS)
            outcome = Outcome("failed", reason=f"its process ended with status {self._process.exitcode}")
            usable = False
        if not usable:
            self.close()
        return outcome

    def close(self) -> None:
        """End the process. A later call starts another."""
        if self._process is not None:
            self._process.kill()
            self._process.join(LEAST_SECONDS)  # one that hangs in a driver may not end at once
            self._pipe.close()
            self._process = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        self._pipe, far_end = context.Pipe()
        process = context.Process(target=_serve, args=(far_end, self._prepare))
        process.start()
        far_end.close()
        self._process = process


def _serve(pipe: Connection, prepare: Call | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    sys.stdout = sys.stderr  # standard output holds the tables alone
    if prepare is not None:
        prepare()
    while True:
        try:
            call = pipe.recv()
        except EOFError:
            return
        outcome = _attempt(call)
        pipe.send((outcome, _release_cuda()))


def _attempt(call: Call) -> Outcome:
    try:
        return Outcome("done", call())
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        return Outcome("failed", None, f"{type(error).__name__}: {first_line}", traceback.format_exc())


def _release_cuda() -> bool:
    """Free the last call's memory, and return whether CUDA still works: some errors last for a process."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.cuda.is_initialized():
        return True
    try:
        gc.collect()
        torch.cuda.synchronize()
        torch.cuda.empty_cache()
    except RuntimeError:
        return False
    return True
