"""One value for each cell of a map, which is what every picture and file of it shows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from mmkernel.basics import Bools, Floats, Ints

_FADE_FROM = 0.35
"""The share of the reach at which cells start to fade."""


def spell_shares(area: float, route: float | None) -> str:
    """``"62.1% of the area and 80.0% of the route"``."""
    return f"{area:.1%} of the area" + (
        "" if route is None or np.isnan(route) else f" and {route:.1%} of the route"
    )


@dataclass(frozen=True, eq=False)
class MappedCells:
    """The ``c`` mapped cells, each with its best station. Those with no service come last."""

    number: Ints
    station: Ints
    """-1 where there is no service, and then the mean and the deviation are NaN."""
    mean: Floats
    std: Floats
    gap_m: Floats
    """To the nearest measurement or, where there is no service, to the nearest outage."""

    @property
    def served(self) -> Bools:
        return self.station >= 0

    def with_dead(self, number: Ints, gap_m: Floats) -> Self:
        """These, and then some with no service."""
        blank = np.full(len(number), np.nan)
        return type(self)(
            np.r_[self.number, number],
            np.r_[self.station, np.full(len(number), -1)],
            np.r_[self.mean, blank],
            np.r_[self.std, blank],
            np.r_[self.gap_m, gap_m],
        )

    def probability(self, threshold: float) -> Floats:
        """That the best station's expected reward is at least ``threshold``; 0 where there is no service."""
        with np.errstate(over="ignore"):
            score = (self.mean - threshold) / np.maximum(self.std, np.finfo(float).tiny)
        return np.where(self.served, ndtr(score), 0.0)

    def opacity(self, reach_m: float) -> Floats:
        """From 1 on the route to nearly 0 at the edge of what is known."""
        return np.interp(self.gap_m / reach_m, (_FADE_FROM, 1), (1, 0.08))

    def rounded(self, values: Floats) -> Floats:
        """Rewards to five digits of the typical deviation, whatever the unit."""
        return values.round(4 - int(np.floor(np.log10(np.nanmedian(self.std) or 1e-6))))
