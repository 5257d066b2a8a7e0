"""A large map is interpolated only where that changes little."""

import numpy as np
import pytest

from mmkernel.coverage import coverage_map, estimate
from mmkernel.coverage.lattice import interpolated
from tests.coverage.drives import PARAMS, read

NODES = np.argwhere(np.ones((2, 60, 45)))


@pytest.mark.parametrize(("clear", "share"), [(99.0, 0.3), (0.0, 1.0)])
def test_slopes_are_interpolated_and_the_edge_of_a_shadow_is_kept(clear, share):
    def truth(nodes):
        station, column, row = nodes.T
        return np.column_stack([100 * station + column - 2 * row - 20 * (column > 26), 3 + row / 50])

    asked, done = [], []
    found = interpolated(
        lambda own: asked.extend(own) or truth(own), NODES, np.full(5400, clear), done.append
    )
    np.testing.assert_allclose(found, truth(NODES), atol=1e-9)
    assert len(np.unique(asked, axis=0)) == len(asked) <= share * len(NODES)
    assert done == sorted(done) and done[-1] == len(NODES)


def test_an_interpolated_map_is_near_the_exact_one(monkeypatch):
    def table():
        result = coverage_map(PARAMS, read(origin=(24.9, 60.2)), cell_m=2, reach_m=30)
        return result.table().set_index(["station", "lat", "lon"]).sort_index()

    exact = table()
    monkeypatch.setattr(estimate, "EXACT_PREDICTIONS", 0)
    errors = (table() - exact).abs().div(exact["std"], axis=0).to_numpy()
    assert 0 < errors.max() < 1 and np.quantile(errors, 0.99) < 0.15
