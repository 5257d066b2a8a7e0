"""Roads and buildings from OpenStreetMap (© OpenStreetMap contributors, ODbL)."""

from mmkernel.sim.maps.city import City
from mmkernel.sim.maps.load import MapSettings, load_city

__all__ = ["City", "MapSettings", "load_city"]
