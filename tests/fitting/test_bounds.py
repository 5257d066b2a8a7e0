"""Priors, bounds, stalls and modes: the kernel that comes back is the one asked for, or the fit says so."""

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior, UniformPrior

from mmkernel import MmWaveKernel, StationGP, fit
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings
from tests.fitting.draws import random_contexts

X = random_contexts([40, 40], np.random.default_rng(0)) * [1, 1, 1, 0, 0]
Y = 500 + 60 * np.sin(X[:, 2] / 25) + np.random.default_rng(1).normal(0, 10, 80)
PLAIN = {"holdout": 0, "refine": False}


@pytest.mark.parametrize(
    ("build", "name", "low", "high", "bound"),
    [
        (lambda **way: MmWaveKernel(None, 90.0, **way), "distance_scale", 80.0, 100.0, "lower"),
        (lambda **way: RBFKernel(active_dims=[2], **way), "lengthscale", 5.0, 15.0, "upper"),
        (lambda **way: RBFKernel(active_dims=[2], **way), "lengthscale", 10.0, 200.0, None),
    ],
)
def test_a_bounded_prior_works_as_the_constraint_does(build, name, low, high, bound):
    ways = {f"{name}_constraint": Interval(low, high)}, {f"{name}_prior": UniformPrior(low, high)}
    constrained, result = (fit(X, Y, kernel=build(**way), **PLAIN) for way in ways)
    assert result.params.noise == pytest.approx(constrained.params.noise, rel=0.02)
    value = getattr(result.kernel, name)
    assert value.item() == pytest.approx(getattr(constrained.kernel, name).item(), rel=0.02)
    assert UniformPrior(low, high).log_prob(value).isfinite()
    interval = constrained.hyperparameters.get("distance_scale")
    assert interval is None or low <= interval.interval[0] < interval.interval[1] <= high
    for one in (constrained, result):
        assert [f"its {bound} bound" in notice for notice in one.notices] == [True] * bool(bound)


@pytest.mark.parametrize(
    ("prior", "noise", "options"),
    [(UniformPrior(300.0, 500.0), 300, PLAIN), (LogNormalPrior(np.log(400), 0.01), 400, {"holdout": 0})],
)
def test_a_prior_on_the_noise_is_in_the_rewards_unit_and_reaches_every_member(prior, noise, options):
    params = fit(X, Y, noise_prior=prior, angle="projected", **options).params
    noises = [params.noise, *(member.noise for member in (params.blend.members if params.blend else ()))]
    np.testing.assert_allclose(noises, noise, rtol=0.03)


class Walled(RBFKernel):
    """Has no values beyond a lengthscale that nothing declares."""

    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params) * torch.where(self.lengthscale > 9, torch.nan, 1.0).squeeze()


class Rooted(RBFKernel):
    def forward(self, x1, x2, diag=False, **params):
        gaps = (x1 - x2).squeeze(-1) if diag else x1 - x2.mT
        return torch.exp(-(gaps / self.lengthscale.squeeze()).square().sqrt())


def test_a_fit_that_cannot_follow_the_likelihood_says_so():
    assert "The fit stalled" in fit(X, Y, kernel=Walled(active_dims=[2]), **PLAIN).notices[0]
    with pytest.raises(InputError, match="gradient is not finite"):
        fit(X, Y, kernel=Rooted(active_dims=[2]), **PLAIN)


class Deep(Kernel):
    def __init__(self, dropout, modes):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = torch.nn.Sequential(
                torch.nn.Linear(1, 6), torch.nn.Dropout(dropout), torch.nn.Linear(6, 1)
            )
        self.rbf = RBFKernel()
        self.note = lambda mode: modes.append(mode)  # a function is shared by copies

    def forward(self, x1, x2, diag=False, **params):
        self.note(self.net.training)
        return self.rbf.forward(*(self.net(x[..., 2:3] / 50) for x in (x1, x2)), diag=diag)


@pytest.mark.parametrize(("training", "seed"), [(True, 0), (True, 1), (True, 2), (False, 0)])
def test_dropout_is_as_the_user_set_it_in_training_and_off_in_predictions(training, seed):
    modes = []
    kernel = ScaleKernel(Deep(0.05, modes)).train(training)
    generator_state = torch.get_rng_state()
    result = fit(X, Y, kernel=kernel, settings=FitSettings(max_epochs=4, seed=seed), **PLAIN)
    assert torch.equal(torch.get_rng_state(), generator_state)
    assert any(modes) == training
    assert result.params.noise == pytest.approx(100, rel=0.4)
    modes.clear()
    (gp := StationGP(result.kernel)).update(X, Y)
    for model in (gp, result.model()):
        assert torch.equal(model.posterior(X).mean, model.posterior(X).mean)
    assert modes and not any(modes)
