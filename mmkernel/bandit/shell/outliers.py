"""Tells garbage from rewards, with no knowledge of their unit."""

import math
from typing import NamedTuple

import numpy as np

from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats
from mmkernel.io import State

_MEMORY = 256  # rewards to judge by: enough to fill in a long tail, and quick to sort
_CONFIDENT = 32  # rewards. Among fewer, wide gaps come by chance, so a jump must be greater by _CAUTION.
_CAUTION = 1000.0
_WITNESSES = 4  # rewards that make a level real. Garbage rarely agrees so often.
_ABSURD = 1e18  # its square would not fit a float32
_INTEGER_LIMITS = np.array([2.0**31 - 1, 2.0**31, 2.0**32 - 1])
_SHORT_LIMITS = (2.0**15 - 1, 2.0**15, 2.0**16 - 1)  # may be real, but not merely because they repeat


class Verdict(NamedTuple):
    """What the screen made of ``n`` rewards."""

    admitted: Bools
    misjudged: float | None
    """The size of an earlier reward that was admitted for want of others, and has now proved garbage."""


class OutlierFilter(Stateful):
    """Refuses the limits of integer types, and rewards that stand far apart from the latest ones.

    The sizes of the latest rewards are sorted. Above their median, a jump by more than ``ratio`` from one to
    the next sets apart all that lie beyond, until several different values confirm the new level, or one
    keeps coming. Long tails pass, as they have no gap. A ``ratio`` of infinity refuses nothing.
    """

    _saved = saved("_sizes", "_largest")

    def __init__(self, ratio: float) -> None:
        self.ratio = ratio
        self._sizes = np.empty(0)
        self._largest = 0.0  # of those admitted while there was too little to judge by
        self._repeats: dict[float, int] = {}  # of the sizes that stood apart

    def judge(self, rewards: Floats, *, logged: bool = False) -> Verdict:
        """Judge and remember ``n`` rewards, which came on one occasion or, if ``logged``, each alone."""
        if self.ratio == math.inf:
            return Verdict(np.ones(len(rewards), bool), None)
        sizes = np.abs(rewards)
        admitted = (sizes < _ABSURD) & (sizes[:, None] != _INTEGER_LIMITS).all(axis=1)
        known = np.concatenate([self._sizes, sizes[admitted & (sizes > 0)]])
        self._sizes = known[-_MEMORY:].copy()

        garbage = [size for size in self._apart(known) if not self._keeps_coming(size, sizes, logged)]
        if garbage:
            admitted &= ~np.isin(sizes, garbage)
        misjudged = self._largest if self._largest in garbage else None
        if misjudged or len(known) >= _CONFIDENT:
            self._largest = 0.0
        if len(known) < _CONFIDENT:
            self._largest = max(self._largest, sizes[admitted].max(initial=0.0))
        return Verdict(admitted, misjudged)

    def _apart(self, known: Floats) -> list[float]:
        """The sizes beyond a jump, less those of a level that has enough witnesses within a factor of 2."""
        if len(known) < _WITNESSES:
            return []
        upper = np.sort(known)[(len(known) - 1) // 2 :]
        ratio = self.ratio if len(known) >= _CONFIDENT else self.ratio * _CAUTION
        jumps = upper[1:] > upper[:-1] * ratio
        if not jumps.any():
            return []
        beyond = np.unique(upper[jumps.argmax() + 1 :])
        witnesses = beyond.searchsorted(beyond * 2, "right") - beyond.searchsorted(beyond / 2)
        confirmed = beyond[witnesses >= _WITNESSES].max(initial=0.0)
        return beyond[beyond > confirmed].tolist()

    def _keeps_coming(self, size: float, sizes: Floats, logged: bool) -> bool:
        """Count a size that stands apart. One that recurs is real, such as that of a timeout."""
        count = int(np.count_nonzero(sizes == size))
        if count and size not in _SHORT_LIMITS:
            self._repeats[size] = self._repeats.pop(size, 0) + (count if logged else 1)
            if len(self._repeats) > _MEMORY:
                del self._repeats[next(iter(self._repeats))]
        return self._repeats.get(size, 0) >= _WITNESSES

    def state_dict(self) -> State:
        return super().state_dict() | {"repeats": [*self._repeats.items()]}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._repeats = dict(state["repeats"])
