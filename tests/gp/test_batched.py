import numpy as np
import pytest
import torch

from mmkernel import MmWaveKernel
from mmkernel.gp import batched
from mmkernel.gp.placement import Placement
from mmkernel.kernels import freeze
from tests import reference


@pytest.mark.parametrize(("rows", "tile"), [(1, 1 << 16), (22, 1 << 16), (22, 1500)])
def test_batches_match_dense_posteriors(rows, tile, monkeypatch):
    monkeypatch.setattr(batched, "_CPU_TILE", tile)
    monkeypatch.setattr("mmkernel.gp.storage._FIRST_BUFFER_BYTES", 1 << 14)
    rng, placement = np.random.default_rng(0), Placement(torch.device("cpu"), torch.float64)
    store = batched.BatchedPosteriors(
        freeze(MmWaveKernel(), placement.like, one_station=True), placement, rows, 1
    )
    sizes, slots = rng.integers(1, rows + 1, 30), 2 * np.arange(30)
    x, queries = reference.contexts(sizes.sum(), stations=1), reference.contexts(200, stations=1, seed=1)
    y, asked = reference.rewards(x), np.minimum(rng.integers(-1, 40, 200), 29)
    store.build(slots, sizes, x, y[:, None], np.full(len(x), 0.1), np.full(len(x), 0.2))
    moments = store.predict(slots[asked], sizes[asked] * (asked >= 0), queries)
    assert (moments[asked < 0] == [0, 1]).all()
    for page, own in enumerate(np.split(np.arange(len(x)), sizes.cumsum()[:-1])):
        mean, covariance = reference.posterior(x[own], y[own], queries[asked == page], 0.3)
        np.testing.assert_allclose(moments[asked == page], np.c_[mean, covariance.diagonal()], atol=1e-9)
