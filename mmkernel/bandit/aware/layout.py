"""Checks on the layout that a user gives: where the stations and the buildings stand."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from mmkernel.arrays import Ints, Points, as_array, check_finite
from mmkernel.bandit.inputs import checked_ids
from mmkernel.errors import InputError
from mmkernel.geo import as_points

_FURTHEST_M = 1e8


def checked_stations(stations_m: Any) -> tuple[Ints, Points]:
    """The ids and places of ``S × 2`` or ``S × 3`` positions, or of a mapping from id to position."""
    named = isinstance(stations_m, Mapping)
    positions = as_array([*stations_m.values()] if named else stations_m, "stations_m")
    if positions.ndim != 2 or not len(positions) or positions.shape[1] not in (2, 3):
        raise InputError(
            f"stations_m must hold metres east and north for each station; got {positions.shape}"
        )
    check_finite(positions[:, :2], "stations_m")
    if np.abs(positions[:, :2]).max() > _FURTHEST_M:
        raise InputError(f"stations_m must lie within {_FURTHEST_M:g} m of the origin")
    ids = checked_ids([*stations_m], "station") if named else np.arange(len(positions))
    return ids, as_points(positions)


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
