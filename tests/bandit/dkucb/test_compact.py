import math

import numpy as np
import pytest
import torch

from mmkernel import DKUCB, CompactGP, MmWaveKernel
from mmkernel.bandit.dkucb.trend import DistanceTrend, trend_sums
from mmkernel.bandit.network.messages import Message, decode
from mmkernel.errors import InputError
from mmkernel.gp.cells import MEAN
from tests import reference
from tests.bandit import toy


def test_a_newcomer_has_the_stations_posterior_before_its_first_use():
    x, queries = reference.contexts(900, stations=1), reference.contexts(9, stations=1, seed=1)
    y, bandit = reference.rewards(x), toy.bandit(compact=True, inducing_points=40, distance_prior=False)
    bandit.warm_start(x, y)
    decision = bandit.select([7], queries[None])
    stations = bandit._algorithm.stations
    means = stations.summary[0, : stations.summary_size[0], MEAN]
    gp = CompactGP(MmWaveKernel(), 0.1 * means.var(), means.mean(), means.var(), inducing_points=40)
    gp.update(x, y)
    posterior = gp.posterior(torch.tensor(queries))
    np.testing.assert_allclose(decision.mean[0], posterior.mean[:, 0], atol=2e-3)
    np.testing.assert_allclose(decision.std[0], posterior.variance[:, 0].sqrt(), atol=2e-3)
    assert bandit.communication.syncs == 1
    assert bandit.communication.bytes_shared == 2 * 69 + len(means) * 7 * 8


@pytest.mark.parametrize("options", [{"prefetch": False}, {"sync_threshold": math.inf}], ids=str)
def test_nothing_is_known_that_was_not_sent(options):
    x, bandit = reference.contexts(50), toy.bandit(compact=True, **options)
    bandit.warm_start(x, reference.rewards(x))
    assert not bandit.select([0], x[None, :3]).mean.any()
    assert bandit.communication.bytes_shared == 0


def test_the_distance_prior_carries_over_to_a_station_with_no_samples():
    x, bandit = reference.contexts(400, stations=1), toy.bandit(compact=True, inducing_points=128)
    bandit.warm_start(x, 10 - 2 * np.log(x[:, 2]))
    queries = np.array([[0, 0, 100, 0, 0], [1, 0, 20, 0, 0], [2, 0, 200, 0, 0]])
    np.testing.assert_allclose(
        bandit.select([0], queries[None]).mean[0], 10 - 2 * np.log(queries[:, 2]), atol=0.1
    )


def test_the_prior_never_rises_with_distance():
    cells = np.ones((20, 7))
    cells[:, 1] = cells[:, 4] = np.linspace(10, 200, 20)
    assert DistanceTrend.fitted(trend_sums(cells)[None], np.zeros(1), np.ones(1), sloped=True).slope == 0


def test_a_surprise_is_expected_again_and_fades():
    x, bandit = (
        reference.contexts(300, stations=1),
        toy.bandit(compact=True, tracking_gain=0.5, tracking_time=4.0),
    )
    bandit.warm_start(x, reference.rewards(x))
    before = bandit.select([0], x[None, :1], time=0).mean[0, 0]
    bandit.update([0], x[:1], [before - 2])
    means = bandit.select([0, 1], np.stack([x[:1], x[:1]]), time=4).mean[:, 0]
    np.testing.assert_allclose(means - before, [-1 / math.e, 0], atol=1e-9)


def test_forgetting_unlearns_a_change():
    late = {}
    for half_life in (math.inf, 30.0):
        bandit = toy.bandit(
            compact=True,
            half_life=half_life,
            tracking_gain=0.0,
            sync_threshold=1.0,
            refresh=5.0,
            adaptive=False,
        )
        toy.regret(bandit, 0, 400)
        toy.regret(bandit, 400, 480, transform=lambda r: r - [8, 0, 0, 0])
        late[half_life] = toy.regret(bandit, 480, 530, transform=lambda r: r - [8, 0, 0, 0])
    assert late[30.0] < 0.6 * late[math.inf]


def test_state_stays_bounded():
    bandit = toy.bandit(compact=True, inducing_points=16, retention=40.0)
    toy.regret(bandit, 0, 300)
    state = bandit.state_dict()
    assert set(state["station_columns"]["summary_size"]) <= set(range(1, 17))
    assert np.bincount(state["network"]["sessions"]["station"]).max() <= (40 * 1.1 + toy.LIFETIME) / 4 + 1


def test_a_warm_start_begins_to_age_with_the_clock():
    x = reference.contexts(100, stations=1)
    lasting, forgetful = toy.bandit(compact=True), toy.bandit(compact=True, half_life=50.0)
    for bandit in (lasting, forgetful):
        bandit.warm_start(x, reference.rewards(x))
    toy.assert_same(*(bandit.select([0], x[None, :3], time=1.7e9) for bandit in (lasting, forgetful)))


def test_self_tuning_lowers_a_noise_that_is_too_high_and_resumes_exactly(tmp_path):
    tuning, fixed = (toy.bandit(compact=True, noise=5.0, self_tuning=on) for on in (True, False))
    for t in range(55):
        tuned, untuned = toy.step(tuning, t, spacing=1)[0], toy.step(fixed, t, spacing=1)[0]
    assert tuning.settings.noise < 5.0 == fixed.settings.noise
    assert np.nanmean(tuned.std) < np.nanmean(untuned.std)
    tuning.save(tmp_path / "saved")
    resumed = DKUCB.load(tmp_path / "saved")
    for t in range(55, 103):
        toy.assert_same(toy.step(tuning, t, spacing=1)[0], toy.step(resumed, t, spacing=1)[0])
    assert resumed.settings == tuning.settings
    with pytest.raises(InputError, match="MmWaveKernel"):
        DKUCB(MmWaveKernel() * MmWaveKernel(), compact=True, self_tuning=True)


@pytest.mark.parametrize("options", [{"refresh": 3.0}, {"refresh": 0.0, "half_life": 5.0}], ids=str)
def test_stations_answer_a_batch_as_they_would_one_by_one(options):
    vehicles, together, singly = (
        toy.Side(toy.bandit, True, inducing_points=8, sync_threshold=1.0, **options) for _ in range(3)
    )
    for t in range(14):
        toy.step(vehicles.bandit, t, spacing=0.5)
        together.bandit.deliver(requests := vehicles.flush())
        for request in requests:
            singly.bandit.deliver(request)
        vehicles.bandit.deliver(replies := together.flush())
        for first, second in zip(map(decode, replies), map(decode, singly.flush()), strict=True):
            assert Message(*first[:-1], None) == Message(*second[:-1], None)
            np.testing.assert_allclose(first.table, second.table, atol=1e-6)
