"""How messages travel, and an unreliable network to test with."""

from collections.abc import Callable

import numpy as np

from mmkernel.errors import InputError
from mmkernel.io import State

Transport = Callable[[list[bytes]], list[bytes]]
"""Takes the messages being sent, and returns those that arrive now, earlier ones included."""


class LossyTransport:
    """Loses, repeats or delays each message with the given probabilities.

    A repeat or a delayed message arrives up to ``max_delay`` calls later, so after newer ones.
    ``DKUCB`` calls its transport two to four times a period, and ``AwareUCB`` about ten times.
    """

    def __init__(
        self, loss: float = 0.0, repeat: float = 0.0, delay: float = 0.0, max_delay: int = 20, seed: int = 0
    ) -> None:
        if not (min(loss, repeat, delay) >= 0 and loss + repeat + delay <= 1 and max_delay >= 1):
            raise InputError("loss, repeat and delay must be shares that sum to at most 1, and max_delay ≥ 1")
        self._edges, self._max_delay = np.cumsum([loss, repeat, delay]), max_delay
        self._rng = np.random.default_rng(seed)
        self._held: list[tuple[int, bytes]] = []

    def __call__(self, messages: list[bytes]) -> list[bytes]:
        arrived = [message for wait, message in self._held if wait == 1]
        self._held = [(wait - 1, message) for wait, message in self._held if wait > 1]
        for message, draw in zip(messages, self._rng.random(len(messages)), strict=True):
            fate = ("lost", "repeated", "delayed", "sound")[self._edges.searchsorted(draw, side="right")]
            if fate in ("repeated", "sound"):
                arrived.append(message)
            if fate in ("repeated", "delayed"):
                self._held.append((int(self._rng.integers(self._max_delay)) + 1, message))
        return arrived

    def state_dict(self) -> State:
        """The generator and the messages in flight."""
        return {"rng": self._rng.bit_generator.state, "held": [(w, m.hex()) for w, m in self._held]}

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`."""
        self._rng.bit_generator.state = state["rng"]
        self._held = [(wait, bytes.fromhex(message)) for wait, message in state["held"]]
