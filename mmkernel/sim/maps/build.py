"""From tagged OpenStreetMap geometry, whatever its source, to a :class:`City`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mmkernel.errors import InputError
from mmkernel.sim.maps.city import City, to_metres
from mmkernel.sim.maps.tags import BUILDING_KEYS, building_height_m

MAX_AREA_KM2 = 100.0
_SMALLEST_BUILDING_M2 = 1.0


@dataclass(frozen=True, eq=False)
class Extract:
    """Streets and buildings in degrees of longitude and latitude."""

    streets: list[Any]
    """For each straight piece and each direction a car may take it, ``(start, end)``."""
    buildings: Any
    """A GeoDataFrame with a column for each tag, or None."""


def streets_of(graph: Any, edges: Iterable[tuple[int, int]]) -> list[Any]:
    """The ends of some ``edges`` of an unsimplified osmnx graph."""
    return [[(graph.nodes[node]["x"], graph.nodes[node]["y"]) for node in edge] for edge in edges]


def build_city(extract: Extract, name: str) -> City:
    """Project an extract, keeping its largest street network and the buildings that have walls."""
    lon_lat, ends = np.unique(np.reshape(extract.streets, (-1, 2)), axis=0, return_inverse=True)
    edges = np.unique(ends.reshape(-1, 2), axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    if not len(edges):
        raise InputError(f"{name} has no roads that a car can drive on")
    if not (np.abs(lon_lat) <= (180, 90)).all():
        raise InputError(f"{name} has nodes whose longitude or latitude is out of range")
    used, ends = np.unique(_largest_network(edges, len(lon_lat)), return_inverse=True)
    lon_lat = lon_lat[used]
    low, high = lon_lat.min(axis=0), lon_lat.max(axis=0)
    check_area((*low, *high), name)
    lon, lat = ((low + high) / 2).tolist()
    buildings, heights_m = _footprints(extract.buildings, (lon, lat))
    return City((lon, lat), to_metres(lon_lat, (lon, lat)), ends.reshape(-1, 2), buildings, heights_m)


def check_area(bounds: Iterable[float], name: str) -> None:
    """Refuse ``bounds`` (west, south, east, north) that hold more than a district."""
    west, south, east, north = bounds
    km_per_degree = 111.2
    area = (east - west) * np.cos(np.radians(south + north) / 2) * (north - south) * km_per_degree**2
    if area > MAX_AREA_KM2:
        raise InputError(f"{name} spans {area:,.0f} km²; choose an area of at most {MAX_AREA_KM2:.0f} km²")


def _largest_network(edges: NDArray[np.int64], nodes: int) -> NDArray[np.int64]:
    # Weakly connected: one-way streets that enter or leave the map are where trips start and end.
    graph = coo_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    network = connected_components(graph, connection="weak")[1][edges[:, 0]]
    return edges[network == np.bincount(network).argmax()]


def _footprints(frame: Any, origin: tuple[float, float]) -> tuple[tuple[Any, ...], NDArray[np.float64]]:
    if frame is None:
        return (), np.empty(0)
    tags = frame.reindex(columns=list(BUILDING_KEYS)).to_dict("records")
    heights_m = np.array([building_height_m(row) for row in tags])
    outlines = shapely.transform(frame.geometry.to_numpy(), lambda points: to_metres(points, origin))
    repaired = shapely.make_valid(outlines, method="structure", keep_collapsed=False)
    parts, owner = shapely.get_parts(repaired, return_index=True)
    keep = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    keep &= (shapely.area(parts) >= _SMALLEST_BUILDING_M2) & ~(heights_m[owner] <= 0)
    return tuple(parts[keep]), heights_m[owner][keep]
