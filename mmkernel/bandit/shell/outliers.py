"""Tells garbage from rewards, with no knowledge of their unit."""

import math

import numpy as np

from mmkernel.arrays import Bools, Floats
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.io import State

_MEMORY = 256  # rewards to judge by
_CONFIDENT, _FEWEST = 32, 4  # with fewer than the first, only a far greater jump is held against a reward
_CAUTION = 1000.0
_WITNESSES, _ALIKE = 4, 2.0  # this many different values within this ratio of each other are a real change
_REPEATS = 4  # one value that comes on this many occasions is real too, such as that of a timeout
_ABSURD = 1e18  # its square would not fit a float32
_INTEGER_LIMITS = np.array([2.0**31 - 1, 2.0**31, 2.0**32 - 1])
_SHORT_LIMITS = (2.0**15 - 1, 2.0**15, 2.0**16 - 1)  # may be real, but not merely because they repeat


class OutlierFilter(Stateful):
    """Refuses the limits of integer types, and rewards that stand far apart from the latest ones.

    The sizes of the latest rewards are sorted. Above their median, a jump by more than ``ratio`` from one to
    the next sets apart all that lie beyond, until several different values confirm the new level, or one
    keeps coming. Long tails pass, as they have no gap. A ``ratio`` of infinity refuses nothing.
    """

    _saved = saved("_sizes", "_negative", "_largest")

    def __init__(self, ratio: float) -> None:
        self._ratio = ratio
        self._sizes, self._negative = np.empty(0), False
        self._largest = 0.0  # admitted while there was too little to judge by
        self._repeats: dict[float, int] = {}  # of sizes that stood apart
        self.misjudged: float | None = None
        """The size of such a reward that proved to be garbage in the last call."""

    @property
    def recent(self) -> Floats:
        """The latest rewards other than 0, all with the sign that prevails."""
        return -self._sizes if self._negative else self._sizes

    def admits(self, rewards: Floats, *, logged: bool = False) -> Bools:
        """Judge and remember ``n`` rewards, which came on one occasion or, if ``logged``, each alone."""
        sizes, self.misjudged = np.abs(rewards), None
        admitted = (sizes < _ABSURD) & (sizes[:, None] != _INTEGER_LIMITS).all(axis=1)
        known = np.concatenate([self._sizes, sizes[admitted & (sizes > 0)]])
        self._sizes = known[-_MEMORY:].copy()
        self._negative = bool(rewards[admitted].sum() < 0) if admitted.any() else self._negative
        if self._ratio == math.inf:
            return np.ones(len(sizes), bool)
        if len(known) >= _FEWEST:
            known.sort()
            upper = known[(len(known) - 1) // 2 :]
            jumps = upper[1:] > upper[:-1] * self._ratio * (1.0 if len(known) >= _CONFIDENT else _CAUTION)
            if jumps.any():
                apart = np.unique(upper[jumps.argmax() + 1 :])
                witnesses = apart.searchsorted(apart * _ALIKE, "right") - apart.searchsorted(apart / _ALIKE)
                garbage = apart[apart > apart[witnesses >= _WITNESSES].max(initial=0.0)]
                garbage = [size for size in garbage.tolist() if not self._keeps_coming(size, sizes, logged)]
                admitted &= ~np.isin(sizes, garbage)
                if self._largest in garbage:
                    self.misjudged, self._largest = self._largest, 0.0
        self._largest = (
            max(self._largest, sizes[admitted].max(initial=0.0)) if len(known) < _CONFIDENT else 0.0
        )
        return admitted

    def _keeps_coming(self, size: float, sizes: Floats, logged: bool) -> bool:
        if (count := np.count_nonzero(sizes == size)) and size not in _SHORT_LIMITS:
            self._repeats[size] = self._repeats.pop(size, 0) + (int(count) if logged else 1)
            if len(self._repeats) > _MEMORY:
                del self._repeats[next(iter(self._repeats))]
        return self._repeats.get(size, 0) >= _REPEATS

    def state_dict(self) -> State:
        return super().state_dict() | {"repeats": [*self._repeats.items()]}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._repeats = dict(state["repeats"])
