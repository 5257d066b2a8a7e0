"""Checks on the footprints of buildings that a user gives."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from mmkernel.basics import as_array, check_finite
from mmkernel.errors import InputError


def checked_footprints(footprints: Any) -> NDArray[np.object_]:
    """Shapely geometries, from those or from ``n × 2`` outlines."""
    if isinstance(footprints, shapely.Geometry):
        footprints = shapely.get_parts(footprints)
    if isinstance(footprints, str | bytes) or not isinstance(footprints, Iterable):
        raise InputError(f"footprints must be a list of polygons, got {type(footprints).__name__}")
    return np.array([_polygon(outline, f"footprint {row}") for row, outline in enumerate(footprints)], object)


def _polygon(outline: Any, name: str) -> shapely.Geometry:
    if isinstance(outline, shapely.Geometry):
        return outline
    corners = as_array(outline, name)
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise InputError(f"{name} must be a polygon, or n × 2 corners with n ≥ 3; got {corners.shape}")
    check_finite(corners, name)
    return shapely.Polygon(corners)
