"""Where a log went: its measurements, its route and its outages, in the metres of a map's plane."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from mmkernel.basics import Bools, Floats, Ints, groups, spans
from mmkernel.context import STATION
from mmkernel.coverage.grid import MapGrid, distinct
from mmkernel.geo import Plane
from mmkernel.logs import Log

_GAPS_S = (30.0, 120.0)
"""The route is drawn over three usual intervals between fixes, within these limits."""
_FASTEST_M_S = 100.0
_MOST_POINTS = 2_000_000


def _no_legs() -> Floats:
    return np.empty((0, 2, 2))


@dataclass(frozen=True, eq=False)
class Drive:
    """``m`` measurements. A leg is ``2 × 2``: where a straight piece starts and where it ends."""

    points_m: Floats = field(default_factory=lambda: np.empty((0, 2)))
    rewards: Floats = field(default_factory=lambda: np.empty(0))
    station: Ints = field(default_factory=lambda: np.empty(0, int))
    route_m: Floats = field(default_factory=_no_legs)
    """The legs between consecutive fixes. There are none if the rows do not follow a track."""
    outages_m: Floats = field(default_factory=_no_legs)
    """The legs between consecutive rows with no service. A row that stands alone is a leg of no length."""

    @classmethod
    def of(cls, log: Log, points_m: Floats, shown: Bools, plane: Plane) -> Self:
        """From the position of each of a log's rows, of which some are ``shown``."""
        route_m = _route(points_m[shown], None if log.time is None else log.time[shown], log.drive[shown])
        route_m = (
            route_m if log.position is not None or np.ptp(log.contexts[shown, STATION]) == 0 else route_m[:0]
        )
        station = log.contexts[shown, STATION].astype(int)
        return cls(points_m[shown], log.rewards[shown], station, route_m, _outages(log, plane))

    def route_cells(self, grid: MapGrid) -> Ints:
        """The cells in which the vehicle measured, or through which it drove."""
        legs = np.concatenate([self.route_m, self.outages_m])
        return grid.holding(np.vstack([self.points_m, _along(legs, grid.cell_m / 2)]))

    def dead_cells(self, grid: MapGrid, served_m: Floats, reach_m: float) -> tuple[Ints, Floats]:
        """The cells with no service, and their distances from an outage.

        They are those that an outage touches, even if another pass had service there, and those within
        reach that are no nearer to any of the ``served_m`` points than to an outage.
        """
        if not len(self.outages_m):
            return np.empty(0, int), np.empty(0)
        touching_m = grid.cell_m / 2**0.5 + 1e-6
        cells, gaps_m = grid.near(distinct(_along(self.outages_m, grid.cell_m / 4)), max(reach_m, touching_m))
        served = KDTree(distinct(served_m)).query(grid.centres_m(cells))[0]
        dead = gaps_m <= np.maximum(served + 1e-6, touching_m)
        return cells[dead], gaps_m[dead]


def polyline(legs: Floats) -> Floats:
    """One line through legs, with a break wherever one does not start at the end of the last."""
    points = np.concatenate([np.full((len(legs), 1, 2), np.nan), legs], axis=1)
    kept = np.ones(points.shape[:2], bool)
    kept[1:, :2] = (legs[1:, 0] != legs[:-1, 1]).any(axis=1)[:, None]
    return points[kept]


def _route(points_m: Floats, time: Floats | None, drive: Ints) -> Floats:
    order = np.lexsort((np.arange(len(drive)) if time is None else time, drive))
    legs = np.stack([points_m[order[:-1]], points_m[order[1:]]], axis=1)
    length_m = _lengths(legs)
    moved = (length_m > 0) & (np.diff(drive[order]) == 0)
    if not moved.any():
        return legs[moved]
    if time is None:
        joined = length_m <= min(4 * np.median(length_m[moved]), 0.05 * np.hypot(*np.ptp(points_m, axis=0)))
    else:
        step_s = np.diff(time[order])
        joined = step_s <= np.clip(3 * np.median(step_s[moved]), *_GAPS_S)
        joined &= length_m <= _FASTEST_M_S * np.maximum(step_s, 0.5)
    return legs[moved & joined & (joined[moved].mean() > (0.97 if time is None else 0.5))]


def _outages(log: Log, plane: Plane) -> Floats:
    if log.outages is None or log.outages.position is None:
        return _no_legs()
    placed = np.isfinite(log.outages.position).all(axis=1)
    points_m, stretch = plane.metres(log.outages.position[placed]), log.outages.stretch[placed]
    ends = np.arange(len(stretch)) + (np.diff(stretch, append=-1) == 0)
    return np.stack([points_m, points_m[ends]], axis=1)


def _lengths(legs: Floats) -> Floats:
    return np.hypot(*(legs[:, 1] - legs[:, 0]).T)


def _along(legs: Floats, step_m: float) -> Floats:
    """Points on legs, from their starts on, about ``step_m`` apart at most."""
    length_m = _lengths(legs)
    counts = 1 + (length_m // max(step_m, length_m.sum() / _MOST_POINTS)).astype(int)
    leg = groups(counts)
    share = spans(0, counts) / counts[leg]
    return legs[leg, 0] + share[:, None] * (legs[leg, 1] - legs[leg, 0])
