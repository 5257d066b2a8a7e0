import numpy as np
import pytest
import torch

from eval.worlds import VEHICLES, Draw, World
from mmkernel.bandit.aware import AwareUCB
from mmkernel.bandit.shell.scale import RateScale
from tests.bandit.aware.square import aware, play


def quotes(utility, unit):
    """The late quotes of a steady station, and of one that starves one time in three."""
    rng, policy, found = np.random.default_rng(0), aware(utility=utility, weigh_handovers=False), []
    draws = iter(rng.permuted(np.tile([1.0, 800.0, 800.0], (10, 2)), axis=1).flat)
    contexts = np.array([[[0, 0.0, 80, 0, 0], [1, np.pi, 80, 0, 0]]])
    for t in range(120):
        decision = policy.select([0], contexts, [[t % 2 == 0, t % 2 == 1]])
        policy.update([0], decision.context, [unit * (next(draws) if t % 2 else rng.normal(450, 20))])
        found.append(decision.mean[0, t % 2] / unit)
    return np.reshape(found[80:], (-1, 2)).mean(axis=0)


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_the_fair_utility_quotes_a_link_with_outages_lower_than_the_sum_does(unit):
    fair, total = quotes("fair", unit), quotes("sum", unit)
    assert [fair[0], total[0]] == pytest.approx([450, 450], rel=0.05)
    assert fair[1] < 0.95 * total[1]


def test_decibels_are_their_own_logarithm():
    fair, total = (
        play(aware(utility=one), range(15), transform=lambda r: 3 * r - 100)[0] for one in ("fair", "sum")
    )
    assert (fair == total).all()


def test_fairness_is_concave_with_a_slope_of_one_at_the_mean_and_its_residuals_invert():
    scale, rates = RateScale(0.0, 1e8, 5.0, True), torch.tensor([0.1, 1.0, 5.0, 12.0], dtype=torch.float64)
    (slopes,) = torch.autograd.grad(scale.warp(rates.requires_grad_()).sum(), rates)
    assert slopes[2] == pytest.approx(1, abs=1e-3) and scale.marginal(rates)[2].item() == pytest.approx(1)
    assert (slopes.diff() < 0).all() and (scale.marginal(rates).diff() < 0).all()
    rewards, forecasts = scale.rewards(rates), scale.rewards(rates * torch.tensor([0.5, 0.9, 1.1, 2]))
    torch.testing.assert_close(scale.shifted(forecasts, scale.residuals(rewards, forecasts)), rewards)
    after_an_outage = scale.shifted(forecasts, scale.residuals(0 * rewards, forecasts))
    assert (after_an_outage > forecasts / 3).all()


@pytest.mark.parametrize("utility", ["fair", "sum"])
def test_a_saved_policy_keeps_its_utility(utility, tmp_path):
    aware(utility=utility).save(tmp_path / "aware.npz")
    assert AwareUCB.load(tmp_path / "aware.npz").settings.utility == utility


@pytest.mark.parametrize("takes_turns", [0, 1])
def test_it_learns_whether_a_station_shares_its_time(takes_turns):
    policy, draw, rows = aware(), Draw(World(), seed=0), np.arange(VEHICLES)
    for t in range(300):
        vehicles, contexts, mask, _, drawn = draw.period(t)
        decision = policy.select(vehicles, contexts, mask)
        load = np.bincount(decision.choice)[decision.choice]
        policy.update(vehicles, decision.context, drawn[rows, decision.choice] / load**takes_turns)
    assert policy.learned["time_sharing"] == pytest.approx(takes_turns, abs=0.1)
