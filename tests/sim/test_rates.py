import numpy as np
import pytest

from mmkernel.sim.rates import Rates


@pytest.mark.parametrize("count", [1, 7, 5000])
def test_the_figures_are_those_of_the_rates_themselves(count):
    values = np.r_[10 ** np.random.default_rng(count).uniform(4, 10, count), 0.0, 1e7]
    rates = Rates()
    for part in np.array_split(values, 3):
        rates.add(part)
        rates = Rates.restored(rates.state_dict())
    shares = np.array([0, 0.05, 0.5, 1])
    assert rates.quantiles_bps(shares) == pytest.approx(np.quantile(values, shares), rel=6e-4)
    assert rates.geometric_mean_bps == pytest.approx(np.exp(np.log(np.maximum(values, 1e6)).mean()))
    assert rates.starved_share == (values < 1e7).mean()


def test_no_decisions_give_no_figures():
    assert Rates().geometric_mean_bps is Rates().starved_share is Rates().quantiles_bps(np.zeros(1)) is None
