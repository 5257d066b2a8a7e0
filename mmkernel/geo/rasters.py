"""A raster that tells quickly, and roughly, how near a line comes to buildings."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from mmkernel.basics import Points
from mmkernel.errors import InputError

_FAR_M = 40  # distances from a wall are cut off here
_STEPS = (np.arange(48, dtype=np.float32)[:, None] + 0.5) / 48  # where a line is looked at
_FINEST_M = 1.5  # of a cell
_MOST_CELLS = 4096  # along a side
_LINES_AT_ONCE = 1024  # which stay in the cache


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
        corner = complex(self.west_m, self.south_m)
        firsts = ((starts - corner) / self.cell_m).astype(np.complex64)
        lengths = ((ends - corner) / self.cell_m).astype(np.complex64) - firsts
        columns, rows = self.depth_m.shape
        depths_m = np.empty(len(starts), np.float32)
        for low in range(0, len(starts), _LINES_AT_ONCE):
            part = slice(low, low + _LINES_AT_ONCE)
            column = _along(firsts[part].real, lengths[part].real).clip(0, columns - 1)
            row = _along(firsts[part].imag, lengths[part].imag).clip(0, rows - 1)
            depths_m[part] = self.depth_m.take(column * rows + row).max(axis=0)
        return depths_m


def _along(firsts: NDArray[np.float32], lengths: NDArray[np.float32]) -> NDArray[np.int32]:
    """``steps × n``: one coordinate of the cells under ``n`` lines."""
    return (firsts.copy() + lengths.copy() * _STEPS).astype(np.int32)
