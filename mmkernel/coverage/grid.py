"""Square cells over an area, in a log's own coordinates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mmkernel.basics import Floats, Ints
from mmkernel.geo import Plane

_ANTICLOCKWISE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
_TILE = 8
"""Cells along the side of a tile."""


def distinct(points_m: Floats) -> Floats:
    """Each of ``n × 2`` points once."""
    spots = np.unique(points_m @ (1, 1j))
    return np.column_stack([spots.real, spots.imag])


@dataclass(frozen=True, eq=False)
class MapGrid:
    """Cells numbered row by row from the south-west."""

    plane: Plane
    corner_m: Floats
    """The south-west corner."""
    cell_m: float
    columns: int
    rows: int

    @classmethod
    def over(cls, plane: Plane, low_m: Floats, high_m: Floats, cell_m: float) -> Self:
        """The grid that covers a box. In a log in metres, its lines are at whole multiples of ``cell_m``."""
        shift = 0.0 if plane.geographic else plane.origin
        corner_m = np.floor((low_m + shift) / cell_m + 1e-9) * cell_m - shift
        columns, rows = np.maximum(np.ceil((high_m - corner_m) / cell_m - 1e-9), 1)
        return cls(plane, corner_m, cell_m, int(columns), int(rows))

    @property
    def size_m(self) -> Floats:
        """Width and height."""
        return np.array([self.columns, self.rows]) * self.cell_m

    def centres_m(self, cells: Ints) -> Floats:
        """``n × 2``."""
        return self.corner_m + (self.steps(cells) + 0.5) * self.cell_m

    def centres(self, cells: Ints) -> Floats:
        """``n × 2`` in the log's coordinates, to the millimetre."""
        return self.centres_at(self.steps(cells))

    def centres_at(self, steps: Ints) -> Floats:
        """Likewise, of ``n × 2`` columns and rows, which may lie beyond the grid."""
        centres = self.plane.wrapped(self.plane.coordinates(self.corner_m + (steps + 0.5) * self.cell_m))
        return centres.round(8 if self.plane.geographic else 3)

    def outlines(self, cells: Ints) -> Floats:
        """``n × 5 × 2``: closed, anticlockwise rings in the log's coordinates, which may run past 180°."""
        corners = self.steps(cells)[:, None] + _ANTICLOCKWISE
        return self.plane.coordinates(self.corner_m + corners * self.cell_m)

    def holding(self, points_m: Floats) -> Ints:
        """The cells that hold any of ``n × 2`` points."""
        steps = np.floor((points_m - self.corner_m) / self.cell_m).astype(int)
        return np.unique(
            steps[((steps >= 0) & (steps < (self.columns, self.rows))).all(axis=1)] @ (1, self.columns)
        )

    def near(self, points_m: Floats, reach_m: float) -> tuple[Ints, Floats]:
        """The cells whose centres are within ``reach_m`` of any of ``n × 2`` points, and those distances."""
        box = np.array([points_m.min(axis=0) - reach_m, points_m.max(axis=0) + reach_m])
        low, high = ((box - self.corner_m) // self.cell_m + [[0], [1]]).clip(0, (self.columns, self.rows))
        tree = KDTree(points_m)
        cells = self._perhaps_near(tree, reach_m, low.astype(int), high.astype(int))
        gaps_m, _ = tree.query(self.centres_m(cells), distance_upper_bound=reach_m)
        return cells[np.isfinite(gaps_m)], gaps_m[np.isfinite(gaps_m)]

    def _perhaps_near(self, tree: KDTree, reach_m: float, low: Ints, high: Ints) -> Ints:
        """The cells of a box, less the tiles that are wholly out of reach. Round a road, most are."""
        columns, rows = np.arange(low[0], high[0]), np.arange(low[1], high[1])
        firsts = np.stack(np.meshgrid(columns[::_TILE], rows[::_TILE]), axis=-1)
        middles_m = self.corner_m + (firsts + _TILE / 2) * self.cell_m
        gaps_m, _ = tree.query(middles_m, distance_upper_bound=reach_m + _TILE * self.cell_m)
        kept = np.isfinite(gaps_m)[np.ix_((rows - low[1]) // _TILE, (columns - low[0]) // _TILE)]
        row, column = np.nonzero(kept)
        return rows[row] * self.columns + columns[column]

    def raster(self, cells: Ints, values: NDArray) -> Floats:
        """``rows × columns`` with ``values`` at ``cells``, and NaN elsewhere."""
        image = np.full(self.rows * self.columns, np.nan)
        image[cells] = values
        return image.reshape(self.rows, self.columns)

    def steps(self, cells: Ints) -> Ints:
        """``n × 2``: each cell's column and row."""
        return np.column_stack([cells % self.columns, cells // self.columns])
