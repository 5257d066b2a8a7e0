import numpy as np
import pytest

from mmkernel import make_contexts
from mmkernel.errors import InputError

MASTS = [(0, 0, 10), (300, 0, 10), (0, 400, 25)]


def test_a_context_by_hand():
    contexts, mask = make_contexts([(300, 400)], MASTS, [(0, -10)], carrier_hz=299_792_458 * 100)
    expected = [[0, np.arctan2(4, 3), 500, 800, 0], [1, np.pi / 2, 400, 1000, 0], [2, 0, 300, 0, 0]]
    np.testing.assert_allclose(contexts[0], expected, atol=1e-9)
    assert mask.all()


def test_a_range_keeps_the_same_contexts_in_the_same_order():
    rng = np.random.default_rng(0)
    positions, velocities, masts = rng.normal(0, 300, (3, 40, 2))
    named = dict(zip(range(900, 100, -20), masts, strict=True))
    everything, _ = make_contexts(positions, named, velocities)
    contexts, mask = make_contexts(positions, named, velocities, max_distance_m=150)
    np.testing.assert_array_equal(contexts[mask], everything[everything[..., 2] <= 150])
    assert not contexts[~mask].any() and mask[:, -1].any() and not mask[:, 0].all()
    assert everything[0, :, 0].tolist() == [*named]


def test_no_vehicle_and_no_candidate():
    assert make_contexts([], MASTS)[0].shape == (0, 3, 5)
    assert make_contexts([], MASTS, max_distance_m=50)[0].shape == (0, 0, 5)
    assert make_contexts([(9e3, 0)], MASTS, max_distance_m=50)[1].shape == (1, 0)


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"positions_m": [1, 2]}, "positions_m must hold a row"),
        ({"positions_m": [(0, np.nan)]}, "finite"),
        ({"stations_m": []}, "stations_m"),
        ({"velocities_mps": [(1, 1), (2, 2)]}, "2 velocities for 1"),
        ({"max_distance_m": -1}, "max_distance_m"),
        ({"carrier_hz": 0}, "carrier_hz"),
    ],
)
def test_bad_input_is_refused(changed, cause):
    with pytest.raises(InputError, match=cause):
        make_contexts(**{"positions_m": [(5, 5)], "stations_m": MASTS} | changed)
