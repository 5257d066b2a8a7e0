import numpy as np
import shapely

from mmkernel.geo import Rays, Walls

FOOTPRINTS = np.array([shapely.box(0, 0, 40, 40) - shapely.box(10, 10, 25, 30), shapely.box(50, 5, 70, 60)])
HEIGHTS_M = np.array([12.0, 25.0])


def test_metres_inside_buildings_match_points_along_the_ray():
    generator = np.random.default_rng(0)
    start, end = generator.uniform(-20, 90, (2, 300, 2)) @ [1, 1j]
    first_m, last_m = generator.uniform(1, 30, (2, 300))
    last_m[:20], length_m = first_m[:20], np.abs(end - start)
    rays = Rays(start, (end - start) / length_m, length_m, first_m, (last_m - first_m) / length_m)
    inside_m, rise = Walls(FOOTPRINTS, HEIGHTS_M).obstruction(rays)
    share = (np.arange(2000)[:, None] + 0.5) / 2000
    points, height_m = start + share * (end - start), first_m + share * (last_m - first_m)
    expected_m = 0.0
    for footprint, top_m in zip(FOOTPRINTS, HEIGHTS_M, strict=True):
        within = shapely.contains_xy(footprint, points.real, points.imag)
        expected_m += (within & (height_m < top_m)).mean(axis=0) * length_m * ~within.all(axis=0)
    np.testing.assert_allclose(inside_m, expected_m, atol=0.2)
    np.testing.assert_array_equal(rise > 0, Walls(FOOTPRINTS, HEIGHTS_M).cast(rays)[0] < length_m)


def test_the_worst_edge_is_weighed_by_its_distance_from_the_ends():
    rays = Rays(
        np.array([45 + 50j, 45 + 80j]), np.ones(2, complex), np.full(2, 100.0), np.full(2, 5.0), np.zeros(2)
    )
    inside_m, rise = Walls(FOOTPRINTS, HEIGHTS_M).obstruction(rays)
    np.testing.assert_allclose([inside_m, rise], [[20, 0], [20 * np.sqrt(2 / 5 + 2 / 95), -np.inf]])
