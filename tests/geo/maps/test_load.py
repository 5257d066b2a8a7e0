import bz2
import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely

from mmkernel.errors import InputError
from mmkernel.geo import MapSettings, load_city
from mmkernel.geo.maps import load
from mmkernel.sim.layout import load_layout
from mmkernel.sim.world import World, WorldWarning
from tests.sim.town import Town, as_version_1, grid_town, small_settings, square

pytestmark = pytest.mark.usefixtures("map_cache")


def road_m(city):
    return shapely.length(city.roads).sum()


def loaded(town, tmp_path, **options):
    return load_city(MapSettings(town.save(tmp_path / "map.osm", **options)))


def test_a_town_comes_back_in_metres(town_file):
    city = load_city(MapSettings(town_file))
    assert road_m(city) == pytest.approx(10 * 400, rel=1e-3)
    assert len(city.edges) == 20 + 2 * 20
    np.testing.assert_allclose(shapely.total_bounds(city.roads), [-200, -200, 200, 200], atol=0.3)
    np.testing.assert_allclose(shapely.area(city.buildings), np.full(16, 3600), rtol=2e-3)
    assert (city.heights_m == 20).all()


def test_what_is_not_a_street_or_a_wall_is_left_out(tmp_path):
    town = grid_town()
    town.way([(0, 0), (100, 100)], highway="footway")
    town.way([(0, 0), (-100, 100)], highway="primary", tunnel="yes")
    town.way([(900, 0), (950, 0)], highway="primary")  # an island
    town.building(0, 0, location="underground")
    town.building(100, 0, building="roof")
    town.elements[0]["tags"] = {"building": "yes"}  # a point
    city = loaded(town, tmp_path)
    assert (road_m(city), len(city.buildings)) == (pytest.approx(4000, rel=1e-3), 16)


def test_missing_nodes_cut_streets_and_shorten_outlines(tmp_path):
    town = Town()
    town.way([(0, 0), (50, 0), (100, 0), None, (500, 0), (520, 0)], highway="primary")
    town.way([None, (0, 10), (20, 10), (20, 30), None], building="yes")
    town.way([None, (50, 10), None], building="yes")
    city = loaded(town, tmp_path)
    assert road_m(city) == pytest.approx(100, rel=1e-3)
    assert shapely.area(city.buildings) == pytest.approx([200], rel=2e-3)


def test_streets_end_at_the_declared_bounds(tmp_path):
    town = grid_town()
    town.way([(200, 0), (900, 0)], highway="primary")
    assert road_m(loaded(town, tmp_path, bounds=(-250, -250, 250, 250))) == pytest.approx(4000, rel=1e-3)


def overhanging_town():
    town = grid_town()
    town.way([(200, 100), (900, 100), (900, 500)], highway="primary")
    town.way([(0, -700), (0, -200)], highway="primary", oneway="yes")
    return town


def test_without_bounds_streets_and_stations_keep_near_the_buildings(tmp_path):
    settings = MapSettings(overhanging_town().save(tmp_path / "map.osm"))
    for _ in ("read", "cached"):
        city, scene = load_layout(settings)
        assert road_m(city) == pytest.approx(4000 + 2 * 10, abs=5)
        assert len(city.edges) == 60 + 2 + 1
        assert (
            shapely.distance(shapely.points(scene.stations_m), shapely.union_all(city.buildings)).max() < 35
        )
        assert city.notices == (
            "Cut 1.6 of 5.6 km of street that ran past the area where the map has buildings.",
        )


def test_a_stray_building_does_not_widen_the_area(tmp_path):
    town = overhanging_town()
    for x in range(-190, 190, 8):
        town.building(x, 175, side=4)
    town.building(1000, 100)
    assert road_m(loaded(town, tmp_path)) < 4030


def test_stated_bounds_keep_streets_in_open_country(tmp_path):
    city = loaded(overhanging_town(), tmp_path, bounds=(-1000, -1000, 1000, 1000))
    assert road_m(city) == pytest.approx(5600, rel=1e-3)
    assert "free space" in city.notices[0]


def test_a_map_without_buildings_is_pointed_out(tmp_path):
    town = Town()
    town.way([(0, 0), (300, 0)], highway="primary")
    with pytest.warns(WorldWarning, match="no buildings"):
        world = World(small_settings(town.save(tmp_path / "map.osm")))
    assert world.report(0)["notices"] == list(world.notices)


def test_service_roads_are_named_and_can_be_asked_for(tmp_path):
    town = Town()
    town.way([(0, 0), (300, 0)], highway="service")
    town.way([(300, 0), (300, 90)], highway="service", access="private")
    path = town.save(tmp_path / "map.osm")
    assert road_m(load_city(MapSettings(path, service_roads=True))) == pytest.approx(300, rel=1e-3)
    with pytest.raises(InputError, match=r"only service roads.*--service-roads"):
        load_city(MapSettings(path))


def test_closed_streets_are_named(tmp_path):
    town = Town()
    town.way([(0, 0), (300, 0)], highway="primary", vehicle="no")
    with pytest.raises(InputError, match="access tags close"):
        loaded(town, tmp_path)


def test_a_file_is_read_again_though_version_1_cached_it(town_file, map_cache):
    city = load_city(MapSettings(town_file))
    as_version_1(map_cache, replace(city, edges=city.edges[:5]))
    assert len(load_city(MapSettings(town_file)).edges) == 60


def test_courtyards_stay_open_and_crossed_outlines_are_mended(tmp_path):
    town = Town()
    town.way([(0, 0), (100, 0)], highway="primary")
    rings = [(town.way(square(50, 50, 60)), "outer"), (town.way(square(50, 50, 20)), "inner"), (999, "inner")]
    town.multipolygon(rings, building="yes")
    town.way([(0, -10), (20, -30), (20, -10), (0, -30), (0, -10)], building="yes")
    _, scene = load_layout(MapSettings(town.save(tmp_path / "map.osm"), default_height_m=7))
    assert sorted(shapely.area(scene.buildings)) == pytest.approx([100, 100, 3200], rel=2e-3)
    assert shapely.is_valid(scene.buildings).all()
    assert scene.heights_m.tolist() == [7, 7, 7]


@pytest.mark.parametrize(("suffix", "compress"), [(".bz2", bz2.compress), (".gz", gzip.compress)])
def test_compressed_files(town_file, suffix, compress):
    Path(town_file + suffix).write_bytes(compress(Path(town_file).read_bytes()))
    assert len(load_city(MapSettings(town_file + suffix)).buildings) == 16


def test_the_cache_follows_the_content_and_survives_damage(town_file, map_cache, tmp_path, monkeypatch):
    first = load_city(MapSettings(town_file))
    with monkeypatch.context() as patch:
        patch.setattr(load, "_read", None)
        again = load_city(MapSettings(grid_town().save(tmp_path / "copy.osm")))
    assert (again.origin, again.buildings, again.roads) == (first.origin, first.buildings, first.roads)

    next(map_cache.iterdir()).write_bytes(b"damaged")
    assert load_city(MapSettings(town_file)).roads == first.roads
    town = grid_town()
    town.building(300, 300)
    assert len(load_city(MapSettings(town.save(Path(town_file)))).buildings) == 17


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.osm", None, "cannot read the map"),
        ("a.osm", b"", "not readable OpenStreetMap XML"),
        ("a.osm", b"<osm><node id='1'", "cut short"),
        ("a.osm", b"<osm><node id='1' lat='2'/></osm>", "without 'lon'"),
        ("a.osm", b"<osm/>", "no roads"),
        ("a.osm.bz2", bz2.compress(b"<osm/>")[:-9], "cut short"),
        ("a.osm", b"<html><body>Too many requests</body></html>", "<html> document"),
        ("a.osm", b"<osm><action type='create'/></osm>", "list of changes"),
        ("a.csv", b"@id\tname\n1\tHigh Street\n", "not readable OpenStreetMap XML"),
        ("a.json", b'{"elements": [{"type": "no', "incomplete"),
        ("a.json", b'{"periods": 3}', "lacks 'elements'"),
        ("a.osm.pbf", b"not a map", "not a readable OpenStreetMap PBF"),
    ],
)
def test_bad_files_are_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_city(MapSettings(str(tmp_path / name)))


def test_a_whole_region_is_refused(tmp_path):
    town = Town()
    town.way([(0, 0), (20_000, 20_000)], highway="motorway")
    with pytest.raises(InputError, match="at most 100 km²"):
        loaded(town, tmp_path)


def test_clipped_xml_and_the_default_pbf_give_the_same_helsinki(public_data):
    pbf = load_city(MapSettings())
    xml = load_city(MapSettings(str(public_data / "maps" / "helsinki-clipped.osm.bz2")))
    np.testing.assert_array_equal(xml.edges, pbf.edges)
    np.testing.assert_allclose(xml.nodes_m, pbf.nodes_m, atol=0.01)
    one, other = shapely.union_all(xml.buildings), shapely.union_all(pbf.buildings)
    assert one.symmetric_difference(other).area < 0.01 * one.area


@pytest.mark.parametrize(("name", "tagged"), [("manhattan", 0.9), ("austin", 0.1)])
def test_public_maps_leave_roads_and_stations_in_the_open(public_data, name, tagged):
    city, scene = load_layout(MapSettings(str(public_data / "maps" / f"{name}.osm.bz2")))
    buildings = shapely.STRtree(scene.buildings)
    assert road_m(city) > 15_000
    assert np.isfinite(city.heights_m).mean() > tagged
    assert not buildings.query(scene.roads, "intersects").size
    assert not buildings.query(shapely.points(scene.stations_m), "intersects").size
