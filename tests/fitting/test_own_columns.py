"""Contexts with a height and a band after the five columns, from the fit to predictions."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import IndexKernel, Kernel, RBFKernel

from mmkernel import MmWaveKernel, fit, load_params
from mmkernel.context import COLUMNS
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings, MarginalLikelihood, Regressor, predict
from mmkernel.kernels import DistanceKernel, StationKernel
from tests.fitting.draws import random_contexts

QUICK = {"refine": False, "holdout": 0, "settings": FitSettings(max_epochs=3)}


def draw(rows, seed, bands=3):
    """A table of contexts, and rewards with no noise, most of whose variance is due to the own columns."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(random_contexts([rows], rng), columns=COLUMNS)
    table = table.assign(height=rng.uniform(1, 4, rows), band=rng.integers(bands, size=rows))
    rewards = 10 * np.sin(2 * table.height) + 15 * np.cos(2 * table.band) + table.distance / 50
    return table, rewards.to_numpy()


def by_distance():
    return MmWaveKernel(None, 200.0, None, None, active_dims=range(5))


def build():
    return by_distance() * DistanceKernel(1.0, active_dims=[5]) * IndexKernel(3, active_dims=[6])


TABLE, REWARDS = draw(90, seed=0)
ASKED, EXPECTED = draw(30, seed=1)


@pytest.fixture(scope="module")
def result():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return fit(TABLE, REWARDS + np.random.default_rng(2).normal(0, 0.5, 90), kernel=build(), **QUICK)


def test_the_own_columns_are_learned_and_are_found_by_name(result):
    mean, _ = result.predict(ASKED)
    assert np.std(mean - EXPECTED) < 0.15 * EXPECTED.std()
    np.testing.assert_array_equal(result.predict(ASKED.iloc[:, ::-1])[0], mean)
    np.testing.assert_allclose(result.model().posterior(torch.tensor(ASKED.to_numpy())).mean[:, 0], mean)


def test_the_report_and_the_picture_have_them(result, tmp_path):
    assert "with height and band" in str(result)
    assert result.hyperparameters["DistanceKernel.distance_scale[height]"].unit == "units of height"
    result.plot(tmp_path / "fit.svg")  # an IndexKernel refuses a band that it does not have
    assert "band" in (tmp_path / "fit.svg").read_text()


def test_the_file_holds_the_kernel_and_the_columns(result, tmp_path):
    result.save(tmp_path / "params.json")
    params = load_params(tmp_path / "params.json", kernel=build())
    np.testing.assert_array_equal(
        predict(params, TABLE, REWARDS, ASKED).mean, predict(result.params, TABLE, REWARDS, ASKED).mean
    )
    with pytest.raises(InputError, match="need the columns height, band too"):
        predict(params, TABLE, REWARDS, ASKED.drop(columns="band"))


def test_the_regressor_takes_them():
    regressor = Regressor(by_distance() * RBFKernel(2, active_dims=[5, 6]), **QUICK)
    assert regressor.fit(TABLE.to_numpy(), REWARDS).score(ASKED.to_numpy(), EXPECTED) > 0.95
    with pytest.raises(ValueError, match="expecting 7 features"):
        regressor.predict(ASKED.to_numpy()[:, :6])


@pytest.mark.parametrize(("width", "message"), [(5, "needs column 6"), (8, "does not read column 7")])
def test_another_width_than_the_fits_is_refused(result, width, message):
    other = np.tile(TABLE.to_numpy(), 2)[:, :width]
    with pytest.raises(InputError, match=r"the columns of the fit, .* height, band; got"):
        result.predict(other)
    with pytest.raises(InputError, match=message):
        predict(MarginalLikelihood(TABLE, REWARDS, kernel=build()).params(), other, REWARDS, other)


@pytest.mark.parametrize(
    ("contexts", "kernel", "message"),
    [
        (TABLE, by_distance() * RBFKernel(active_dims=[5]), "does not read band"),
        (TABLE, MmWaveKernel(), "does not read height, band"),
        (TABLE.to_numpy(), by_distance() * RBFKernel(active_dims=[6]), "does not read column 5"),
        (TABLE.to_numpy(), None, "need a kernel that reads them"),
        (TABLE.drop(columns="band"), build(), "needs column 6"),
    ],
)
def test_the_kernel_and_the_contexts_must_agree(contexts, kernel, message):
    with pytest.raises(InputError, match=message):
        fit(contexts, REWARDS, kernel=kernel)
    with pytest.raises(InputError, match=message if kernel else "n × 5"):
        MarginalLikelihood(contexts, REWARDS, kernel=kernel)


def test_the_reward_is_no_own_column():
    with pytest.raises(InputError, match="'rate' is the reward itself"):
        fit(TABLE.assign(rate=REWARDS), REWARDS, kernel=RBFKernel(), **QUICK)


class KnownBands(Kernel):
    """Refuses any band but 28 and 39 GHz."""

    def forward(self, x1, x2, diag=False, **params):
        if not all(torch.isin(x[..., 5], x.new_tensor([28, 39])).all() for x in (x1, x2)):
            raise ValueError("unknown band")
        return StationKernel(active_dims=[5]).forward(x1, x2, diag)


def test_a_kernel_is_tried_on_the_users_own_values():
    contexts = TABLE.drop(columns="height").assign(band=np.resize([28, 39], len(TABLE)))
    assert (
        MarginalLikelihood(contexts, REWARDS, kernel=KnownBands()).params().user_kernel.name == "KnownBands"
    )


def test_pooled_rows_keep_their_labels_apart():
    table, _ = draw(1500, seed=3, bands=40)
    contexts = table.drop(columns="height").to_numpy()
    rewards = 15 * np.cos(2 * contexts[:, 5])
    params = MarginalLikelihood(contexts, rewards, kernel=StationKernel(active_dims=[5])).params()
    pooled = predict(params, contexts, rewards, contexts[:200], exact_rows=500)
    assert np.abs(pooled.mean - rewards[:200]).max() < 1
