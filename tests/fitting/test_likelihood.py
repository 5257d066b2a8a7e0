import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eval.benchmarks.likelihood import both_ways
from mmkernel import MmWaveKernel
from mmkernel.fitting.blocks import local_blocks, make_buckets, scaled_points, station_rows
from mmkernel.fitting.covariance import ArdRbf, MmWave, pairwise
from mmkernel.fitting.likelihood import Hyperparameters, log_likelihood
from tests.fitting.draws import random_contexts

RAGGED = [40, 36, 35, 12, 3, 1]
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


def ragged_rows():
    generator = np.random.default_rng(1)
    contexts = random_contexts(RAGGED, generator)
    contexts[:, 1] += 2 * np.pi * generator.integers(-2, 3, len(contexts))
    contexts = np.concatenate([contexts, contexts[:4]])
    return contexts, generator.normal(size=len(contexts))


def whole_stations(contexts, rewards, device="cpu"):
    return make_buckets(contexts, rewards, list(station_rows(contexts).values()), device)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"angle": "tapered", "angle_width": 1.3, "count_scale": 2.5},
        {"angle": None, "count_scale": 2.0},
        {"distance_scale": None, "doppler_scale": None, "count_scale": None},
        pytest.param({"angle": "paper"}, marks=pytest.mark.filterwarnings("ignore:angle='paper'")),
    ],
)
def test_value_and_gradient_match_gpytorch(options, device):
    ours, dense = both_ways(*ragged_rows(), MmWaveKernel(**options), device)
    torch.testing.assert_close(ours(), dense(), rtol=1e-9, atol=1e-12)


def test_the_ragged_rows_need_padding_and_several_buckets():
    buckets = whole_stations(*ragged_rows())
    assert 1 < len(buckets) < len(RAGGED)
    assert any(bucket.real is not None for bucket in buckets)


def test_the_baseline_is_an_rbf_with_a_true_gradient():
    contexts, rewards = ragged_rows()
    names, buckets = ("angle_scale", "distance_scale", "count_scale"), whole_stations(contexts, rewards)
    positive = torch.tensor([1.5, 0.4, 0.8, 70.0, 3.0], dtype=torch.float64, requires_grad=True)
    means = torch.linspace(-1, 1, len(RAGGED), dtype=torch.float64, requires_grad=True)

    def value(positive, means):
        scales = dict(zip(names, positive[2:], strict=True))
        return log_likelihood(ArdRbf(), Hyperparameters(positive[0], positive[1], means, scales), buckets)

    assert torch.autograd.gradcheck(value, (positive, means))
    x, points = torch.as_tensor(contexts), scaled_points(contexts, {1: 0.8, 2: 70.0, 4: 3.0})
    gram = pairwise(ArdRbf().kernel(dict(zip(names, positive.detach()[2:], strict=True))), x, x)
    np.testing.assert_allclose(gram, np.exp(-((points[:, None] - points) ** 2).sum(-1) / 2), atol=1e-12)


def test_it_stays_on_its_device_and_reads_nothing_on_the_host():
    """A tensor on the meta device has no values to read, and mixes with no other device."""
    positive = torch.ones(6, dtype=torch.float64, device="meta", requires_grad=True)
    means = torch.zeros(len(RAGGED), dtype=torch.float64, device="meta", requires_grad=True)
    names = ("angle_width", "distance_scale", "doppler_scale", "count_scale")
    values = Hyperparameters(positive[0], positive[1], means, dict(zip(names, positive[2:], strict=True)))
    log_likelihood(MmWave("tapered"), values, whole_stations(*ragged_rows(), "meta")).backward()
    assert positive.grad.is_meta
    assert means.grad.is_meta


@given(st.integers(1, 500), st.integers(2, 64), st.booleans())
def test_local_blocks_share_out_every_row_evenly(rows, block_rows, identical):
    points = np.random.default_rng(rows).normal(size=(rows, 3)) * (not identical)
    blocks = local_blocks(points, np.arange(rows), block_rows)
    sizes = [len(block) for block in blocks]
    assert sorted(np.concatenate(blocks)) == list(range(rows))
    assert max(sizes) <= min(block_rows, min(sizes) + 2)


def test_local_blocks_are_local():
    points = np.random.default_rng(0).uniform(size=(1600, 2))
    assert all(
        np.ptp(points[block], axis=0).prod() < 0.1 for block in local_blocks(points, np.arange(1600), 100)
    )
