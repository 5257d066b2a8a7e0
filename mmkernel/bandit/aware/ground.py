"""The layout that a user gives, and what lies along the straight line from a station to a vehicle."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

from mmkernel.arrays import Floats, Ints, Points, as_array, check_finite
from mmkernel.bandit.inputs import checked_ids
from mmkernel.errors import InputError
from mmkernel.geo import Depths, Tracks

_FURTHEST_M = 1e8
_WALL_M = 2.0  # a footprint may be this far off
_LINES_AT_ONCE = 1024  # which stay in the cache
_STREET_M, _BLOCK_M = 8.0, 20.0  # gaps in the tracks at which a line is taken as clear, and as blocked


class Ground(NamedTuple):
    """What stations know of the ground."""

    tracks: Tracks | None
    buildings: Depths | None

    def along(self, starts: Points, ends: Points) -> Floats:
        """``3 × n``: the depth, the gap and how surely each line is blocked, as observations hold them.

        A line of no length is one of which nothing is known.
        """
        depth_m, gap_m = np.zeros((2, len(starts)))
        gap_m += _STREET_M * (self.tracks is not None)
        known = np.flatnonzero(starts != ends)
        for rows in np.array_split(known, 1 + len(known) // _LINES_AT_ONCE):
            if self.tracks is not None:
                gap_m[rows] = self.tracks.widest(starts[rows], ends[rows])
            if self.buildings is not None:
                depth_m[rows] = self.buildings.deepest(starts[rows], ends[rows])
        hidden = (gap_m - _STREET_M) / (_BLOCK_M - _STREET_M)
        if self.buildings is not None:
            hidden[known] = 0.5 + depth_m[known] / (2 * _WALL_M)
        return np.array([*as_shares(depth_m, gap_m), hidden.clip(0, 1)])


def as_shares(depth_m: Floats, gap_m: Floats) -> tuple[Floats, Floats]:
    """Where depths and gaps lie along their curves."""
    return 0.5 + np.tanh(depth_m / 6) / 2, np.sqrt(gap_m) / 5 - 0.25


def checked_stations(stations_m: ArrayLike | Mapping[int, ArrayLike]) -> tuple[Ints, Points]:
    """The ids and places of ``S × 2`` or ``S × 3`` positions, or of a mapping from id to position."""
    named = isinstance(stations_m, Mapping)
    positions = as_array(
        [*stations_m.values()] if isinstance(stations_m, Mapping) else stations_m, "stations_m"
    )
    if positions.ndim != 2 or not len(positions) or positions.shape[1] not in (2, 3):
        raise InputError(
            f"stations_m must hold metres east and north for each station; got {positions.shape}"
        )
    check_finite(positions[:, :2], "stations_m")
    if np.abs(positions[:, :2]).max() > _FURTHEST_M:
        raise InputError(f"stations_m must lie within {_FURTHEST_M:g} m of the origin")
    ids = checked_ids([*stations_m], "station") if named else np.arange(len(positions))  # type: ignore[misc]
    return ids, positions[:, 0] + 1j * positions[:, 1]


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
