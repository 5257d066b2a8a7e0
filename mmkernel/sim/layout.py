"""Put a map and its stations together."""

import numpy as np

from mmkernel.geo import City, MapSettings, load_city
from mmkernel.sim.scene import Scene
from mmkernel.sim.stations import StationSettings, place_stations, read_sites


def load_layout(
    area: MapSettings | None = None, stations: StationSettings | None = None
) -> tuple[City, Scene]:
    """The street network, for traffic, and the geometry, for a channel. Default: Helsinki, 40 stations."""
    area, stations = area or MapSettings(), stations or StationSettings()
    city = load_city(area)
    heights_m = np.nan_to_num(city.heights_m, nan=area.default_height_m)
    if stations.file is None:
        stations_m = place_stations(city, stations.count, stations.height_m)
    else:
        stations_m = read_sites(stations.file, city, heights_m, stations.height_m)
    return city, Scene(city.buildings, heights_m, city.roads, stations_m)
