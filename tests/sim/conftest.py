import pytest

from tests.sim.town import grid_town


@pytest.fixture
def map_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "maps"


@pytest.fixture
def town_file(tmp_path, map_cache):
    return grid_town().save(tmp_path / "town.osm")
