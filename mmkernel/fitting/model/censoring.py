"""Corrects predictions where a station was in range and a log passed it over.

A fit sees a station only where it served, which is where it is good, and so takes it to be good all around.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from mmkernel.arrays import Floats
from mmkernel.censored import uncensor
from mmkernel.context import STATION, offsets_xy

if TYPE_CHECKING:
    from mmkernel.logs import Log

_FADE = 0.08  # of the log's range: how far from a station's own rows the correction sets in
_STATIONS_APART_M = 1e8


class Ceiling:
    """What the censored likelihood expects of a log's stations. ``censoring`` is as for ``warm_start``."""

    def __init__(self, log: "Log", censoring: float | None = None) -> None:
        self.notices: tuple[str, ...] = ()
        if censoring == 0 or (censoring is None and log.time is None):  # a table of places is a survey
            return
        links = log.candidates(censoring)
        if links.censoring and links.passed_over.any():
            self._expected, _ = uncensor(links)
            self._links, self._logged = KDTree(_points(links.contexts)), KDTree(_points(log.contexts))
            self._fade_m = _FADE * links.range_m
            self.notices = (
                f"{links.reason} A station is predicted lower where it was passed over (--censoring).",
            )

    def lowered(self, queries: Floats, mean: Floats) -> Floats:
        """The ``mean`` at ``m × 5`` queries, less (1 − exp(−gap² / 2 fade²)) · max(mean − expected, 0).

        The gap is how much further the station's nearest logged row is than its nearest link of any kind.
        """
        if not (self.notices and len(mean)):
            return mean
        points = _points(queries)
        (any_m, link), (logged_m, _) = self._links.query(points), self._logged.query(points)
        same_station = any_m < _STATIONS_APART_M / 2
        lowering = -np.expm1(-0.5 * ((logged_m - any_m) / self._fade_m) ** 2) * same_station
        return mean - lowering * np.maximum(mean - self._expected[link], 0.0)


def _points(contexts: Floats) -> Floats:
    return np.column_stack([contexts[:, STATION] * _STATIONS_APART_M, offsets_xy(contexts)])
