"""A stored blend's predictions, against its formulas written out densely."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound, qLogExpectedImprovement
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler

from mmkernel import StationGP, load_params
from mmkernel.errors import InputError
from mmkernel.fitting import predict
from mmkernel.fitting.family import kernel_recipe
from mmkernel.fitting.model import prediction
from mmkernel.fitting.model.blend import Blend, Place
from mmkernel.fitting.model.members import Member, Term
from mmkernel.fitting.model.pooling import pool
from tests.fitting.draws import TRUTH, draw, random_contexts

POINTS, MAST = np.array([[0, 0], [100, 50], [100, 50.0]]), np.array([16.0, -8.0])
PLACES = (
    Place("a", 0, (0.0, 0.0), "a", mast_m=(16.0, -8.0), floor=8.0),
    Place("b", 1, (100.0, 50.0), "b"),
    Place("c", 2, (100.0, 50.0), "b"),
)
OWN = (
    Term("station", 4.0),
    Term("station", 2.0, sloped=True),
    Term("station", 3.0, {"bearing_scale": 0.5, "range_scale": 1.0, "doppler_scale": 2048.0}),
)
SHARED = (
    Term("station", 16.0),
    Term("site", 2.0, {"ground_scale": 32.0}),
    Term("all", 1.0, {"ground_scale": 64.0}),
    Term("all", 1.5, {"time_scale": 4.0}),
    Term("drive", 0.5),
)
MEMBERS = (
    Member("masts", OWN, 0.5, 15.0, -4.0, 100.0, True, 0.25),
    Member("drives", SHARED, 1.0, 14.0, 0.0, 100.0, False, 0.75),
)
PARAMS = replace(TRUTH, blend=Blend(MEMBERS, PLACES, True, "seconds", (-50.0, 90.0), 2.0, 1.5, 1.25))
X, Y = draw([40, 30])
WHEN = {"time": np.arange(70.0), "drive": np.arange(70) // 25}
QUERIES = random_contexts([5, 5, 5], np.random.default_rng(3))


def dense(x, y, time, drive, queries):
    """The mean and the covariance of the queries."""
    both, n = np.vstack([x, queries]), len(x)
    station = both[:, 0].astype(int)
    offset = both[:, 2:3] * np.column_stack([np.cos(both[:, 1]), np.sin(both[:, 1])])
    apart = np.linalg.norm((POINTS[station] + offset)[:, None] - (POINTS[station] + offset), axis=-1)
    east, north = (offset - MAST * (station == 0)[:, None]).T
    bearing, reach = np.arctan2(north, east), np.sqrt(east**2 + north**2 + 10**2) / 100

    def gap(values):
        return np.abs(values[:, None] - values)

    sector = np.exp(-np.arccos(np.cos(gap(bearing))) / 0.5 - gap(np.log(reach)) - gap(both[:, 3]) / 2048)
    own = (gap(station) == 0) * (4 + 2 * np.outer(np.log10(reach), np.log10(reach)) + 3 * sector)
    shared = (
        16 * (gap(station) == 0)
        + 2 * (gap(station.clip(max=1)) == 0) * np.exp(-apart / 32)
        + np.exp(-apart / 64)
    )
    passing = (gap(drive) == 0) * (1.5 * np.exp(-gap(time) / 4) + 0.5)
    mean = covariance = 0
    for weight, prior, gram, noise in (
        (0.25, 15 - 4 * np.log10(reach), own, 0.5 * np.eye(n)),
        (0.75, 14 + 0 * reach, shared, passing + np.eye(n)),
    ):
        solved = np.linalg.solve(gram[:n, :n] + noise, gram[:n, n:])
        mean = mean + weight * (prior[n:] + (y - prior[:n]) @ solved)
        covariance = covariance + weight * (gram[n:, n:] - gram[n:, :n] @ solved)
    floor = np.where(station[n:] == 0, 8, 2)
    return floor + 1.5 * np.log1p(np.exp((mean - floor) / 1.5)), 1.25 * covariance


@pytest.mark.parametrize("timed", [True, False])
def test_predict_and_the_model_match_a_dense_solve(timed):
    when = WHEN if timed else {}
    mean, covariance = dense(X, Y, WHEN["time"], WHEN["drive"] if timed else np.arange(70), QUERIES)
    found, model = predict(PARAMS, X, Y, QUERIES, **when), PARAMS.model()
    np.testing.assert_allclose((found.mean, found.std**2), (mean, covariance.diagonal()), rtol=1e-6)
    assert found.noise == pytest.approx(1.25 * (0.25 * 0.5 + 0.75 * 3))
    assert "1 of the stations have no rows" in found.notices[0]
    for rows in (slice(0, 33), slice(33, None)):
        model.update(X[rows], Y[rows], **{name: values[rows] for name, values in when.items()})
    posterior = model.posterior(QUERIES)
    np.testing.assert_allclose(posterior.mean[:, 0], mean, rtol=1e-6)
    np.testing.assert_allclose(posterior.distribution.covariance_matrix, covariance, atol=1e-6)
    noisy = model.posterior(QUERIES, observation_noise=True)
    np.testing.assert_allclose(noisy.variance - posterior.variance, found.noise)


def test_the_model_serves_botorch():
    model, x = PARAMS.model(), torch.tensor(QUERIES[:6])
    model.update(X, Y)
    assert isinstance(model, Model)
    moving = x[:, None, 1:].clone().requires_grad_()
    bound = UpperConfidenceBound(model, beta=2.0)
    assert torch.autograd.gradcheck(
        lambda rest: bound(torch.cat([x[:, None, :1], rest], -1)), moving, fast_mode=True
    )
    assert qLogExpectedImprovement(model, best_f=15.0)(x.view(2, 3, 5)).isfinite().all()
    before = model.posterior(x[:2])
    fantasies = model.fantasize(x[:2], SobolQMCNormalSampler(torch.Size([4]), seed=0)).posterior(x[:2])
    assert fantasies.mean.shape == (4, 2, 1)
    assert (fantasies.variance < before.variance).all()
    twin = PARAMS.model()
    twin.load_state_dict(model.state_dict())
    torch.testing.assert_close(twin.posterior(x[:2]).mean, before.mean)
    assert isinstance(TRUTH.model(), StationGP)


def test_stations_are_found_by_name():
    swapped = [np.column_stack([2 - x[:, 0], x[:, 1:]]) for x in (X, QUERIES)]
    found = predict(PARAMS, swapped[0], Y, swapped[1], station_names=["c", "b", "a"])
    np.testing.assert_allclose(found.mean, predict(PARAMS, X, Y, QUERIES).mean)


def test_an_outlier_counts_as_the_limit():
    wild, capped = (
        predict(PARAMS, X, np.r_[first, Y[1:]], QUERIES[:, :] * [0, 1, 1, 1, 1]) for first in (1e9, 90)
    )
    np.testing.assert_array_equal(wild.mean, capped.mean)
    assert "1 rewards lie far outside" in wild.notices[0]
    with pytest.raises(InputError, match="another column or unit"):
        predict(PARAMS, X, 1000 * Y, QUERIES)


@pytest.mark.parametrize("exact_rows", [500, 240], ids=["pooled", "districts"])
def test_a_large_log_is_close_to_exact_whatever_else_is_asked(exact_rows):
    x = random_contexts([700, 200, 100], np.random.default_rng(1)) * [1, 1, 1, 0, 0]
    y = 15 + 3 * np.cos(x[:, 1] + x[:, 0]) - x[:, 2] / 50 + np.random.default_rng(2).normal(size=1000)
    queries, steps = QUERIES * [1, 1, 1, 0, 0], []
    exact = predict(PARAMS, x, y, queries)
    rough = predict(PARAMS, x, y, queries, exact_rows=exact_rows, progress=lambda *step: steps.append(step))
    assert 0 < np.sqrt(np.mean(((rough.mean - exact.mean) / exact.std) ** 2)) < 0.5
    np.testing.assert_allclose(rough.std, exact.std, rtol=0.4)
    np.testing.assert_allclose(predict(PARAMS, x, y, queries[:1], exact_rows=exact_rows).mean, rough.mean[0])
    assert steps == sorted(steps) and steps[-1] == (15, 15)


def test_in_a_dense_log_the_papers_kernel_keeps_to_nearest_rows(monkeypatch):
    monkeypatch.setattr(prediction, "DENSE_ROWS", 50)
    blend = replace(PARAMS.blend, members=(kernel_recipe(TRUTH).start,), floor_width=0.0)
    options = {"exact_rows": 20, "neighbours": 8}
    found = predict(replace(TRUTH, blend=blend), X, Y, QUERIES, **options)
    np.testing.assert_allclose(found.mean, predict(TRUTH, X, Y, QUERIES, **options).mean)


def test_pooling_merges_a_parked_car_and_spares_the_road():
    rows = np.column_stack([np.zeros((300, 11)), np.arange(300.0), np.ones(300)])
    rows[:, 5] = np.r_[np.arange(50) * 20.0, np.full(250, 2000)]
    rows[50:, 1] = np.tile([3.1, -3.1], 125)
    pooled = pool(rows, 60)
    residuals, counts = pooled[:, -2], (1 / pooled[:, -1]).round()
    assert sorted(counts) == [1] * 50 + [250]
    assert residuals[counts.argmax()] == 174.5
    assert abs(pooled[counts.argmax(), 1]) == pytest.approx(np.pi)


def test_an_empty_log_or_query_is_no_error():
    assert np.isfinite(predict(PARAMS, np.empty((0, 5)), [], QUERIES).std).all()
    assert predict(PARAMS, X, Y, np.empty((0, 5))).mean.shape == (0,)


def test_the_file_round_trips(tmp_path):
    PARAMS.save(tmp_path / "params.json")
    assert load_params(tmp_path / "params.json") == PARAMS


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("clock",), "days", "clock must be one of"),
        (("members",), [], "add up to 1"),
        (("limits",), [3, 2], "upper limit"),
        (("members", 0, "noise"), -1, "noise must be from"),
        (("members", 0, "terms", 0, "within"), "town", "within must be one of"),
        (("members", 0, "terms", 0, "scales"), {"ground": 1}, "did you mean ground_scale"),
        (("members", 0, "terms", 0, "scales"), {"ground_scale": "far"}, "ground_scale must be a number"),
        (("members", 0, "terms", 0, "scales"), {"range_scale": 1}, "go together"),
        (("places", 0, "point_m"), [1], "list of 2 numbers"),
    ],
)
def test_a_bad_value_is_named(tmp_path, path, value, message):
    document = PARAMS.to_dict()
    table = document["blend"]
    for key in path[:-1]:
        table = table[key]
    table[path[-1]] = value
    (tmp_path / "params.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        load_params(tmp_path / "params.json")
