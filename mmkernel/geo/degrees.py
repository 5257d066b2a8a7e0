"""Degrees and metres. A position is longitude and latitude on WGS 84 if geographic, else east and north.

Only degrees need pyproj, so it loads when they are met.
"""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.basics import Floats

if TYPE_CHECKING:
    from pyproj import Geod

ROUGH_METRES_PER_DEGREE = 111_200.0
"""Along a meridian, within 0.6%. It is for margins and limits, not for distances."""


def offsets_m(origins: Floats, positions: Floats, geographic: bool) -> Floats:
    """``n × 2`` metres east and north from each origin to its position, along the geodesic."""
    if not geographic:
        return positions - origins
    azimuth, _, distance = _earth().inv(*np.broadcast_to(origins, positions.shape).T, *positions.T)
    return from_compass(np.radians(azimuth), np.array(distance))


def distances_m(origins: Floats, positions: Floats, geographic: bool) -> Floats:
    """``n``: the lengths of :func:`offsets_m`."""
    return np.hypot(*offsets_m(origins, positions, geographic).T)


def displaced(origins: Floats, offsets: Floats, geographic: bool) -> Floats:
    """``n × 2`` positions at offsets in metres from their origins: the inverse of :func:`offsets_m`."""
    if not geographic:
        return origins + offsets
    (lon, lat), (east, north) = origins.T.tolist(), offsets.T
    azimuth, distance = np.degrees(np.arctan2(east, north)).tolist(), np.hypot(east, north).tolist()
    return np.column_stack(_earth().fwd(lon, lat, azimuth, distance)[:2])


def from_compass(bearing: Floats, length: Floats) -> Floats:
    """``n × 2`` vectors east and north, from radians clockwise from north."""
    return np.column_stack([length * np.sin(bearing), length * np.cos(bearing)])


def polar(offsets: Floats) -> tuple[Floats, Floats]:
    """Radians anticlockwise from east, and lengths."""
    return np.arctan2(offsets[:, 1], offsets[:, 0]), np.hypot(offsets[:, 0], offsets[:, 1])


def wrapped(lon_lat: Floats) -> Floats:
    """``… × 2`` degrees, or differences of degrees, with the longitude brought within ±180°."""
    return lon_lat - np.round(lon_lat / 360) * (360, 0)


def metres_per_degree(latitude: float) -> Floats:
    """The lengths of a degree of longitude and of latitude there."""
    lat = math.radians(latitude)
    earth = _earth()
    bulge = 1 - earth.es * math.sin(lat) ** 2
    return math.radians(earth.a) / math.sqrt(bulge) * np.array([math.cos(lat), (1 - earth.es) / bulge])


def rough_metres_per_degree(latitude: float) -> Floats:
    """Likewise on a sphere, for margins and limits."""
    return ROUGH_METRES_PER_DEGREE * np.array([np.cos(np.radians(latitude)), 1.0])


def interpolated(at: Floats, times: Floats, positions: Floats, geographic: bool) -> Floats:
    """``m × 2`` positions at the times ``at``, on straight lines between ``n`` fixes in order of time."""
    east = np.unwrap(positions[:, 0], period=360) if geographic else positions[:, 0]
    found = np.column_stack([np.interp(at, times, east), np.interp(at, times, positions[:, 1])])
    return wrapped(found) if geographic else found


def to_metres(lon_lat: ArrayLike, origin: tuple[float, float]) -> Floats:
    """Project ``n × 2`` degrees of longitude and latitude to metres east and north of ``origin``."""
    return _projected(lon_lat, origin, inverse=False)


def to_lon_lat(points_m: ArrayLike, origin: tuple[float, float]) -> Floats:
    """The inverse of :func:`to_metres`."""
    return _projected(points_m, origin, inverse=True)


@cache
def _earth() -> "Geod":
    from pyproj import Geod

    return Geod(ellps="WGS84")


def _projected(points: ArrayLike, origin: tuple[float, float], inverse: bool) -> Floats:
    from pyproj import Proj

    east, north = np.asarray(points, dtype=float).reshape(-1, 2).T
    projection = Proj(proj="tmerc", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")
    return np.column_stack(projection(east.tolist(), north.tolist(), inverse=inverse))
