"""From tagged OpenStreetMap geometry, whatever its source, to a :class:`City`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mmkernel.errors import InputError
from mmkernel.geo.degrees import rough_metres_per_degree, to_metres
from mmkernel.geo.maps.area import Pieces, cut_to_buildings, length_m
from mmkernel.geo.maps.city import City
from mmkernel.geo.maps.footprints import footprints, walled
from mmkernel.geo.maps.tags import Tags, directions, is_drivable, is_street

MAX_AREA_KM2 = 100.0
_SERVICE_ADVICE = "to drive on them, pass --service-roads or set map.service_roads = true"

Point = tuple[float, float]
Highway = tuple[Sequence[Point | None], Tags]
"""A way's points, with None for one that the map lacks, and its tags."""


@dataclass(frozen=True, eq=False)
class Extract:
    """Ways and buildings in degrees of longitude and latitude."""

    highways: Sequence[Highway]
    buildings: Any
    """A GeoDataFrame with a column for each tag, or None."""
    bounds: Any = None
    """The area that was exported, if the source states one."""
    notices: Sequence[str] = ()


def build_city(extract: Extract, name: str, service_roads: bool = False) -> City:
    """Project an extract, keeping its largest street network and the buildings that have walls."""
    outlines, heights_m = walled(extract.buildings)
    pieces = _pieces(extract.highways, service_roads)
    if not len(pieces):
        raise InputError(f"{name} has no roads that a car can drive on{_why_none(extract.highways)}")
    if not (np.abs([*pieces.reshape(-1, 2), *shapely.get_coordinates(outlines)]) <= (180, 90)).all():
        raise InputError(f"{name} has nodes whose longitude or latitude is out of range")
    pieces, notices = _in_mapped_area(pieces, extract.bounds, outlines)
    if not len(pieces):
        raise InputError(f"{name} has no roads that a car can drive on within its bounds")
    lon_lat, edges = _largest_network(pieces)
    low, high = lon_lat.min(axis=0), lon_lat.max(axis=0)
    check_area((*low, *high), name)
    lon, lat = ((low + high) / 2).tolist()

    def projected(shapes: Any) -> Any:
        return shapely.transform(shapes, lambda points: to_metres(points, (lon, lat)))

    buildings, heights_m = footprints(projected(outlines), heights_m)
    bounds = None if extract.bounds is None else projected(_near(extract.bounds, low, high))
    nodes_m = to_metres(lon_lat, (lon, lat))
    return City((lon, lat), nodes_m, edges, buildings, heights_m, bounds, (*extract.notices, *notices))


def check_area(bounds: Iterable[float], name: str) -> None:
    """Refuse ``bounds`` (west, south, east, north) that hold more than a district."""
    west, south, east, north = bounds
    sides_m = (east - west, north - south) * rough_metres_per_degree((south + north) / 2)
    if (area := sides_m.prod() / 1e6) > MAX_AREA_KM2:
        raise InputError(f"{name} spans {area:,.0f} km²; choose an area of at most {MAX_AREA_KM2:.0f} km²")


def _pieces(highways: Sequence[Highway], service_roads: bool) -> Pieces:
    """Each straight piece, once for each direction a car may take it. None bridges a missing node."""
    pieces: list[tuple[Point, Point]] = []
    for points, tags in highways:
        if is_street(tags, service_roads):
            ahead = [(start, end) for start, end in pairwise(points) if start and end and start != end]
            forward, backward = directions(tags)
            pieces += ahead if forward else []
            pieces += [(end, start) for start, end in ahead] if backward else []
    return np.array(pieces, float).reshape(-1, 2, 2)


def _why_none(highways: Sequence[Highway]) -> str:
    if any(is_drivable(tags, service_roads=True) and not is_street(tags) for _, tags in highways):
        return f", only service roads; {_SERVICE_ADVICE}"
    streets = [tags for _, tags in highways if is_street(tags, service_roads=True)]
    if streets and not any(any(directions(tags)) for tags in streets):
        return ": access tags close all its streets and service roads to cars; export a wider area"
    return "; export a wider area, with its highway=* ways and their nodes"


def _in_mapped_area(pieces: Pieces, bounds: Any, outlines: NDArray[np.object_]) -> tuple[Pieces, list[str]]:
    if bounds is not None:
        pieces = pieces[shapely.intersects_xy(bounds, pieces[..., 0], pieces[..., 1]).all(axis=1)]
    if not len(pieces) or (kept := cut_to_buildings(pieces, outlines)) is pieces:
        return pieces, []
    total_m, kept_m = length_m(pieces), length_m(kept)
    share = f"{(total_m - kept_m) / 1000:.1f} of {total_m / 1000:.1f} km of street"
    if bounds is None and len(kept):
        return kept, [f"Cut {share} that ran past the area where the map has buildings."]
    if kept_m < 0.75 * total_m:  # stated bounds are trusted: this may be a park or open country
        return pieces, [f"{share} lie outside the area where the map has buildings, and so in free space."]
    return pieces, []


def _near(bounds: Any, low: NDArray[np.float64], high: NDArray[np.float64]) -> Any:
    """Bounds may be those of a whole country, which one projection cannot take."""
    return bounds.intersection(shapely.box(*(low - 0.1), *(high + 0.1)))


def _largest_network(pieces: Pieces) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    lon_lat, ends = np.unique(pieces.reshape(-1, 2), axis=0, return_inverse=True)
    edges = np.unique(ends.reshape(-1, 2), axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    # Weakly connected: one-way streets that enter or leave the map are where trips start and end.
    graph = coo_array((np.ones(len(edges)), edges.T), shape=(len(lon_lat),) * 2)
    network = connected_components(graph, connection="weak")[1][edges[:, 0]]
    used, ends = np.unique(edges[network == np.bincount(network).argmax()], return_inverse=True)
    return lon_lat[used], ends.reshape(-1, 2)
