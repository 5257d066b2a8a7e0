"""What a policy gives back: its choices, and the totals of what it has sent."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mmkernel.arrays import Floats, Ints
from mmkernel.context import STATION


def highest(index: Any, distances: Any, xp: Any = np) -> Any:
    """Each vehicle's candidate with the highest ``V × C`` index, and of equals the nearest.

    Off the mask the index is −∞ and the distance ∞. ``xp`` is the arrays' module, NumPy or torch.
    """
    return xp.where(index == xp.amax(index, 1)[:, None], distances, math.inf).argmin(1)


class Choices(NamedTuple):
    """A policy's ``V`` candidate indices, and the ``V × C`` values behind them, before any is masked."""

    choice: Ints
    score: Floats
    mean: Floats | float
    std: Floats | float


@dataclass(frozen=True)
class Decision:
    """The choices of ``V`` vehicles among up to ``C`` candidates each."""

    choice: Ints
    """``V``: index of the chosen candidate; -1 for a vehicle that had none."""
    context: Floats
    """``V × 5``: the chosen candidate's context, to hand to ``update``; NaN where there was none."""
    mean: Floats
    """``V × C``: expected reward; NaN off the mask and for policies with no model."""
    std: Floats
    """``V × C``: standard deviation of that expectation, in the reward's unit; NaN likewise."""

    @property
    def station(self) -> Ints:
        """``V``: id of the chosen station; -1 for a vehicle that had none."""
        return np.where(self.choice >= 0, self.context[:, STATION], -1).astype(np.int64)


@dataclass
class Communication:
    """Running totals of what a policy has sent."""

    syncs: int = 0
    """Exchanges that vehicles started, fetches included."""
    bytes_shared: int = 0
    """Encoded size of all messages, both ways."""
    rows_offered: int = 0
    """Other vehicles' samples that stations held, summed over syncs."""
    rows_in_subspace: int = 0
    """Those of them within the subspace. The paper's sharing efficiency is 1 − this / offered."""
