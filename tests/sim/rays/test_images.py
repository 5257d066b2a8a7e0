import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

from mmkernel.sim.rays.images import find_paths
from mmkernel.sim.rays.raymap import indoors, road_points
from tests.sim.rays.scenes import (
    CARRIER_HZ,
    brute_force,
    canyon,
    free_space,
    fresnel,
    make_scene,
    random_scene,
    table,
)


def paths_to(scene, *points):
    return find_paths(scene, np.array(points, float), CARRIER_HZ)


@pytest.mark.parametrize("distance", [0, 5, 40, 300, 999])
def test_open_ground_gives_the_two_ray_model(distance):
    paths = paths_to(make_scene(), (0, distance))
    direct, reflected = np.hypot(distance, 8.5), np.hypot(distance, 11.5)
    _, tm = fresnel(11.5 / reflected)
    assert paths.bounces.tolist() == [0, 1]
    assert_allclose(paths.length_m, [direct, reflected])
    assert_allclose(paths.gain, [free_space(direct), abs(tm) ** 2 * free_space(reflected)], rtol=1e-4)
    assert_allclose(np.cos(paths.station_zenith), [-8.5 / direct, -11.5 / reflected])
    assert_allclose(np.cos(paths.vehicle_zenith), [8.5 / direct, -11.5 / reflected])


def test_a_street_canyon_has_its_eight_images():
    paths = paths_to(canyon(), (100, 1))
    images = [(0, 10, 0), (0, -10, 1), (24, 10, 1), (-16, 10, 1)]
    images += [(24, -10, 2), (-16, -10, 2), (40, 10, 2), (-40, 10, 2)]
    expected = [(np.linalg.norm([100, y - 1, z - 1.5]), n, np.arctan2(y - 1, -100)) for y, z, n in images]
    found = zip(paths.length_m, paths.bounces, paths.vehicle_azimuth, strict=True)
    assert_allclose(sorted(found), sorted(expected))


def test_level_paths_lose_the_te_coefficient_at_each_wall():
    street = canyon()
    paths = paths_to(make_scene(street.buildings, street.heights_m, [(0, 0, 1.5)]), (100, 1))
    offsets, bounces = np.array([1, 17, 23, 39, 41]), np.array([0, 1, 1, 2, 2])
    lengths = np.hypot(100, offsets)
    te, _ = fresnel(offsets / lengths)
    level = np.isclose(paths.station_zenith, np.pi / 2)
    assert_allclose(paths.gain[level], free_space(lengths) * abs(te) ** (2 * bounces), rtol=1e-4)


def test_a_wall_met_head_on_reflects():
    paths = paths_to(make_scene([shapely.box(50, -9, 60, 9)], [20], [(0, 0, 1.5)]), (20, 0))
    assert_allclose(paths.gain[paths.length_m == 80], [free_space(80) * abs(fresnel(1)[0]) ** 2], rtol=1e-4)


@pytest.mark.parametrize(("height", "bounces"), [(4.2, [0, 1]), (4.3, [0]), (5.7, [0]), (5.8, [])])
def test_rays_pass_over_low_buildings(height, bounces):
    # At the far wall the direct ray is 5.75 m up, and the one bound for the ground 4.25 m.
    scene = make_scene([shapely.box(40, -5, 50, 5)], [height])
    assert paths_to(scene, (100, 0)).bounces.tolist() == bounces


def test_rays_pass_over_walls_too_low_to_reflect_them():
    assert paths_to(canyon(height=2), (100, 1)).bounces.tolist() == [0, 1]


def test_a_shared_facade_reflects_once():
    street = canyon()
    halves = [shapely.box(-50, 12, 50, 30), shapely.box(50, 12, 200, 30)]  # meeting at the reflection point
    doubled = make_scene([*street.buildings, *halves], [30, 30, 20, 20])
    assert_allclose(np.sort(paths_to(doubled, (100, 0)).gain), np.sort(paths_to(street, (100, 0)).gain))


def test_no_ray_slips_through_a_corner():
    diamond = shapely.Polygon([(40, 0), (50, -10), (60, 0), (50, 10), (50, 10)])
    assert len(paths_to(make_scene([diamond], [30]), (100, 0))) == 0


def test_paths_end_at_the_range():
    assert set(paths_to(make_scene(), (1001, 0), (999, 0)).vehicle) == {1}


def test_a_station_indoors_reaches_nobody():
    assert len(paths_to(make_scene([shapely.box(-5, -5, 5, 5)], [30]), (20, 3))) == 0


@pytest.mark.parametrize("seed", range(8))
def test_random_scenes_match_a_brute_force_tracer(seed):
    scene = random_scene(seed)
    points = road_points(scene)
    points = np.random.default_rng(seed).choice(points[~indoors(scene, points)], 8, replace=False)
    paths = find_paths(scene, points, CARRIER_HZ)
    assert (paths.bounces == 2).any()
    for station, vehicle in np.ndindex(2, len(points)):
        expected = brute_force(scene, scene.stations_m[station], points[vehicle])
        assert_allclose(table(paths, vehicle, station), expected[expected[:, 0] >= 1e-16], rtol=1e-3)
