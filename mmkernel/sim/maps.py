"""Roads and buildings from OpenStreetMap (© OpenStreetMap contributors, ODbL), for a run."""

from mmkernel.geo import City, MapSettings, load_city

__all__ = ["City", "MapSettings", "load_city"]
