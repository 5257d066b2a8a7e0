import copy
import io
import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound, qUpperConfidenceBound
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf_discrete
from gpytorch.kernels import MaternKernel, MultitaskKernel, ScaleKernel
from gpytorch.means import LinearMean
from numpy.testing import assert_allclose
from torch.autograd import forward_ad
from torch.testing import assert_close

from mmkernel import CompactGP, MmWaveKernel, StationGP
from mmkernel.errors import IndefiniteKernelWarning, InputError
from mmkernel.gp import Conditioned, log_marginal_likelihood
from mmkernel.kernels import ContextWarning
from tests import reference
from tests.kernels import zoo

X = reference.contexts(300)
Y = reference.rewards(X)
QUERIES = reference.contexts(40, stations=4, seed=1)
both_models = pytest.mark.parametrize("model", [StationGP, CompactGP])


def trained(model=StationGP, x=X, y=Y, kernel=None, **options):
    gp = model(kernel or MmWaveKernel(), **options)
    gp.update(torch.tensor(x), torch.tensor(y))
    return gp


def moments(gp, queries=QUERIES):
    posterior = gp.posterior(torch.tensor(queries))
    return torch.cat([posterior.mean, posterior.variance], dim=1).numpy()


def dense(x=X, y=Y, queries=QUERIES, noise=0.25, **options):
    mean, covariance = reference.posterior(x, y, queries, noise, **options)
    return np.stack([mean, covariance.diagonal()], axis=1)


def test_two_thousand_single_updates_match_a_dense_solve_and_keep_no_graph():
    x = reference.contexts(2000, stations=2)
    y, gp = reference.rewards(x), StationGP(MmWaveKernel())
    for row, reward in zip(torch.tensor(x, requires_grad=True), torch.tensor(y), strict=True):
        gp.update(row[None], reward[None])
    assert_allclose(moments(gp), dense(x, y), atol=1e-8, rtol=0)
    assert not gp.posterior(torch.tensor(QUERIES)).mean.requires_grad
    assert not gp.get_extra_state().requires_grad


@both_models
@pytest.mark.parametrize("count", [0, 1, 5, 40])
def test_few_and_many_queries_with_means_and_a_scale(model, count):
    means = np.array([1.0, -2.0, 4.0, 1.0])  # the station with no mean of its own gets the average
    gp = trained(model, noise=0.5, mean=dict(enumerate(means[:3])), outputscale=4.0)
    expected = dense(y=Y - means[X[:, 0].astype(int)], noise=0.125) * [1, 4]
    expected[:, 0] += means[QUERIES[:, 0].astype(int)]
    assert_allclose(moments(gp, QUERIES[:count]), expected[:count], atol=1e-6)


@both_models
@pytest.mark.parametrize("batch", [1, 8])
def test_joint_covariance_of_batches(model, batch):
    queries = QUERIES.reshape(8, 5, 5)[:batch]
    found = trained(model).posterior(torch.tensor(queries), observation_noise=True).distribution
    for block, matrix in zip(queries, found.covariance_matrix, strict=True):
        assert_allclose(matrix, reference.posterior(X, Y, block, 0.25)[1] + 0.25 * np.eye(5), atol=1e-6)


@both_models
def test_botorch_acquisitions(model):
    gp, choices, expected = trained(model), torch.tensor(QUERIES), dense()
    index = expected[:, 0] + 2 * np.sqrt(expected[:, 1])
    assert_allclose(UpperConfidenceBound(gp, beta=4.0)(choices[:, None]), index, atol=1e-6)
    assert_allclose(qUpperConfidenceBound(gp, beta=4.0)(choices[:, None]), index, atol=0.03)
    best, _ = optimize_acqf_discrete(UpperConfidenceBound(gp, beta=4.0), 1, choices)
    assert_allclose(best[0], QUERIES[index.argmax()])
    assert optimize_acqf_discrete(qUpperConfidenceBound(gp, beta=4.0), 3, choices)[0].shape == (3, 5)
    negated = gp.posterior(choices, posterior_transform=ScalarizedPosteriorTransform(-choices.new_ones(1)))
    assert_allclose(negated.mean[:, 0], -expected[:, 0], atol=1e-6)


def test_gradients_reach_the_queries():
    acquisition, queries = UpperConfidenceBound(trained(), beta=1.0), torch.tensor(QUERIES[:3, None]) + 0.0
    free = (queries[..., 1:] + 0.3).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: acquisition(torch.cat([queries[..., :1], x], -1)), [free])


@both_models
@pytest.mark.parametrize(
    ("x", "y"),
    [(X[:2], [1, math.nan]), (X[:2] * math.inf, Y[:2]), (X[:2, :4], Y[:2]), (X[:2], Y[:3]), ("a", 1)],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_observations_change_nothing(model, x, y):
    gp = trained(model)
    before = moments(gp)
    with pytest.raises(InputError, match=r"finite|expected n × 5|number"):
        gp.update(x, y)
    np.testing.assert_array_equal(moments(gp), before)


def test_the_papers_form_fails_with_its_reason_and_is_rolled_back():
    with pytest.warns(IndefiniteKernelWarning):
        gp = trained(x=X[:9], y=Y[:9], kernel=MmWaveKernel("paper"), noise=0.01)
    before, ring = moments(gp), np.tile([1.0, 0, 50, 0, 0], (201, 1))
    ring[:, 1], ring[0, 0] = np.linspace(0, math.tau, 201), 0
    with pytest.raises(InputError, match="angle='paper' is not a valid kernel"):
        gp.update(ring, np.zeros(201))
    np.testing.assert_array_equal(moments(gp), before)


def through_state_dict(gp):
    file, twin = io.BytesIO(), type(gp)(MmWaveKernel(distance_scale=5.0))
    torch.save(gp.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin


@both_models
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda gp: pickle.loads(pickle.dumps(gp)), through_state_dict]
)
def test_copies_go_on_alone(model, clone):
    gp = trained(model, X[:200], Y[:200])
    twin = clone(gp)
    twin.update(X[200:], Y[200:])
    assert_allclose(moments(twin), dense(), atol=1e-6)
    assert_allclose(moments(gp), dense(X[:200], Y[:200]), atol=1e-6)


@both_models
def test_changed_hyperparameters_and_dtype_take_effect(model):
    gp = trained(model)
    moments(gp)
    gp.kernel.distance_scale, gp.noise = 20.0, 0.5
    assert_allclose(moments(gp), dense(noise=0.5, distance_scale=20.0), atol=1e-5)
    assert moments(gp.float()).dtype == np.float32
    assert_allclose(moments(gp), dense(noise=0.5, distance_scale=20.0), atol=1e-3)


@pytest.mark.parametrize("count", [3, 40])
def test_other_kernels(count):
    scaled = ScaleKernel(MmWaveKernel()).double()
    scaled.outputscale = 2.0
    assert_allclose(
        moments(trained(kernel=scaled), QUERIES[:count]), dense(noise=0.125)[:count] * [1, 2], atol=1e-8
    )
    pooled = trained(kernel=MmWaveKernel(station_mask=False))
    assert_allclose(moments(pooled, QUERIES[:count]), dense(station_mask=False)[:count], atol=1e-8)


def test_compact_converges_to_exact_as_its_budget_grows():
    x = reference.contexts(1500, stations=1)
    y, queries = reference.rewards(x), reference.contexts(200, 1, seed=1)
    exact = dense(x, y, queries)
    errors = [
        np.abs(moments(trained(CompactGP, x, y, inducing_points=budget), queries) - exact).mean()
        for budget in (16, 128, 1024, 1500)
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-6


def test_compact_does_not_depend_on_order():
    whole, pieces = trained(CompactGP, inducing_points=20), CompactGP(MmWaveKernel(), inducing_points=20)
    for rows in np.array_split(np.random.default_rng(0).permutation(len(X)), 17):
        pieces.update(X[rows], Y[rows])
        moments(pieces)
    assert_allclose(moments(pieces), moments(whole), atol=1e-7)


def test_compact_intervals_cover_a_draw_from_the_prior():
    x, rng = reference.contexts(1500, stations=1), np.random.default_rng(0)
    latent = np.linalg.cholesky(reference.gram(x, x) + 1e-9 * np.eye(1500)) @ rng.normal(size=1500)
    gp = trained(CompactGP, x[:1000], latent[:1000] + rng.normal(0, 0.5, 1000), inducing_points=48)
    mean, variance = moments(gp, x[1000:]).T
    assert np.mean(np.abs(latent[1000:] - mean) < 1.96 * np.sqrt(variance)) > 0.92
    assert moments(gp, [[0, 0.0, 2000, 0, 0]])[0, 1] == pytest.approx(1)


def wide_posterior(kernel, mean, x, y, noise, queries, outputscale):
    with torch.no_grad():
        own, cross, prior = (
            outputscale * kernel(*pair).to_dense() for pair in ([x], [x, queries], [queries])
        )
        solved = torch.linalg.solve(own + noise.diag(), cross)
        return mean(queries) + (y - mean(x)) @ solved, prior - cross.T @ solved


@pytest.mark.parametrize("name", zoo.KERNELS)
def test_any_kernel_with_a_mean_module_and_a_noise_for_each_row(name):
    x, queries, kernel, mean = (
        zoo.rows(300, 2),
        zoo.rows(20, 3, seed=1),
        zoo.make(name),
        LinearMean(7).double(),
    )
    y, noise = torch.tensor(reference.rewards(x.numpy())), torch.linspace(0.1, 2, 300, dtype=x.dtype)
    noise[:20] = 0.5
    gp = StationGP(kernel, 0.5, mean, outputscale=3.0)
    gp.update(x[:20], y[:20])
    mean.weights.data.fill_(1e-3)
    gp.update(x[20:250], y[20:250], noise[20:250])
    for i in range(250, 300):  # scored, and so added without another solve; or not
        gp.posterior(x[i - i % 3 : i + 1 - (i % 7 == 0)].flip(0))
        gp.update(x[i, None], y[i, None], noise[i].item())
    expected = wide_posterior(kernel, mean, x, y, noise, queries, 3.0)
    for count, graph in ((3, False), (20, False), (20, True)):
        found = gp.posterior(queries[:count].clone().requires_grad_(graph)).distribution
        assert_close(
            (found.mean, found.covariance_matrix), (expected[0][:count], expected[1][:count, :count])
        )


@pytest.mark.parametrize("crossing", [False, True])
def test_compact_with_room_for_every_row_is_exact_for_any_kernel(crossing):
    kernel, mean = ScaleKernel(MmWaveKernel()), LinearMean(5).double()
    kernel = (kernel + MaternKernel(active_dims=[4]) if crossing else kernel).double()
    x, y, queries, noise = *map(torch.tensor, (X, Y, QUERIES)), torch.linspace(0.1, 2, 300).double()
    gp = CompactGP(kernel, mean=mean)
    gp.update(x, y, noise)
    mean.weights.data.fill_(1e-3)
    found = gp.posterior(queries).distribution
    x[:, 1], queries[:, 1] = x[:, 1] % math.tau, queries[:, 1] % math.tau
    expected = wide_posterior(kernel, mean, x, y, noise, queries, 1.0)
    assert_close((found.mean, found.covariance_matrix), expected, atol=1e-5, rtol=0)


@both_models
@pytest.mark.parametrize("noise", [0.0, [0.1, -1], [0.1, math.nan], [0.1] * 3])
def test_bad_noise_is_refused(model, noise):
    with pytest.raises(InputError, match="noise must"):
        trained(model).update(X[:2], Y[:2], noise)


@both_models
def test_row_noise_and_large_ids_survive_float32_and_a_state_dict(model):
    x, queries, noise = X.copy(), QUERIES.copy(), np.linspace(0.1, 2, 300)
    x[:, 0] += 2**35
    queries[:, 0] += 2**35
    gp = model(MmWaveKernel()).float()
    gp.update(x, Y, noise)
    for each in (gp, through_state_dict(gp)):
        assert_allclose(moments(each, queries), dense(noise=noise), atol=1e-3)
        assert_allclose(moments(each, queries[:3]), dense(noise=noise)[:3], atol=1e-3)


def test_ids_that_float32_may_have_merged_draw_a_warning():
    x = torch.tensor(X[:9])
    x[:, 0] += 2**30
    with pytest.warns(ContextWarning, match="run together"):
        StationGP(MmWaveKernel()).update(x.float(), Y[:9])
    with pytest.warns(ContextWarning, match="run together"):
        StationGP(MmWaveKernel() + MaternKernel()).float().update(x, Y[:9])


def test_a_kernel_loaded_with_other_scales_takes_effect():
    gp = trained()
    moments(gp)
    gp.kernel.load_state_dict(MmWaveKernel(distance_scale=20.0).state_dict())
    assert_allclose(moments(gp), dense(distance_scale=20.0), atol=1e-6)


@both_models
def test_inference_mode_leaves_a_model_that_can_go_on(model):
    with torch.inference_mode():
        gp = trained(model, X[:200], Y[:200])
        moments(gp), moments(gp, X[200:201])
        gp.update(X[200:201], Y[200:201])
    gp.update(X[201:], Y[201:])
    queries = torch.tensor(QUERIES, requires_grad=True)
    gp.posterior(queries).variance.sum().backward()
    assert_allclose(moments(gp), dense(), atol=1e-6)


def test_every_autograd_mode_gives_the_same_slope():
    gp, x = trained(), torch.tensor(QUERIES[:2]) + torch.tensor([0, 0, 0, 0, 0.3])
    direction = torch.ones_like(x)

    def total(x):
        posterior = gp.posterior(x)
        return (posterior.mean + posterior.variance).sum()

    expected = torch.autograd.functional.jacobian(total, x)
    assert_close(torch.func.grad(total)(x), expected)
    assert_close(torch.func.jvp(total, (x,), (direction,))[1], expected.sum())
    with forward_ad.dual_level():
        assert_close(
            forward_ad.unpack_dual(total(forward_ad.make_dual(x, direction))).tangent, expected.sum()
        )


def test_reduced_precision_is_kept_out_of_factorisations(monkeypatch, request):
    seen, real = [], torch.linalg.cholesky_ex

    def spy(matrix):
        seen.append((torch.backends.cuda.matmul.fp32_precision, torch.is_autocast_enabled("cpu")))
        return real(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", spy)
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = "tf32"
    x, y = torch.tensor(X).float(), torch.tensor(Y).float()
    with torch.autocast("cpu"):
        gp = StationGP(MmWaveKernel())
        gp.update(x, y)
        assert_allclose(moments(gp), dense(), atol=1e-3)
        log_marginal_likelihood(gp.kernel, x, y, 0.1), Conditioned(gp.kernel, x, y, 0.1)
    assert set(seen) == {("ieee", False)}
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


@pytest.mark.parametrize("switch", ["older", "newer"])
def test_torchs_precision_switches_are_left_as_they_were(switch):
    backends, read = torch.backends, []

    class Watching(MmWaveKernel):
        def forward(self, *arguments, **keywords):
            read.append(backends.cuda.matmul.allow_tf32)
            return super().forward(*arguments, **keywords)

    try:
        if switch == "older":
            torch.set_float32_matmul_precision("high")
            Conditioned(Watching(), torch.tensor(X), torch.tensor(Y), 0.1)
            assert set(read) == {False} and torch.get_float32_matmul_precision() == "high"
        else:
            backends.fp32_precision = "tf32"
            trained()
            backends.fp32_precision = "ieee"
            assert backends.cuda.matmul.fp32_precision == backends.mkldnn.matmul.fp32_precision == "ieee"
    finally:
        torch.set_float32_matmul_precision("highest")
        for backend in (backends, backends.cuda.matmul, backends.mkldnn.matmul):
            backend.fp32_precision = "none"


def test_observation_noise_broadcasts_or_is_refused():
    gp, queries, noise = trained(), torch.tensor(QUERIES[:3]), torch.arange(6.0).view(2, 3, 1)
    noisy = gp.posterior(queries, observation_noise=noise)
    assert_close(noisy.distribution.variance[..., None], gp.posterior(queries).variance + noise)
    assert noisy.rsample().shape == (1, 2, 3, 1)
    with pytest.raises(InputError, match="q × 1 variances"):
        gp.posterior(queries, observation_noise=torch.ones(3))


def test_a_kernel_with_several_outputs_is_refused():
    with pytest.raises(InputError, match="one output for each row"):
        trained(kernel=MultitaskKernel(MmWaveKernel(), 2))
