"""The whole model in BoTorch. `test_blend` holds its posterior against a dense one."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

from mmkernel.bandit import UCBIndex
from mmkernel.errors import InputError, OutlierWarning
from mmkernel.fitting import predict
from tests.fitting.model.test_blend import PARAMS, QUERIES, WHEN, X, Y

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def trained(clock="seconds", **options):
    model = replace(PARAMS, blend=replace(PARAMS.blend, clock=clock)).model(**options)
    model.update(X, Y, **WHEN)
    return model


@dtypes
@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize(
    ("build", "q"),
    [
        (lambda model, x: acq.LogExpectedImprovement(model, 20.0), 1),
        (lambda model, x: UCBIndex(model, 1.0), 1),
        (lambda model, x: acq.qLogNoisyExpectedImprovement(model, x), 2),
        (lambda model, x: acq.qKnowledgeGradient(model, num_fantasies=2), 1),
    ],
)
def test_acquisition_functions_are_optimised(build, q, dtype):
    torch.manual_seed(0)
    model, bounds = trained(), torch.tensor([[1, -3, 10, -500, 1], [1, 3, 250, 500, 5]], dtype=dtype)
    before = model.posterior(QUERIES).mean
    function = build(model, torch.tensor(X[:6], dtype=dtype))
    options = {"fixed_features": {0: 1.0}, "options": {"maxiter": 4}}
    best, value = optimize_acqf(function, bounds, q, num_restarts=1, raw_samples=8, **options)
    assert best.shape == (q, 5) and best.dtype == value.dtype == dtype and value.isfinite()
    assert torch.equal(model.posterior(QUERIES).mean, before)


@pytest.mark.filterwarnings("ignore", category=OutlierWarning)
@pytest.mark.parametrize("clock", ["seconds", "rows"])
@pytest.mark.parametrize("noisy", [False, True])
def test_conditioning_is_an_update_in_a_batch_too(clock, noisy):
    model, x, y = (
        trained(clock),
        torch.tensor(QUERIES[:6]),
        torch.tensor([[1e4], [12], [25], [9], [18], [20.0]]),
    )
    noise, before = y * 0 + 0.1 if noisy else None, model.posterior(QUERIES).mean
    single = model.condition_on_observations(x, y, noise)
    batch = model.condition_on_observations(x[:3], y[:3].expand(2, 3, 1), noise[:3] if noisy else None)
    batch = batch.condition_on_observations(x[3:], y[3:], noise[3:] if noisy else None)
    assert torch.equal(model.posterior(QUERIES).mean, before) and batch.batch_shape == (2,)
    model.update(x, y, noise)
    fresh = PARAMS.model() if clock == "seconds" else trained(clock)
    fresh.load_state_dict(model.state_dict())
    wanted = fresh.posterior(QUERIES).distribution
    for other in (model, single, batch):
        found = other.posterior(QUERIES).distribution
        torch.testing.assert_close(found.mean, wanted.mean.expand_as(found.mean))
        torch.testing.assert_close(
            *torch.broadcast_tensors(found.covariance_matrix, wanted.covariance_matrix)
        )
    with pytest.raises(InputError, match="takes no updates"):
        batch.update(x, y)


@dtypes
def test_sample_paths_have_the_posteriors_moments(dtype):
    torch.manual_seed(0)
    model, x = (
        trained(),
        torch.tensor(np.r_[QUERIES[:6], X[:3], np.add(X[:1], [0, 0.02, 1, 0, 0])], dtype=dtype),
    )
    paths, posterior = draw_matheron_paths(model, torch.Size([3000])), model.posterior(x)
    drawn, std = paths(x), posterior.variance[:, 0].sqrt()
    assert drawn.dtype == dtype and ((drawn.mean(0) - posterior.mean[:, 0]).abs() < 0.1 * std).all()
    assert ((drawn.T.cov() - posterior.distribution.covariance_matrix).abs() < 0.15 * std.outer(std)).all()
    model.update(X, Y)
    torch.testing.assert_close(paths(x[:2]), drawn[:, :2])
    assert torch.autograd.grad(paths(x.requires_grad_())[0].sum(), x)[0][:, 2].abs().min() > 0


@dtypes
def test_in_a_model_list(dtype):
    model, x = trained(), torch.tensor(QUERIES[:3], dtype=dtype)
    pair = ModelListGP(model, copy.deepcopy(model))
    torch.testing.assert_close(pair.posterior(x).mean, model.posterior(x).mean.repeat(1, 2))
    fantasies = pair.fantasize(x, SobolQMCNormalSampler(torch.Size([4]), seed=0)).posterior(x)
    assert fantasies.mean.shape == (4, 3, 2) and (fantasies.variance < pair.posterior(x).variance).all()
    assert len(draw_matheron_paths(pair, torch.Size([2]))(x)) == 2


def test_on_a_large_log_the_model_is_still_that_of_predict():
    model = trained(exact_rows=12)
    found, posterior = predict(PARAMS, X, Y, QUERIES, exact_rows=12, **WHEN), model.posterior(QUERIES)
    np.testing.assert_allclose((posterior.mean[:, 0], posterior.variance[:, 0]), (found.mean, found.std**2))
    assert torch.linalg.eigvalsh(posterior.distribution.covariance_matrix).min() > 0


def test_rewards_in_another_unit_are_refused_or_pointed_out():
    model = trained()
    before = model.posterior(QUERIES).mean
    with pytest.raises(InputError, match="another column or unit"):
        model.update(X, 1e6 * Y)
    assert torch.equal(model.posterior(QUERIES).mean, before)
    with pytest.warns(OutlierWarning, match="2 rewards lie far outside"):
        model.update(X[:2], 1e6 * Y[:2])
