from tests.sim.conftest import map_cache, town_file

__all__ = ["map_cache", "town_file"]
