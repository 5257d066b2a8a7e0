"""The prior from physics: a reward that falls in a straight line with the logarithm of distance.

The line is a weighted least-squares fit to cells, from sums that add across summaries. A cell counts
about once however busy it is, so the line describes places and not where traffic is dense.
"""

from typing import NamedTuple

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.context import log_distance
from mmkernel.gp import MEAN, WEIGHT

TREND_SUMS = 6
"""How many sums :func:`trend_sums` gives."""

_SLOPE_RIDGE = 0.1  # holds the slope near zero until the cells span some distance
# A bandit sees far stations only where they are good, so its own cells make the slope too flat.
_PRIOR_RIDGE = 300.0


def trend_sums(cells: Floats, starts: Ints | None = None) -> Floats:
    """The weighted sums of 1, x, y, x², xy and y² over a summary's cells, for x = log distance.

    With ``starts``, several summaries lie end to end from those rows, and each gets a row of sums.
    """
    _, distances_m, *_ = cells.T
    x, y = log_distance(distances_m), cells[:, MEAN]
    terms = np.array([np.ones(len(x)), x, y, x * x, x * y, y * y]) * np.minimum(cells[:, WEIGHT], 1.0)
    return terms.sum(axis=1) if starts is None else np.add.reduceat(terms, starts, axis=1).T


class DistanceTrend(NamedTuple):
    """For each of ``n`` vehicles, a line and the rewards' standard deviation around it."""

    intercept: Floats
    slope: Floats
    scale: Floats

    @classmethod
    def fitted(
        cls, sums: Floats, own_mean: Floats, own_scale: Floats, *, sloped: bool, prior: float = 0.0
    ) -> "DistanceTrend":
        """Fit ``n × 6`` sums. A vehicle with too few cells falls back on its own rewards' statistics.

        slope = min((cov(x, y) + ridge · prior · std(y)) / (var(x) + ridge), 0)
        """
        weight = np.maximum(sums[:, 0], 1e-100)
        x, y, xx, xy, yy = sums[:, 1:].T / weight
        var_x, cov, var_y = xx - x * x, xy - x * y, yy - y * y
        ridge = (_PRIOR_RIDGE if prior else _SLOPE_RIDGE) / weight
        slope = sloped * np.minimum((cov + ridge * prior * np.sqrt(np.abs(var_y))) / (var_x + ridge), 0.0)
        variance = var_y - slope * (2 * cov - slope * var_x if prior else cov)
        scale = np.where(variance > 1e-12 * yy, np.sqrt(np.abs(variance)), np.maximum(own_scale, np.abs(y)))
        return cls(np.where(sums[:, 0] > 0, y - slope * x, own_mean), slope, scale)
