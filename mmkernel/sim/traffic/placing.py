"""Put recorded vehicles on the map's roads, or find that they are not there."""

import numpy as np
import shapely

from mmkernel.basics import Ints, Points
from mmkernel.geo import MARGIN_M, City
from mmkernel.sim.rays.raymap import MAX_OFFSET_M, SPACING_M

ON_ROAD, MOVED, OFF_ROAD, OFF_MAP = range(4)
REACH_M = 20.0
"""A vehicle further than this from every centre line is on a road that the map leaves out."""
_HALF_WIDTH_M = MAX_OFFSET_M - SPACING_M / 2 - 1e-6
"""As far out as the traced paths serve, even past the end of a road, which has no traced point."""


class Roads:
    """A city's streets, as wide as the channel takes them."""

    def __init__(self, city: City) -> None:
        ends = city.nodes_m[city.segments]
        self._starts, self._ends = (ends @ (1, 1j)).T
        self._lines = shapely.STRtree(shapely.linestrings(ends))
        self._buildings = shapely.STRtree(city.buildings)
        self._area = city.bounds or shapely.multipoints(city.nodes_m).convex_hull.buffer(MARGIN_M)
        shapely.prepare(self._area)

    def place(self, places: Points) -> tuple[Points, Ints]:
        """Each vehicle's position, and whether it is ``ON_ROAD``, ``MOVED``, ``OFF_ROAD`` or ``OFF_MAP``.

        A vehicle keeps its lane. One just beside the road moves to the edge, or to the middle if it would
        be in a building there.
        """
        inside = np.flatnonzero(shapely.intersects_xy(self._area, places.real, places.imag))
        near, line = self._lines.query_nearest(_points(places[inside]), REACH_M, all_matches=False)
        rows, start, along = inside[near], self._starts[line], self._ends[line] - self._starts[line]
        middle = start + along * ((places[rows] - start) / along).real.clip(0, 1)
        aside = places[rows] - middle
        wide = np.abs(aside) > _HALF_WIDTH_M
        placed = places.copy()
        placed[rows[wide]] = middle[wide] + aside[wide] * (_HALF_WIDTH_M / np.abs(aside[wide]))
        indoors = self._buildings.query(_points(placed[rows]), "within")[0]
        placed[rows[indoors]] = middle[indoors]

        states = np.full(len(places), OFF_MAP)
        states[inside] = OFF_ROAD
        states[rows] = np.where(np.abs(placed[rows] - places[rows]) > 0.01, MOVED, ON_ROAD)
        return placed, states


def _points(places: Points) -> np.ndarray:
    return np.asarray(shapely.points(places.real, places.imag))
