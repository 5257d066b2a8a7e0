"""One call at a time, each of which runs to its end."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch

from mmkernel.bandit.interrupts import postponed_interrupts
from mmkernel.bandit.network import Message
from mmkernel.basics import one_thread


class Turns:
    """Lets threads take turns, and keeps the messages that arrive while another thread has the turn.

    Args:
        deliver: Takes in messages.
        inference: Whether a turn runs in torch's inference mode, whatever mode the caller is in.
    """

    def __init__(self, deliver: Callable[[list[Message]], None], *, inference: bool) -> None:
        self._deliver = deliver
        self._inference = inference
        self._lock = threading.RLock()
        self._holder: int | None = None
        self.inbox = deque[Message]()

    @property
    def held(self) -> bool:
        """Whether this thread has the turn."""
        return self._holder == threading.get_ident()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait for the turn, and hold it within this block."""
        with postponed_interrupts(), self._lock, self._holding():
            yield

    def empty_inbox(self) -> None:
        """Deliver what has arrived, unless another thread has the turn: that one will as it leaves."""
        while self.inbox:
            with postponed_interrupts():
                if not self._lock.acquire(blocking=False):
                    return
                try:
                    with self._holding():
                        self._deliver([self.inbox.popleft() for _ in range(len(self.inbox))])
                finally:
                    self._lock.release()

    @contextmanager
    def _holding(self) -> Iterator[None]:
        before = self._holder
        self._holder = threading.get_ident()
        try:
            with one_thread(), torch.inference_mode() if self._inference else nullcontext():
                yield
        finally:
            self._holder = before

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None, "_holder": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())
