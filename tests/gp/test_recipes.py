"""BoTorch's stock recipes on our models, held against its own model with the same kernel."""

import copy

import pytest
import torch
from botorch.acquisition import (
    PosteriorMean,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
    qNegIntegratedPosteriorVariance,
    qUpperConfidenceBound,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch.testing import assert_close

from mmkernel import CompactGP, MmWaveKernel, StationGP
from mmkernel.bandit import UCBIndex
from mmkernel.errors import InputError
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:Data .* is not")
X, QUERIES = torch.tensor(reference.contexts(40)), torch.tensor(reference.contexts(24, 4, seed=1)) + 0.0
QUERIES[:, 4] += 0.3  # off the kinks, where a gradient is a matter of convention
Y = torch.tensor(reference.rewards(X.numpy()))[:, None]
both_models = pytest.mark.parametrize("model", [StationGP, CompactGP])


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def pair(model=StationGP, y=Y, crossing=False):
    kernel = ScaleKernel(MmWaveKernel("tapered", 150.0, 5e3, angle_width=3.0))
    kernel = (kernel + MaternKernel(active_dims=[4]) if crossing else kernel).double()
    ours = model(kernel, noise=0.2, outputscale=2.0)
    ours.update(X, y)
    scaled = ScaleKernel(copy.deepcopy(kernel)).double()
    scaled.outputscale = X.new_tensor(2.0)
    stock = SingleTaskGP(X, y, covar_module=scaled, mean_module=ZeroMean(), outcome_transform=None)
    stock.likelihood.noise = X.new_tensor(0.2)
    return ours, stock.eval()


def sampler(count=3):
    return SobolQMCNormalSampler(torch.Size([count]), seed=1)


def assert_alike(function, models, x):
    """In value, and in the gradient by ``x``."""
    x = x.clone().requires_grad_()
    found, expected = ((value := function(m)(x), torch.autograd.grad(value.sum(), x)) for m in models)
    assert_close(found, expected, atol=1e-5, rtol=1e-5)


def moments(posterior):
    return posterior.mean, posterior.variance, posterior.distribution.covariance_matrix


@both_models
@pytest.mark.parametrize("crossing", [False, True])
def test_lookahead_acquisitions(model, crossing):
    models = pair(model, crossing=crossing)
    assert_alike(lambda m: qKnowledgeGradient(m, 3, sampler()), models, QUERIES[:20].view(4, 5, 5))
    ours, stock = (qNegIntegratedPosteriorVariance(m, X[:9]) for m in models)
    assert_close(ours(QUERIES.view(12, 2, 5)), stock(QUERIES.view(12, 2, 5)), atol=1e-5, rtol=0)
    free = QUERIES[:2, 1:].clone().requires_grad_()  # BoTorch's own model drops a part of this gradient
    assert torch.autograd.gradcheck(
        lambda x: ours(torch.cat([QUERIES[:2, :1], x], 1)), [free], fast_mode=True
    )


def test_fantasies_nest_and_outlive_an_update():
    models = pair()
    first = [m.fantasize(QUERIES[:4].view(2, 2, 5), sampler()) for m in models]
    models[0].update(X + 0.0, -Y)
    ours, stock = (m.fantasize(QUERIES[4:6].expand(3, 2, 2, 5), sampler(2)) for m in first)
    assert ours.batch_shape == stock.batch_shape == (2, 3, 2)
    assert_close(moments(ours.posterior(QUERIES)), moments(stock.posterior(QUERIES)), atol=1e-5, rtol=0)
    after = models[0].fantasize(QUERIES[:0], sampler())
    assert_close(after.posterior(QUERIES).mean, models[0].posterior(QUERIES).mean.expand(3, -1, -1))


@both_models
def test_a_fantasy_with_its_own_noise_is_an_update(model):
    gp, noise = pair(model)[0], torch.tensor([[0.01], [3.0]], dtype=X.dtype)
    batch = gp.condition_on_observations(QUERIES[:2], Y[:4].view(2, 2, 1), noise=noise)
    one = gp.condition_on_observations(QUERIES[:2], Y[2:4], noise=noise)
    assert type(one) is model
    found = [part[1] for part in moments(batch.posterior(QUERIES))]
    assert_close(found, moments(one.posterior(QUERIES)), atol=1e-6, rtol=0)
    sharp = gp.fantasize(QUERIES[:2], sampler(), observation_noise=noise).posterior(QUERIES)
    assert_close(sharp.variance[0], found[1])
    with pytest.raises(InputError, match="2 × 1 finite rewards"):
        gp.condition_on_observations(QUERIES[:2], Y[:6].view(2, 3, 1))


@both_models
def test_in_a_model_list(model):
    lists = [ModelListGP(*models) for models in zip(pair(model), pair(model, Y.cos()), strict=True)]
    assert_close(*(moments(m.posterior(QUERIES[:5])) for m in lists), atol=1e-5, rtol=0)
    total = ScalarizedPosteriorTransform(X.new_tensor([1.0, 0.5]))
    assert_alike(lambda m: qKnowledgeGradient(m, 3, sampler(), posterior_transform=total), lists, QUERIES[:4])
    more = [m.condition_on_observations([QUERIES[:2]] * 2, Y[:4].view(2, 2)) for m in lists]
    assert_close(*(m.posterior(QUERIES).mean for m in more), atol=1e-5, rtol=0)
    blank = ModelListGP(*(model(pair()[0].kernel, noise=0.2, outputscale=2.0) for _ in range(2)))
    blank.load_state_dict(lists[0].state_dict())
    assert_close(blank.posterior(QUERIES).mean, lists[0].posterior(QUERIES).mean)


def test_optimisers_and_noisy_improvement():
    gp, stock = pair()
    noisy = [qLogNoisyExpectedImprovement(m, X[:6], sampler(16), prune_baseline=False) for m in (gp, stock)]
    assert all(acquisition(QUERIES[:, None]).isfinite().all() for acquisition in noisy)
    assert_close(*(qUpperConfidenceBound(m, 1.0, sampler(16))(QUERIES.view(8, 3, 5)) for m in (gp, stock)))
    bounds, options = torch.stack([X.amin(0), X.amax(0)]), {"maxiter": 5}
    for acquisition in (PosteriorMean(gp), qKnowledgeGradient(gp, 2)):
        best, value = optimize_acqf(acquisition, bounds, 1, 2, 8, options, fixed_features={0: 1.0})
        assert best[0, 0] == 1
        assert value > Y[X[:, 0] == 1].mean()


@pytest.mark.parametrize("which", ["exact", "compact", "stock"])
def test_sample_paths_have_the_posteriors_moments(which):
    gp = pair(CompactGP if which == "compact" else StationGP)[which == "stock"]
    queries, sobol = (
        torch.cat([QUERIES[:6], X[:3], X[:3] * X.new_tensor([1, 1, 1.3, 1, 1])]),
        which == "stock",
    )
    with torch.no_grad():
        paths = draw_matheron_paths(gp, torch.Size([1024 if sobol else 2048]))
        draws, (mean, _, covariance) = paths(queries), moments(gp.posterior(queries))
        assert_close(paths(queries[:2]), draws[:, :2])
    assert_close(draws.mean(0), mean[:, 0], atol=0.1, rtol=0)
    assert_close(draws.T.cov(), covariance, atol=0.15, rtol=0.15)


@both_models
def test_thompson_sampling_finds_a_clear_best(model):
    gp, rewards = model(MmWaveKernel(), noise=1e-3), 10.0 * (torch.arange(40) == 7)
    gp.update(X, rewards)
    assert_close(MaxPosteriorSampling(gp)(X, num_samples=3), X[[7, 7, 7]])
    x = X[:, None].clone().requires_grad_()
    values = PathwiseThompsonSampling(gp)(x)
    assert values.argmax() == 7
    assert torch.autograd.grad(values.sum(), x)[0].abs().sum() > 0


@pytest.mark.parametrize("unit", [1e-10, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_samples_and_the_index_do_not_depend_on_the_unit(unit, dtype):
    torch.manual_seed(0)
    x = torch.zeros(40, 5, dtype=dtype)
    x[:, 2] = torch.linspace(50, 90, 40)
    found = []
    for scale in (1.0, unit):
        model = StationGP(MmWaveKernel(), noise=0.01 * scale**2, outputscale=scale**2)
        model.update(x[::4], scale * 50 / x[::4, 2])
        found.append(UCBIndex(model, 1.0)(x[:, None]) / scale)
    posterior = model.posterior(x)
    ratios = (posterior.rsample(torch.Size([2000])) / posterior.variance.sqrt()).std(0)
    assert 0.9 < ratios.min() <= ratios.max() < 1.1
    torch.testing.assert_close(*found, rtol=1e-3, atol=0)
