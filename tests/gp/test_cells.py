import numpy as np

from mmkernel.gp.cells import WEIGHT, Cells
from tests import reference


def test_the_grid_is_the_finest_that_fits_the_budget():
    samples, scales = reference.contexts(300)[:, [1, 2, 3, 4, 2, 0]], np.array([1.0, 60.0, 1e3, 10.0])
    at_once, in_turn = Cells(scales, 20), Cells(scales, 20)
    at_once.add(samples)
    for row in samples[::-1]:  # which never doubles the grid further than it must
        in_turn.add(row[None])
        in_turn.summary()
    np.testing.assert_allclose(at_once.summary(), in_turn.summary(), atol=1e-6)
    assert at_once.summary()[:, WEIGHT].sum() == 300
