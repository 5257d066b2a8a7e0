from dataclasses import replace

import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal, assert_equal

from mmkernel.errors import InputError
from mmkernel.io import load_state, save_state
from mmkernel.sim.rays import raymap, trace
from mmkernel.sim.rays.images import find_paths
from tests.sim.rays.scenes import CARRIER_HZ, canyon, make_scene, random_scene, table


def everything(scene, carrier_hz=CARRIER_HZ):
    rays = trace(scene, carrier_hz)
    return vars(rays.paths(rays.points_m))


def test_every_place_on_a_road_is_within_a_metre_of_a_point():
    scene = random_scene(0)
    places = shapely.line_interpolate_point(scene.roads[0], np.linspace(0, 1, 999), normalized=True)
    assert shapely.distance(places, shapely.MultiPoint(raymap.road_points(scene))).max() <= 1


def test_vehicles_get_the_sorted_paths_of_the_nearest_point():
    scene = replace(canyon(), stations_m=np.array([(0, 0, 10.0), (150, 5, 6)]))
    paths = trace(scene, CARRIER_HZ).paths([(90.6, 0), (11.2, 0), (91.3, 0)])
    expected = find_paths(scene, np.array([(91.0, 0), (11, 0), (91, 0)]), CARRIER_HZ)
    assert_array_equal(np.lexsort((-paths.gain, paths.station, paths.vehicle)), np.arange(48))
    for vehicle, station in np.ndindex(3, 2):
        np.testing.assert_allclose(table(paths, vehicle, station), table(expected, vehicle, station))


def test_a_road_under_a_building_has_no_paths():
    scene = make_scene([shapely.box(40, -5, 70, 5)], [2])
    assert set(trace(scene, CARRIER_HZ).paths([(21, 0), (61, 0), (101, 0)]).vehicle) == {0, 2}


def test_no_vehicles_and_no_stations_give_no_paths():
    assert len(trace(canyon(), CARRIER_HZ).paths(np.empty((0, 2)))) == 0
    assert len(trace(make_scene(stations=np.empty((0, 3))), CARRIER_HZ).paths([(21, 0)])) == 0


def test_a_second_trace_reads_the_cache(monkeypatch):
    first = everything(canyon())
    monkeypatch.setitem(raymap.TRACERS, "builtin", None)
    assert_equal(everything(canyon()), first)


def test_every_input_is_in_the_cache_key(cache):
    scene = make_scene([shapely.box(0, 20, 9, 30)], [9])
    changes = {
        "buildings": (shapely.box(0, 20, 9, 30.001),),
        "heights_m": scene.heights_m + 0.001,
        "roads": (shapely.LineString([(10, 0), (110, 0.001)]),),
        "stations_m": scene.stations_m + 0.001,
    }
    trace(scene, CARRIER_HZ)
    trace(scene, int(CARRIER_HZ))
    trace(scene, CARRIER_HZ + 1)
    for name, value in changes.items():
        trace(replace(scene, **{name: value}), CARRIER_HZ)
    assert len(list(cache.iterdir())) == 6


def flip_a_byte(entry):
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)


DAMAGE = {
    "empty": lambda entry: entry.write_bytes(b""),
    "cut": lambda entry: entry.write_bytes(entry.read_bytes()[:-100]),
    "flipped": flip_a_byte,
    "newer": lambda entry: save_state(entry, raymap.FORMAT, raymap.VERSION + 1, {}),
    "hollow": lambda entry: save_state(entry, raymap.FORMAT, raymap.VERSION, {"key": entry.stem}),
    "foreign": lambda entry: save_state(
        entry, raymap.FORMAT, raymap.VERSION, {"key": "other", "paths": everything(make_scene())}
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_traced_again(cache, damage):
    first = everything(canyon())
    (entry,) = cache.iterdir()
    DAMAGE[damage](entry)
    assert_equal(everything(canyon()), first)
    assert_equal(load_state(entry, raymap.FORMAT, raymap.VERSION)["paths"], first)


def test_a_cache_that_cannot_be_written_costs_only_a_warning(cache):
    cache.parent.write_text("a file in the way")
    with pytest.warns(UserWarning, match="MMKERNEL_CACHE"):
        assert len(trace(make_scene(), CARRIER_HZ).paths([(21, 0)])) == 2


@pytest.mark.parametrize(
    ("scene", "carrier_hz", "tracer", "message"),
    [
        (make_scene(), 28, "builtin", "carrier"),
        (make_scene(), np.nan, "builtin", "carrier"),
        (make_scene(), CARRIER_HZ, "other", "builtin, sionna"),
        (make_scene(stations=[(0, 0, 0)]), CARRIER_HZ, "builtin", "above the ground"),
        (make_scene(stations=[(0, 0)]), CARRIER_HZ, "builtin", "height"),
        (canyon(height=np.nan), CARRIER_HZ, "builtin", "finite height"),
    ],
)
def test_bad_input_is_refused(scene, carrier_hz, tracer, message):
    with pytest.raises(InputError, match=message):
        trace(scene, carrier_hz, tracer=tracer)


@pytest.mark.parametrize(
    ("positions", "message"), [([(50, 40)], "road"), ([(np.nan, 0)], "finite"), ([50, 0], "shape")]
)
def test_bad_positions_are_refused(positions, message):
    with pytest.raises(InputError, match=message):
        trace(make_scene(), CARRIER_HZ).paths(positions)
