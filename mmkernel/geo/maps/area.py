"""The part of a map that has buildings.

An export holds whole ways, so its streets run on far past the last building. A vehicle out there would
meet no wall, though the real street is lined with them.
"""

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import ndimage

from mmkernel.geo.degrees import rough_metres_per_degree

MARGIN_M = 30.0
"""Room for the street that runs around the outermost buildings."""
_FEWEST_BUILDINGS = 3
_CELL_M = 150.0
_MAX_CELLS = 1000
_STRAY_SHARE = 0.02

Pieces = NDArray[np.float64]
"""``n × 2 × 2``: the longitude and latitude at which each straight piece of street starts and ends."""


def cut_to_buildings(pieces: Pieces, outlines: NDArray[np.object_]) -> Pieces:
    """Cut streets at the margin around the buildings' convex hull.

    They stay whole where none goes twice that far, and where the buildings are too few to mark an area.
    """
    if len(outlines) < _FEWEST_BUILDINGS:
        return pieces
    scale = rough_metres_per_degree(pieces[..., 1].min())
    outlines = _without_strays(shapely.transform(outlines, lambda points: points * scale))
    hull = shapely.multipoints(shapely.get_coordinates(outlines)).convex_hull
    lines = shapely.linestrings(pieces * scale)
    if shapely.covers(hull.buffer(2 * MARGIN_M), lines).all():
        return pieces
    area = hull.buffer(MARGIN_M, join_style="mitre", mitre_limit=1.5)
    whole = shapely.covers(area, lines)
    stubs = shapely.intersection(lines[~whole], area)
    crosses = shapely.length(stubs) > 0
    originals, ends = pieces[~whole][crosses], _ends(stubs[crosses]) / scale
    # An end that was inside keeps its exact coordinates, which are what joins it to the next piece.
    inside = shapely.intersects_xy(area, *np.moveaxis(originals * scale, -1, 0))
    return np.concatenate([pieces[whole], np.where(inside[..., None], originals, ends.round(9))])


def length_m(pieces: Pieces) -> float:
    """The length of the streets, with a two-way street counted once."""
    if not len(pieces):
        return 0.0
    ends = pieces * rough_metres_per_degree(pieces[..., 1].min()) @ (1, 1j)
    distinct = np.unique(np.sort(ends, axis=1), axis=0)
    return float(np.abs(np.diff(distinct)).sum())


def _ends(lines: NDArray[np.object_]) -> Pieces:
    return np.stack([shapely.get_coordinates(shapely.get_point(lines, end)) for end in (0, -1)], axis=1)


def _without_strays(outlines: NDArray[np.object_]) -> NDArray[np.object_]:
    """Drop small, distant groups, such as the members of a relation that reaches into the export."""
    corners = shapely.bounds(outlines)[:, :2]
    cells = ((corners - np.median(corners, axis=0)) // _CELL_M).clip(-_MAX_CELLS, _MAX_CELLS).astype(int)
    cells -= cells.min(axis=0)
    built = np.zeros(cells.max(axis=0) + 1, bool)
    built[*cells.T] = True
    group = ndimage.label(built, np.ones((3, 3)))[0][*cells.T]
    sizes = np.bincount(group)
    return outlines[sizes[group] >= _STRAY_SHARE * sizes.max()]
