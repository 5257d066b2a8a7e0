"""Corrects predictions where a station was in range and a log passed it over.

A fit sees a station only where it served, which is where it is good, and so takes it to be good all around.
But a station that lost at a place on one pass may serve there on the next, so the correction goes only as far
as the model's own doubt leaves room for it.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from mmkernel.basics import Floats
from mmkernel.context import STATION, offsets_xy
from mmkernel.gp import uncensor

if TYPE_CHECKING:
    from mmkernel.logs import Log

_NEARBY = 0.08
"""As a share of the log's range. Links this close are at one place, so the correction sets in over it."""
_MOST_DEVIATIONS = 3.0
"""A mean is lowered by no more than this many of the model's deviations, since its rows rule out more."""
_STATIONS_APART_M = 1e8


class Ceiling:
    """What the censored likelihood expects of a log's stations. ``censoring`` is as for ``warm_start``."""

    def __init__(self, log: "Log", censoring: float | None = None) -> None:
        self.notices: tuple[str, ...] = ()
        if censoring == 0 or (censoring is None and log.time is None):  # a table of places is a survey
            return
        links = log.candidates(censoring)
        if not (links.censoring and links.passed_over.any()):
            return
        self._expected, _ = uncensor(links)
        points = _points(links.contexts)
        self._links = KDTree(points)
        self._served = KDTree(points[~links.passed_over])
        self._fade_m = _NEARBY * links.range_m
        self.notices = (
            f"{links.reason} A station is predicted lower where it was passed over (--censoring).",
        )

    def lowered(self, queries: Floats, mean: Floats, std: Floats) -> Floats:
        """Return the ``mean`` at ``m × 5`` queries, moved towards what is expected at the nearest link.

        With ``served`` the distance to the station's nearest logged row, and ``gap`` how much nearer its
        nearest link of any kind is, the share of the way is (1 − exp(−gap² / 2 fade²)) · gap / served.
        """
        if not (self.notices and len(mean)):
            return mean
        points = _points(queries)
        link_m, link = self._links.query(points)
        served_m, _ = self._served.query(points)
        gap_m = (served_m - link_m) * (link_m < _STATIONS_APART_M / 2)
        share = -np.expm1(-0.5 * (gap_m / self._fade_m) ** 2) * gap_m / np.maximum(served_m, 1e-9)
        return mean - share * np.clip(mean - self._expected[link], 0.0, _MOST_DEVIATIONS * std)


def _points(contexts: Floats) -> Floats:
    return np.column_stack([contexts[:, STATION] * _STATIONS_APART_M, offsets_xy(contexts)])
