"""The kernel inside other people's models."""

import copy
import math
import pickle

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from torch.testing import assert_close

from mmkernel import MmWaveKernel
from mmkernel.errors import InputError
from tests import reference


def contexts(*shape, seed=0):
    return torch.tensor(reference.contexts(math.prod(shape), 2, seed)).view(*shape, 5)


def batched(**kwargs):
    return MmWaveKernel("tapered", torch.tensor([30.0, 90.0]), batch_shape=[2], **kwargs).double()


@pytest.mark.parametrize(
    ("left", "right"), [((4,), (6,)), ((3, 1, 4), (2, 6)), ((2, 1), (2, 1)), ((3, 2, 1), (5,))]
)
def test_batches_broadcast_like_a_loop(left, right):
    a, b = contexts(*left), contexts(*right, seed=1)
    matrix = batched()(a, b).to_dense()
    batch = matrix.shape[:-2]
    a, b = (x.expand(*batch, -1, -1).flatten(0, -3) for x in (a, b))
    for i, block in enumerate(matrix.flatten(0, -3)):
        assert_close(block, MmWaveKernel("tapered", [30.0, 90.0][i % 2]).double()(a[i], b[i]).to_dense())


@pytest.mark.parametrize("n", [2, 7])
def test_diag_pairs_rows(n):
    a, b = contexts(n), contexts(n, seed=1)
    assert_close(batched()(a, b, diag=True), batched()(a, b).to_dense().diagonal(dim1=-2, dim2=-1))


def test_diag_never_builds_the_matrix():
    x = contexts(1).expand(1_000_000, 5)  # the matrix would take 8 TB
    assert_close(MmWaveKernel().double()(x).diagonal(), torch.ones(len(x), dtype=x.dtype))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda k: k,
        lambda k: ScaleKernel(k, batch_shape=torch.Size([2])),
        lambda k: k + ScaleKernel(k, batch_shape=torch.Size([2])),
        lambda k: k * k,
    ],
)
@pytest.mark.parametrize("index", [(0,), (1, slice(1, 3)), (slice(None), torch.tensor([3, 0])), (..., 2)])
def test_active_dims_and_lazy_indexing(wrap, index):
    x, dims = contexts(2, 6), [6, 0, 3, 1, 4]
    wide = torch.full((2, 6, 7), 9.0, dtype=x.dtype)
    wide[..., dims] = x
    lazy = wrap(batched(active_dims=dims)).double()(wide)[index]
    assert_close(lazy.to_dense(), wrap(batched()).double()(x).to_dense()[index])


def test_lazy_indexing_of_a_broadcast_batch():
    lazy = batched()(contexts(3, 2, 4))
    assert_close(lazy[1].to_dense(), lazy.to_dense()[1])


def model(scale):
    x = contexts(40)
    kernel = MmWaveKernel("tapered", scale, distance_scale_prior=LogNormalPrior(4.0, 1.0))
    covariance = ScaleKernel(kernel) + RBFKernel(active_dims=[2])
    return SingleTaskGP(x, torch.tensor(reference.rewards(x.numpy()))[:, None], covar_module=covariance)


def through_state_dict(gp):
    other = model(7.0)
    other.load_state_dict(gp.state_dict(), strict=True)
    return other


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), through_state_dict]
)
@pytest.mark.parametrize("predict_first", [False, True])
def test_copies_keep_priors_and_results(clone, predict_first):
    gp, queries = model(45.0), contexts(5, seed=2)
    with torch.no_grad():
        if predict_first:
            gp.posterior(queries)
        twin = clone(gp)
        assert_close(twin.posterior(queries).mean, gp.posterior(queries).mean)
    _, module, _, read, write = next(p for p in twin.named_priors() if "distance" in p[0])
    write(module, torch.tensor(20.0))
    assert read(module).item() == pytest.approx(20)
    assert gp.covar_module.kernels[0].base_kernel.distance_scale.item() == 45


def test_a_fit_moves_the_scales_and_raises_the_likelihood():
    gp = model(5.0)
    mll = gpytorch.ExactMarginalLogLikelihood(gp.likelihood, gp)
    before = mll(gp(*gp.train_inputs), gp.train_targets)
    fit_gpytorch_mll(mll).train()
    assert mll(gp(*gp.train_inputs), gp.train_targets) > before
    assert gp.covar_module.kernels[0].base_kernel.distance_scale > 15


def test_count_scale_cannot_fall_below_one():
    kernel = MmWaveKernel()
    kernel.raw_count_scale.data.fill_(-50)
    assert kernel.count_scale >= 1


def test_own_constraints_and_options():
    kernel = MmWaveKernel(
        "tapered", 25, None, angle_width=math.pi, distance_scale_constraint=Interval(10, 30)
    )
    assert kernel.doppler_scale is None
    assert kernel.options()["distance_scale"] == pytest.approx(25)
    assert MmWaveKernel(**kernel.options()).options() == pytest.approx(kernel.options())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angle": "cosine"}, "projected, tapered, paper"),
        ({"angle_width": 1.0}, "needs angle='tapered'"),
        ({"angle": "tapered", "angle_width": 90}, "angle_width must be .* to 3.142"),
        ({"angle": "tapered", "angle_width_constraint": Positive()}, "must stop at 3.142"),
        ({"count_scale": 0.5}, "count_scale must be .* from 1"),
        ({"distance_scale": 0}, "distance_scale must be positive"),
        ({"doppler_scale": math.nan}, "doppler_scale must be positive"),
        ({"active_dims": [0, 1]}, "station, angle, distance, doppler, count"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        MmWaveKernel(**options)


@pytest.mark.parametrize("width", [4, 6])
def test_a_wrong_column_count_names_the_columns(width):
    with pytest.raises(InputError, match=rf"station, angle, distance, doppler, count\), got {width}"):
        MmWaveKernel()(torch.zeros(3, width))
