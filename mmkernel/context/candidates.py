"""A log's rows with the stations that were in range and passed over, as ``logs`` hands them to a learner.

A network logs the station that it chose, and it chooses a good one. So its log is *censored*: of the other
candidates it tells only that they were probably worse.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mmkernel.basics import Bools, Floats, Ints, Points
from mmkernel.context.columns import STATION

_GARBAGE = 8.0


class Masts(NamedTuple):
    """Where ``S`` stations stand."""

    place: Points
    frame: Ints
    """Places can be compared only within a frame: a group of stations that vehicles passed between."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """``L`` links in ``N`` steps: the log's own rows, then the stations that each step passed over.

    A *step* is one vehicle's scan or choice. A place is in metres, east + i·north.
    """

    contexts: Floats
    """``L × 5``."""
    rewards: Floats
    """``L``. For a link that was passed over, the lowest reward of its step."""
    passed_over: Bools
    step: Ints
    """``L``: numbered from 0, in order of time."""
    time: Floats | None
    """``N`` seconds."""
    vehicle: Ints
    place: Points
    names: tuple[str, ...]
    masts: Masts
    """Of the stations with those ``names``."""
    range_m: float
    censoring: float = 0.0
    """The share of steps that took their best links. The others are taken to have chosen at random."""
    reason: str = ""
    """Why, in a sentence or two."""

    @property
    def station(self) -> Ints:
        """``L``: an index into :attr:`names`."""
        return self.contexts[:, STATION].astype(np.int64)

    @cached_property
    def clipped(self) -> Floats:
        """The rewards, with any that is many times as large as nearly all the others cut back."""
        limit = (
            _GARBAGE * np.quantile(np.abs(self.rewards[~self.passed_over]), 0.98, method="lower") or np.inf
        )
        return self.rewards.clip(-limit, limit)


class _Framed(Protocol):
    @property
    def estimated(self) -> bool:
        """Whether reference points stand in for the masts."""


class Logged(Protocol):
    """A ``Log``, as a policy sees it."""

    @property
    def position(self) -> Floats | None: ...

    @property
    def frame(self) -> _Framed: ...

    def candidates(self, censoring: float | None = None) -> Candidates: ...
