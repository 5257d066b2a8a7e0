"""From tagged outlines to the footprints of buildings that can stand in the way of a line."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from mmkernel.geo.maps.tags import BUILDING_KEYS, building_height_m

_SMALLEST_BUILDING_M2 = 1.0


def walled(frame: Any) -> tuple[NDArray[np.object_], NDArray[np.float64]]:
    """The outlines and heights of the buildings that stand at street level."""
    if frame is None:
        return np.empty(0, object), np.empty(0)
    tags = frame.reindex(columns=list(BUILDING_KEYS)).to_dict("records")
    outlines, heights_m = frame.geometry.to_numpy(), np.array([building_height_m(row) for row in tags])
    keep = (shapely.get_dimensions(outlines) == 2) & ~shapely.is_empty(outlines) & ~(heights_m <= 0)
    return outlines[keep], heights_m[keep]


def footprints(outlines: Any, heights_m: NDArray[np.float64]) -> tuple[tuple[Any, ...], NDArray[np.float64]]:
    """Outlines in metres as valid, single polygons, each with its height."""
    repaired = shapely.make_valid(outlines, method="structure", keep_collapsed=False)
    parts, owner = shapely.get_parts(repaired, return_index=True)
    keep = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    keep &= shapely.area(parts) >= _SMALLEST_BUILDING_M2
    return tuple(parts[keep]), heights_m[owner][keep]
