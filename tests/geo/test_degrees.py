import numpy as np
import pytest

from mmkernel import geo

OFFSETS_M = np.array([[300.0, 400.0], [-120.0, 50.0]])


@pytest.mark.parametrize("origin", [(24.9, 60.2), (179.999, -16.8), (0.0, 0.0)])
def test_the_three_ways_to_metres_agree_nearby(origin):
    places = geo.displaced(np.array([origin] * 2), OFFSETS_M, True)
    np.testing.assert_allclose(geo.offsets_m(np.array(origin), places, True), OFFSETS_M, atol=1e-6)
    np.testing.assert_allclose(geo.to_metres(places, origin), OFFSETS_M, atol=1e-3)
    np.testing.assert_allclose(geo.Plane(np.array(origin), True).metres(places), OFFSETS_M, atol=0.05)


def test_a_degree_of_the_equator_and_a_way_across_the_antimeridian():
    assert geo.distances_m(np.zeros(2), np.array([[1.0, 0.0]]), True) == pytest.approx(
        [6378137 * np.pi / 180]
    )
    way = np.array([[179.0, 0.0], [-177.0, 4.0]])
    assert geo.interpolated(np.array([0.5, 3]), np.array([0.0, 4]), way, True).tolist() == [
        [179.5, 0.5],
        [-178, 3],
    ]
