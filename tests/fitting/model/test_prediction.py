from dataclasses import replace

import numpy as np
import pytest
import torch

from mmkernel.fitting import predict
from tests.fitting.draws import TRUTH, draw, random_contexts

SLOPED = replace(TRUTH, distance_slope=-8.0)
QUERIES = random_contexts([20, 20], np.random.default_rng(5))


def dense(params, contexts, rewards, queries):
    def prior(x):
        return 10 * (x[:, 0] + 1) + params.distance_slope * np.log10(x[:, 2])

    def covariance(a, b):
        return (
            params.outputscale * params.kernel()(torch.tensor(a), torch.tensor(b)).to_dense().detach().numpy()
        )

    cross = covariance(contexts, queries)
    weights = np.linalg.solve(covariance(contexts, contexts) + params.noise * np.eye(len(rewards)), cross)
    mean = prior(queries) + (rewards - prior(contexts)) @ weights
    return mean, np.sqrt(params.outputscale - (weights * cross).sum(axis=0))


@pytest.mark.parametrize("params", [TRUTH, SLOPED])
def test_predict_and_the_gp_match_a_dense_solve(params):
    contexts, rewards = draw([70, 50], params)
    expected = dense(params, contexts, rewards, QUERIES)
    found, gp = predict(params, contexts, rewards, QUERIES), params.gp()
    np.testing.assert_allclose((found.mean, found.std), expected, rtol=1e-6)
    assert found.notices == ()
    gp.update(contexts, rewards)
    posterior = gp.posterior(QUERIES)
    np.testing.assert_allclose((posterior.mean[:, 0], posterior.variance[:, 0].sqrt()), expected, rtol=1e-7)


def test_a_covariance_that_is_built_in_strips_matches_a_dense_solve():
    contexts, rewards = draw([600, 20])
    found = predict(TRUTH, contexts, rewards, QUERIES)
    np.testing.assert_allclose((found.mean, found.std), dense(TRUTH, contexts, rewards, QUERIES), rtol=1e-6)


def test_the_slope_reaches_the_gradient_of_the_gps_mean():
    x = torch.tensor([[0, 0, 50.0, 0, 1]], dtype=torch.float64, requires_grad=True)
    SLOPED.gp().posterior(x).mean.backward()
    assert x.grad[0, 2].item() == pytest.approx(-8 / 50 / np.log(10))


def test_a_large_station_is_close_to_exact_and_never_surer():
    contexts, rewards = draw([700, 700])
    exact = predict(TRUTH, contexts, rewards, QUERIES)
    local = predict(TRUTH, contexts, rewards, QUERIES, exact_rows=100)
    assert 0 < np.sqrt(np.mean(((local.mean - exact.mean) / exact.std) ** 2)) < 0.2
    assert np.all((exact.std <= local.std + 1e-9) & (local.std < 1.05 * exact.std))
    assert "128 nearest rows" in local.notices[0]


def test_stations_are_matched_by_name_and_new_ones_get_an_honest_prior():
    contexts = np.array([[1, 0, 20, 0, 1], [1, 0, 21, 0, 1]], dtype=float)
    queries = np.array([[station, np.pi, 900, 0, 1] for station in range(3)], dtype=float)
    found = predict(TRUTH, contexts, [70, 72], queries, station_names=["b", "logged only", "never seen"])
    np.testing.assert_allclose(found.mean, [20, 71, 15])
    np.testing.assert_allclose(found.std**2, [9, 9, 9 + 25])
    assert len(found.notices) == 2
    np.testing.assert_allclose(TRUTH.gp(["b", "c", "a"]).posterior(queries).mean[:, 0], [20, 15, 10])


def test_an_empty_log_or_query_is_no_error():
    assert predict(TRUTH, np.empty((0, 5)), [], QUERIES).std.tolist() == [3.0] * 40
    assert predict(TRUTH, *draw([5]), np.empty((0, 5))).mean.shape == (0,)
