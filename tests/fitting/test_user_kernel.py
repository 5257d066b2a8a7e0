"""Any GPyTorch kernel, against GPyTorch's own marginal likelihood."""

import json

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior, UniformPrior

from mmkernel import DKUCB, AwareUCB, MmWaveKernel, fit, load_params
from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings, MarginalLikelihood, predict
from mmkernel.fitting.runner import Runner
from mmkernel.kernels import StationKernel
from tests.fitting.draws import as_table, draw, random_contexts
from tests.release import scenario

X = random_contexts([60, 60], np.random.default_rng(0))
Y = 5e8 + 1e8 * (np.sin(X[:, 2] / 25) + X[:, 0] + np.random.default_rng(1).normal(0, 0.1, 120))
PLAIN = {"holdout": 0, "refine": False}


def in_distance(**options):
    return RBFKernel(active_dims=[2], **options)


class Cauchy(Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        return 1 / (1 + self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, diag, square_dist=True))


@pytest.mark.parametrize(
    "build",
    [
        in_distance,
        lambda: ScaleKernel(in_distance(lengthscale_prior=LogNormalPrior(3.0, 0.3))),
        lambda: ScaleKernel(Cauchy(active_dims=[2])) * StationKernel(active_dims=[0]),
    ],
)
def test_the_fit_is_at_the_optimum_of_a_dense_posterior_density(build):
    kernel = build().double()
    result = fit(X, Y, kernel=kernel, **PLAIN)
    params, x = result.params, torch.tensor(X)
    assert result.kernel is kernel and result.exact
    mean = torch.tensor([params.stations[int(id_)].mean for id_ in X[:, 0]])

    def density():
        matrix = params.outputscale * kernel(x).to_dense() + params.noise * torch.eye(120)
        priors = sum(prior.log_prob(read(part)).sum() for _, part, prior, read, _ in kernel.named_priors())
        return (
            torch.distributions.MultivariateNormal(mean.double(), matrix).log_prob(torch.tensor(Y)) + priors
        )

    (part,) = (part for part in kernel.modules() if getattr(part, "has_lengthscale", False))
    best, length = density(), part.lengthscale.item()
    assert 20 < length < 200 and params.noise**0.5 == pytest.approx(1e7, rel=0.25)
    for ratio in (0.95, 1.05):
        part.lengthscale = ratio * length
        assert density() < best


def test_priors_constraints_and_frozen_values_are_honoured():
    def length(kernel):
        return fit(X, Y, kernel=kernel, **PLAIN).kernel.lengthscale.item()

    assert length(in_distance(lengthscale_prior=NormalPrior(12.0, 0.01))) == pytest.approx(12, abs=0.05)
    assert 14 < length(in_distance(lengthscale_constraint=Interval(5.0, 15.0))) <= 15
    assert 120 <= length(in_distance(lengthscale_constraint=GreaterThan(120.0, transform=None))) < 125
    assert 20 < length(in_distance(lengthscale_prior=UniformPrior(10.0, 80.0, validate_args=True))) < 80
    frozen = ScaleKernel(in_distance())
    frozen.base_kernel.lengthscale = 17.0
    before = frozen.base_kernel.raw_lengthscale.requires_grad_(False).clone()
    fit(X, Y, kernel=frozen, **PLAIN)
    assert torch.equal(frozen.base_kernel.raw_lengthscale, before) and before.dtype == torch.float32
    assert frozen.raw_outputscale != 0 and not frozen.base_kernel.raw_lengthscale.requires_grad


def test_each_column_finds_its_own_scale_from_the_default_start(tmp_path):
    kernel = MaternKernel(ard_num_dims=2, active_dims=[2, 3])
    result = fit(X, Y, kernel=kernel)
    distance, doppler = kernel.lengthscale[0].tolist()
    assert 30 < distance < 300 and doppler > 5000
    assert result.holdout.scores["mmkernel"].rmse < 1.4e7
    assert "Your kernel, alone" in str(result)
    result.plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "build",
    [
        lambda: get_covar_module_with_dim_scaled_prior(2, active_dims=[1, 2]),
        lambda: IndexKernel(2, active_dims=[0]) * in_distance(),
        lambda: ScaleKernel(MmWaveKernel()) + ScaleKernel(in_distance()),
    ],
)
def test_a_state_dict_in_the_file_loads_into_the_users_own_instance(build, tmp_path):
    result, path = fit(X, Y, kernel=build(), settings=FitSettings(max_epochs=2), **PLAIN), tmp_path / "p.json"
    result.save(path)
    assert json.loads(path.read_text())["user_kernel"]["state"].keys() == result.kernel.state_dict().keys()
    params = load_params(path, kernel=(fresh := build()))
    torch.testing.assert_close(fresh.state_dict(), result.kernel.state_dict())
    np.testing.assert_array_equal(predict(params, X, Y, X[:9]).mean, predict(result.params, X, Y, X[:9]).mean)
    np.testing.assert_allclose(result.model().posterior(X[:9]).mean[:, 0], predict(params, X, Y, X[:9]).mean)
    for use in (load_params(path).kernel, load_params(path).model):
        with pytest.raises(InputError, match=r"load_params\(path, kernel="):
            use()
    with pytest.raises(InputError, match="must be built as the fitted"):
        load_params(path, kernel=(other := ScaleKernel(MaternKernel())))
    assert other.raw_outputscale == 0


def test_our_own_kernel_needs_no_instance(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (table := as_table(*draw([40, 40]))).to_csv("log.csv", index=False)
    kernel = ScaleKernel(MmWaveKernel("tapered", distance_scale_prior=NormalPrior(33.0, 0.01)))
    fit(table, kernel=kernel, holdout=0).save("p.json")
    assert load_params("p.json").policy_options()["distance_scale"] == pytest.approx(33, abs=0.05)
    assert main(["predict", "log.csv", "--log", "log.csv", "--params", "p.json", "--out", "out.csv"]) == 0


@pytest.mark.parametrize("own", [False, True])
def test_the_fitted_kernel_goes_into_the_bandits_and_botorch(own):
    kernel = fit(X, Y, kernel=ScaleKernel(in_distance()) if own else None, **PLAIN).kernel
    for bandit in (DKUCB(kernel=kernel), AwareUCB(kernel=kernel)):
        assert np.isfinite(scenario.play(bandit, range(4))["mean"]).all()
    x, y = torch.tensor(X), torch.tensor(Y[:, None])
    errors = SingleTaskGP(x, y, covar_module=kernel).posterior(x).mean - y
    assert errors.std() < (0.6 if own else 0.15) * 1e8


def test_a_large_log_is_fitted_in_blocks_and_resumes(tmp_path):
    settings = FitSettings(exact_rows=50, block_rows=40)
    module = MarginalLikelihood(X, Y, settings=settings, kernel=in_distance())
    found = Runner(torch.device("cpu"), tmp_path).train("stage", module).params()
    assert not module.exact and max(map(len, module.blocks)) <= 40
    again = MarginalLikelihood(X, Y, settings=settings, kernel=in_distance())
    assert Runner(torch.device("cpu"), tmp_path, progress=pytest.fail).train("stage", again).params() == found
    with pytest.raises(InputError, match="other rows or settings"):
        other = MarginalLikelihood(X, Y, settings=settings, kernel=RBFKernel(active_dims=[3]))
        Runner(torch.device("cpu"), tmp_path).train("stage", other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "must be a GPyTorch kernel"),
        ({"kernel": RBFKernel(active_dims=[7])}, "cannot read rows"),
        ({"kernel": RBFKernel(batch_shape=torch.Size([2]))}, "no batch shape"),
        (
            {
                "kernel": in_distance(
                    lengthscale_prior=UniformPrior(5.0, 6.0), lengthscale_constraint=Interval(1, 2)
                )
            },
            "allow no value in common",
        ),
        ({"noise_prior": 4.0}, "noise_prior must be a gpytorch"),
        ({"kernel": RBFKernel(), "angle": "tapered"}, "angle is a form of the paper's"),
    ],
)
def test_a_kernel_that_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(X, Y, **options)
