"""Ctrl-C waits for the end of a call, so that it never leaves a bandit half changed."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

Handler = Callable[[int, FrameType | None], object]


class _Postponer:
    """A handler of SIGINT that stands in for the ``original`` one, and notes that it is due."""

    def __init__(self, original: Handler) -> None:
        self.original = original
        self.due = False
        self.escapable = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.due and self.escapable:
            self.due = False
            self.original(number, frame)
        else:
            self.due = True


@contextmanager
def postponed_interrupts() -> Iterator[None]:
    """Let a Ctrl-C that comes within this block take effect at its end."""
    original = _handler()
    if original is None:
        yield
        return
    postponer = _Postponer(original)
    signal.signal(signal.SIGINT, postponer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, original)
        if postponer.due:
            original(signal.SIGINT, None)


@contextmanager
def escapable() -> Iterator[None]:
    """Let a second Ctrl-C through at once, for a block that may hang and is safe to leave."""
    postponer = _handler()
    if not isinstance(postponer, _Postponer):
        yield
        return
    postponer.escapable = True
    try:
        yield
    finally:
        postponer.escapable = False


def _handler() -> Handler | None:
    """The Python function that Ctrl-C would run on this thread. Only the main thread has one."""
    if threading.current_thread() is not threading.main_thread():
        return None
    handler = signal.getsignal(signal.SIGINT)
    return handler if callable(handler) else None
