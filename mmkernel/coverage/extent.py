"""Which cells to map for which stations, and whether they are too many."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mmkernel.basics import Floats, Ints
from mmkernel.coverage.grid import MapGrid, distinct
from mmkernel.errors import InputError
from mmkernel.geo import Plane

MAX_GRID_CELLS = 4_000_000
"""In the box around the log, most of which may be empty."""
MAX_CELLS = 300_000
MAX_PREDICTIONS = 1_500_000
_REACH_SHARE, _WIDE_REACH_M = 0.08, 200.0
_SPACINGS = 2.5
"""A gap of this many times the spacing of a station's measurements is unlikely to be chance."""


class Survey:
    """Where each station was measured: ``n × 2`` metres in ``plane``, by station."""

    def __init__(self, plane: Plane, points_m: dict[int, Floats]) -> None:
        self._plane = plane
        self._points_m = {station: distinct(points) for station, points in points_m.items()}
        self._all_m = np.vstack(list(self._points_m.values()))
        self._box_m = np.array([self._all_m.min(axis=0), self._all_m.max(axis=0)])
        gaps_m = [KDTree(own).query(own, k=[2])[0] for own in self._points_m.values() if len(own) > 1]
        self._spacings_m = np.vstack(gaps_m) if gaps_m else np.zeros(1)

    def usual_reach_m(self) -> float:
        """A share of the diagonal, or enough to join up each station's measurements if they are sparse."""
        share_m = min(_REACH_SHARE * math.dist(*self._box_m), _WIDE_REACH_M)
        return float(f"{max(share_m, _SPACINGS * float(np.median(self._spacings_m))):.1g}")

    def grid(
        self, masts_m: Floats, outages_m: Floats, area: Sequence[float] | None, cell_m: float, reach_m: float
    ) -> MapGrid:
        """The grid over the measurements and outages, and the masts that do not shrink the rest much."""
        outside_m = np.abs(masts_m - masts_m.clip(*self._box_m)).max(axis=1)
        shown_m = np.vstack(
            [self._box_m, outages_m, masts_m[outside_m < 0.4 * np.ptp(self._box_m, axis=0).max()]]
        )
        low_m, high_m = shown_m.min(axis=0) - reach_m, shown_m.max(axis=0) + reach_m
        if area is not None:
            edges = np.asarray(area, dtype=float)
            if edges.shape != (4,) or not np.isfinite(edges).all():
                raise InputError(f"the area must be four numbers: west, south, east and north; got {area}")
            start_m, stop_m = self._plane.metres(edges.reshape(2, 2))
            low_m, high_m = np.maximum(low_m, start_m), np.minimum(high_m, stop_m)
            if (low_m >= high_m).any():
                box = self._plane.wrapped(self._plane.coordinates(self._box_m))
                span = ",".join(f"{edge:.8g}" for edge in box.ravel())
                raise InputError(f"the area holds none of the log, which spans {span} (W,S,E,N)")
        grid = MapGrid.over(self._plane, low_m, high_m, cell_m)
        self._check_size(grid, reach_m, "cells", grid.rows * grid.columns, MAX_GRID_CELLS)
        return grid

    def pairs(self, grid: MapGrid, reach_m: float) -> tuple[Ints, Ints]:
        """The station and the cell of each prediction, by station.

        A log that has only other stations at a place is evidence that this one is not heard there. So a
        station gives way where its own nearest measurement is much further than the nearest of all.
        """
        slack_m = max(reach_m / 5, 2 * grid.cell_m, _SPACINGS * float(np.quantile(self._spacings_m, 0.9)))
        nearest_m = np.full(grid.rows * grid.columns, np.inf)
        reached, gaps_m = grid.near(self._all_m, reach_m)
        if not len(reached):
            raise InputError(f"no cell is within {reach_m:g} m of the data; raise --reach-m, or move --area")
        self._check_size(grid, reach_m, "cells near measurements", len(reached), MAX_CELLS)
        nearest_m[reached] = gaps_m
        sizes, cells = [], []
        for points_m in self._points_m.values():
            near, gaps_m = grid.near(points_m, reach_m)
            near = near[gaps_m <= nearest_m[near] + slack_m]
            sizes.append(len(near))
            if sum(sizes) <= MAX_PREDICTIONS:  # past that, the count alone is needed
                cells.append(near)
        self._check_size(grid, reach_m, "predictions", sum(sizes), MAX_PREDICTIONS)
        return np.repeat(list(self._points_m), sizes), np.concatenate(cells)

    def _check_size(self, grid: MapGrid, reach_m: float, what: str, size: int, limit: int) -> None:
        if size > limit:
            width, height = grid.size_m / 1e3
            raise InputError(
                f"the grid is too large: {width:,.1f} × {height:,.1f} km in cells of {grid.cell_m:g} m makes "
                f"{size:,} {what}, and the limit is {limit:,}; "
                f"pass --cell-m {self._least_cell_m(grid, reach_m):g} or more, or map a part with --area"
            )

    def _least_cell_m(self, grid: MapGrid, reach_m: float) -> float:
        """A round size of cell that is within all three limits, judging by a coarse grid."""
        area_m2 = float(grid.size_m.prod())
        coarse = MapGrid.over(self._plane, grid.corner_m, grid.corner_m + grid.size_m, area_m2**0.5 / 300)
        cells = len(coarse.near(self._all_m, reach_m)[0])
        pairs = sum(len(coarse.near(points_m, reach_m)[0]) for points_m in self._points_m.values())
        excess = max(300**2 / MAX_GRID_CELLS, cells / MAX_CELLS, pairs / MAX_PREDICTIONS)
        least_m = 1.1 * max(coarse.cell_m * math.sqrt(excess), grid.cell_m)
        step = 10 ** math.floor(math.log10(least_m))
        return math.ceil(least_m / step) * step
