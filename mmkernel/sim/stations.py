"""Where the base stations stand."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from mmkernel.basics import Floats, check_range
from mmkernel.errors import InputError
from mmkernel.geo import City, to_metres

MAX_STATIONS = 10_000
_HEIGHTS_M = (2, 1000)
_MAX_ROAD_DISTANCE_M = 2000.0
_SITE_SPACING_M = 5.0
_KERB_M = 4.0
_WALL_CLEARANCE_M = 1.0
_JUNCTION_RADIUS_M = 10.0
_JUNCTION_DETOUR_M = 40.0
_CLUSTER_ROUNDS = 30


@dataclass(frozen=True)
class StationSettings:
    """``count`` stations placed along the roads, or those listed in ``file``."""

    count: int = 40
    height_m: float = 10.0
    """Of every antenna, unless the file has a height column."""
    file: str | None = None
    """A table with latitude and longitude, or x and y in metres from the map's centre."""

    def __post_init__(self) -> None:
        check_range("stations.count", self.count, 1, MAX_STATIONS)
        check_range("stations.height_m", self.height_m, *_HEIGHTS_M)


def place_stations(city: City, count: int, height_m: float) -> Floats:
    """``count × 3`` antennas at the kerb, each amid a like share of the roads, numbered from the south.

    The roads are split by k-means. Each part gets the free site nearest its middle, or one at a junction
    if that is not much further, as it sees down several streets. Nothing here is random.
    """
    road, sites = _road_points_and_sites(city)
    if len(sites) < count:
        raise InputError(f"the map's roads have room for {len(sites)} stations, not {count}")
    junctions = city.nodes_m[np.bincount(city.segments.ravel()) > 2]
    at_junction = KDTree(junctions).query(sites)[0] <= _JUNCTION_RADIUS_M
    penalty_m = np.where(at_junction, 0.0, _JUNCTION_DETOUR_M)
    chosen = []
    for centre in _cluster_centres(road, count):
        chosen.append(np.argmin(np.linalg.norm(sites - centre, axis=1) + penalty_m))
        penalty_m[chosen[-1]] = np.inf
    ground = sites[chosen].round(2)
    return np.column_stack([ground[np.lexsort(ground.T)], np.full(count, float(height_m))])


def read_sites(path: str, city: City, roofs_m: Floats, height_m: float) -> Floats:
    """``S × 3`` antennas in the order of a table's rows. ``roofs_m`` are the heights of the buildings."""
    from mmkernel.logs import read_stations  # loads pandas

    table = read_stations(path)
    check_range(f"the number of stations in {path}", len(table.names), 1, MAX_STATIONS)
    ground = to_metres(table.positions, city.origin) if table.geographic else table.positions
    heights_m = np.full(len(ground), np.nan) if table.heights_m is None else table.heights_m
    heights_m = np.where(np.isnan(heights_m), height_m, heights_m)
    roads, buildings = shapely.STRtree(city.roads), shapely.STRtree(city.buildings)
    for name, spot, height in zip(table.names, shapely.points(ground), heights_m, strict=True):
        station = f"station {name} in {path}"
        check_range(f"the height of {station}", height, *_HEIGHTS_M)
        if not spot.is_valid or not len(roads.query(spot, "dwithin", _MAX_ROAD_DISTANCE_M)):
            raise InputError(
                f"{station} is over {_MAX_ROAD_DISTANCE_M:.0f} m from the map's roads; "
                "give its latitude and longitude, or x and y in metres from the map's centre"
            )
        if (roof := roofs_m[buildings.query(spot, "within")].max(initial=0)) >= height:
            raise InputError(f"{station} is inside a building {roof:g} m tall; move it, or raise its height")
    return np.column_stack([ground, heights_m])


def _road_points_and_sites(city: City) -> tuple[Floats, Floats]:
    """Evenly spaced points on the roads, and the points to either side that are clear of buildings."""
    start, end = city.nodes_m[city.segments.T]
    lengths = np.linalg.norm(end - start, axis=1)
    ends_at = lengths.cumsum()
    along = np.arange(0.0, ends_at[-1], _SITE_SPACING_M)
    piece = np.searchsorted(ends_at, along)
    heading = ((end - start) / lengths[:, None])[piece]
    road = end[piece] - heading * (ends_at[piece] - along)[:, None]
    aside = _KERB_M * heading[:, ::-1] * (1, -1)
    sites = np.concatenate([road + aside, road - aside])
    spots = shapely.points(sites)
    walled = shapely.STRtree(city.buildings).query(spots, "dwithin", _WALL_CLEARANCE_M)[0]
    in_lane = shapely.STRtree(city.roads).query(spots, "dwithin", _KERB_M / 2)[0]
    return road, np.delete(sites, np.union1d(walled, in_lane), axis=0)


def _cluster_centres(points: Floats, count: int) -> Floats:
    """Lloyd's algorithm, started from points that lie as far apart as possible."""
    centres = np.empty((count, 2))
    gap = np.full(len(points), np.inf)
    for index in range(count):
        centres[index] = points[gap.argmax()]
        gap = np.minimum(gap, np.linalg.norm(points - centres[index], axis=1))
    for _ in range(_CLUSTER_ROUNDS):
        owner = KDTree(centres).query(points)[1]
        sizes = np.bincount(owner, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(owner, axis, count) for axis in points.T])
        np.divide(sums, sizes, out=centres, where=sizes > 0)
    return centres
