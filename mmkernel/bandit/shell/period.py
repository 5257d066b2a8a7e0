"""The records that are passed from step to step of a period."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import ANGLE, DISTANCE, WIDTH


@dataclass(frozen=True, eq=False)
class FleetPeriod:
    """``V`` vehicles that are about to choose, each among up to ``C`` candidates.

    A *link* is one vehicle with one candidate. The ``L`` links are listed vehicle by vehicle.
    """

    time: float
    vehicles: Ints
    """``V`` ids."""
    owners: Ints
    """``V``: the vehicles' slots."""
    contexts: Floats
    """``V × C × 5``."""
    mask: Bools
    """``V × C``: where the links are."""
    contacts: Ints
    """``L``: the slot of each link's contact."""
    arrived: Bools
    """``L``: whether the station has just come in range."""
    measured: Floats | None = None
    """``L`` powers in dB, with NaN where there is none; or None if the user gave none at all."""

    @property
    def distances(self) -> Floats:
        """``V × C`` metres; infinite off the mask."""
        return np.where(self.mask, self.contexts[..., DISTANCE], np.inf)

    def table(self, values: Floats) -> Floats:
        """The ``L`` values of the links as a ``V × C`` table, which is zero off the mask."""
        table = np.zeros(self.mask.shape)
        table[self.mask] = values
        return table


class Scores(NamedTuple):
    """``V × C`` each, in the rewards' unit."""

    ucb: Floats
    """The index, which a choice maximises."""
    mean: Floats
    std: Floats


@dataclass(frozen=True, eq=False)
class Earned:
    """``n`` rewards that vehicles earned at one ``time``, with the ``n × 5`` contexts that they used."""

    time: float
    vehicles: Ints
    contexts: Floats
    rewards: Floats


def as_samples(contexts: Floats, rewards: Floats, time: float) -> Floats:
    """``n`` rows of angle, distance, Doppler, count, reward and time, then any own columns."""
    times = np.full(len(rewards), time)
    return np.column_stack([contexts[:, ANGLE:WIDTH], rewards, times, contexts[:, WIDTH:]])
