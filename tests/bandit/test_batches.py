"""The batched paths against plain ones that take one thing at a time."""

import numpy as np
import pytest
import torch

from mmkernel import MmWaveKernel
from mmkernel.bandit.network.messages import Message, decode
from mmkernel.bandit.slots import Queues, SlotMap, column
from mmkernel.gp import batched
from mmkernel.gp.cells import WEIGHT, Cells
from mmkernel.gp.placement import Placement
from mmkernel.kernels import freeze
from tests import reference
from tests.bandit import toy


def test_a_roster_acts_as_a_dict_even_when_restored():
    rng, plain, roster = np.random.default_rng(0), {}, SlotMap(value=column(-1))
    everyone = np.r_[np.arange(-9, 30), np.iinfo(np.int64).max]
    for step in range(60):
        keys, gone = rng.choice(everyone, (2, rng.integers(12)))
        slots = roster.open(keys)
        roster.value[slots] += 2
        plain |= {key: plain.get(key, -1) + 2 for key in keys}
        roster.drop(roster.find(gone))
        plain = {key: value for key, value in plain.items() if key not in gone}
        if step % 7 == 0:
            state, roster = roster.state_dict(), SlotMap(value=column(-1))
            roster.load_state_dict(state)
        assert roster.value[roster.find(everyone)].tolist() == [plain.get(key, -1) for key in everyone]
        assert len(roster) == len(plain)


def test_queues_keep_each_owners_order():
    queues, owners = Queues(1), np.array([2, 0, 2, 2, 0])
    queues.push(owners, np.array([7, 0, 7, 7, 0]), np.arange(5.0)[:, None])
    assert queues.pop(np.array([2, 1, 0]), np.array([2, 0, 1])).ravel().tolist() == [0, 2, 1]
    assert queues.peek(np.array([0, 2])).ravel().tolist() == [4, 3]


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


def test_the_grid_is_the_finest_that_fits_the_budget():
    samples, scales = reference.contexts(300)[:, [1, 2, 3, 4, 2, 0]], np.array([1.0, 60.0, 1e3, 10.0])
    at_once, in_turn = Cells(scales, 20), Cells(scales, 20)
    at_once.add(samples)
    for row in samples[::-1]:  # which never doubles the grid further than it must
        in_turn.add(row[None])
        in_turn.summary()
    np.testing.assert_allclose(at_once.summary(), in_turn.summary(), atol=1e-6)
    assert at_once.summary()[:, WEIGHT].sum() == 300


@pytest.mark.parametrize("options", [{"refresh": 3.0}, {"refresh": 0.0, "half_life": 5.0}], ids=str)
def test_stations_answer_a_batch_as_they_would_one_by_one(options):
    vehicles, together, singly = (
        toy.Side(toy.bandit, True, inducing_points=8, sync_threshold=1.0, **options) for _ in range(3)
    )
    for t in range(14):
        toy.step(vehicles.bandit, t, spacing=0.5)
        together.bandit.deliver(requests := vehicles.flush())
        for request in requests:
            singly.bandit.deliver(request)
        vehicles.bandit.deliver(replies := together.flush())
        for first, second in zip(map(decode, replies), map(decode, singly.flush()), strict=True):
            assert Message(*first[:-1], None) == Message(*second[:-1], None)
            np.testing.assert_allclose(first.table, second.table, atol=1e-6)
