"""Rasters that tell quickly, and roughly, how near a line comes to buildings or to driven ground."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from mmkernel.basics import Points
from mmkernel.errors import InputError

_FAR_M = 40  # distances from a wall or a track are cut off here
_STEPS = (np.arange(48, dtype=np.float32)[:, None] + 0.5) / 48  # where a line is looked at
_TRACK_CELLS, _TRACK_CELL_M = 1024, 4
_FINEST_M, _MOST_CELLS = 1.5, 4096  # of the raster, along a side


def _cells_along(
    starts: Points, ends: Points, cell_m: float, steps: NDArray[np.float32]
) -> list[NDArray[np.int32]]:
    """The ``steps × n`` columns and rows of the cells under ``n`` lines."""
    first, last = ((places / cell_m).astype(np.complex64) for places in (starts, ends))
    parts = ((first.real, (last - first).real), (first.imag, (last - first).imag))
    return [(start.copy() + length.copy() * steps).astype(np.int32) for start, length in parts]


class Depths(NamedTuple):
    """A raster of how deep each spot lies inside a footprint, in metres; negative outdoors."""

    depth_m: NDArray[np.float32]
    west_m: float
    south_m: float
    cell_m: float

    @classmethod
    def around(cls, stations: Points, outlines: NDArray[np.object_], reach_m: float) -> "Depths":
        """Draw the ``outlines`` out to ``reach_m`` beyond the outermost stations."""
        import shapely  # which a bandit without footprints does without

        spans = [(part.min() - reach_m, part.max() + reach_m) for part in (stations.real, stations.imag)]
        cell_m = max(_FINEST_M, *((high - low) / _MOST_CELLS for low, high in spans))
        east, north = (np.arange(low + cell_m / 2, high, cell_m) for low, high in spans)
        built = np.zeros((len(east), len(north)), bool)
        for outline, bounds in zip(outlines, shapely.bounds(outlines), strict=True):
            box = slice(*east.searchsorted(bounds[::2])), slice(*north.searchsorted(bounds[1::2]))
            built[box] |= shapely.contains_xy(outline, east[box[0], None], north[box[1]])
        if not built.any():
            raise InputError(
                f"no footprint lies within {reach_m:g} m of the stations; give both in metres, in one frame"
            )
        depth_m = cell_m * (distance_transform_edt(built) - distance_transform_edt(~built))
        return cls(depth_m.clip(-_FAR_M, _FAR_M).astype(np.float32), spans[0][0], spans[1][0], cell_m)

    def deepest(self, starts: Points, ends: Points) -> NDArray[np.float32]:
        """The greatest depth along each of ``n`` lines: if negative, the line's clearance."""
        corner, (columns, rows) = complex(self.west_m, self.south_m), self.depth_m.shape
        column, row = _cells_along(starts - corner, ends - corner, self.cell_m, _STEPS)
        return self.depth_m.take(column.clip(0, columns - 1) * rows + row.clip(0, rows - 1)).max(axis=0)


class Tracks:
    """How far each spot lies from anywhere that a vehicle has been, in metres.

    A line that keeps close to tracks runs along a street, and so is likely to be clear. The raster wraps
    around every 4 km, which bounds its size; a track that shows through only weakens the hint.
    """

    def __init__(self, gap_m: NDArray[np.uint8] | None = None) -> None:
        self.gap_m = np.full((_TRACK_CELLS,) * 2, _FAR_M, np.uint8) if gap_m is None else np.array(gap_m)

    def mark(self, places: Points) -> None:
        """Note that vehicles are at ``n`` places."""
        column, row = self._cells(places, places, _STEPS[:1])
        if (new := self.gap_m[column, row] > 0).any():
            reach = np.arange(-_FAR_M, _FAR_M + 1, _TRACK_CELL_M) // _TRACK_CELL_M
            disc = (_TRACK_CELL_M * np.hypot(reach[:, None], reach)).round().astype(np.uint8)
            column, row = ((one[new][:, None] + reach) % _TRACK_CELLS for one in (column, row))
            cells = column[:, :, None] * _TRACK_CELLS + row[:, None]
            np.minimum.at(self.gap_m.reshape(-1), cells.ravel(), np.tile(disc.ravel(), len(cells)))

    def widest(self, starts: Points, ends: Points) -> NDArray[np.uint8]:
        """The greatest distance from a track along each of ``n`` lines."""
        column, row = self._cells(starts, ends, _STEPS)
        return self.gap_m.take(column * _TRACK_CELLS + row).max(axis=0)

    def _cells(self, starts: Points, ends: Points, steps: NDArray[np.float32]) -> list[NDArray[np.int32]]:
        side_m = _TRACK_CELLS * _TRACK_CELL_M
        corners = np.floor(starts.real / side_m) + 1j * np.floor(starts.imag / side_m)
        wrapped = starts - side_m * (corners - 1 - 1j)
        cells = _cells_along(wrapped, wrapped + ends - starts, _TRACK_CELL_M, steps)
        return [one & (_TRACK_CELLS - 1) for one in cells]
