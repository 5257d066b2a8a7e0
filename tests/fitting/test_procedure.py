import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from mmkernel import fit, load_params, read_log
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings
from mmkernel.fitting.holdout import Forecast, score, split_by_time
from tests.fitting.draws import TRUTH, as_table, draw

SMOOTH = replace(TRUTH, doppler_scale=None, count_scale=None)
PLAIN = {"angle": "projected", "holdout": 0, "refine": False}


def test_nothing_is_learned_or_chosen_on_the_holdout():
    contexts, rewards = draw([60, 60])
    time = np.random.default_rng(0).permutation(120)
    brief = {"angle": "projected", "settings": FitSettings(max_epochs=1)}
    result = fit(contexts, rewards, time=time, **brief)
    spoiled = fit(contexts, np.where(time >= 84, -50 * rewards, rewards), time=time, **brief)
    assert time[result.holdout.rows].tolist() == list(range(84, 120))
    assert spoiled.validation == result.validation != {}
    for name, forecast in result.holdout.forecasts.items():
        np.testing.assert_array_equal(spoiled.holdout.forecasts[name].mean, forecast.mean)
        np.testing.assert_array_equal(spoiled.holdout.forecasts[name].std, forecast.std)
    assert spoiled.params != result.params
    assert any("cover only" in notice for notice in spoiled.notices)


@pytest.mark.parametrize("form", [{"angle": "projected", "angle_width": None}, {"angle_width": 0.6}])
def test_the_true_form_is_chosen_and_needs_no_refinement(form):
    truth = replace(SMOOTH, **form)
    result = fit(*draw([200] * 3, truth), time=np.arange(600), kernel_only=True)
    assert result.params.angle == truth.angle
    assert (result.thinning, result.noise_factor, result.params.distance_slope) == (1, 1, 0)
    scores = result.holdout.scores
    assert scores["mmkernel"].rmse < scores["station-mean"].rmse
    assert 0.9 < scores["mmkernel"].coverage <= 1


def test_path_loss_gets_a_slope():
    truth = replace(TRUTH, distance_slope=-30.0, distance_scale=15.0)
    result = fit(*draw([60] * 4, truth), angle="tapered", holdout=0, kernel_only=True)
    assert result.params.distance_slope == pytest.approx(-30, abs=3)


def test_errors_shared_along_a_drive_lead_to_thinning():
    generator, step = np.random.default_rng(0), np.arange(600)
    angle, distance = step / 21 % (2 * np.pi), 100 + 60 * np.sin(step / 37)
    contexts = np.column_stack([0 * step, angle, distance, 0 * step, 0 * step])
    rewards = 3 * np.cos(angle) + lfilter([1], [1, -0.8], generator.normal(size=600))
    result = fit(contexts, rewards, time=step, angle="projected", holdout=0, kernel_only=True)
    assert result.thinning > 1
    assert result.params.noise > 1.2 * fit(contexts, rewards, **PLAIN).params.noise


def test_noise_that_grows_is_allowed_for():
    contexts, rewards = draw([400], SMOOTH)
    rewards[200:] += np.random.default_rng(1).normal(0, 2, 200)
    result = fit(contexts, rewards, time=np.arange(400), angle="tapered", holdout=0, kernel_only=True)
    plain = fit(contexts, rewards, **PLAIN | {"angle": "tapered"})
    assert result.noise_factor > 1.5
    assert result.params.noise == pytest.approx(result.noise_factor * plain.params.noise, rel=0.15)


def test_factors_that_the_data_cannot_identify_are_named():
    table = as_table(*draw([150], SMOOTH))
    result = fit(table.assign(count=3), **PLAIN)
    assert {name for name, factor in result.factors.items() if factor.identified} == {"angle", "distance"}
    assert "no effect" in result.factors["doppler"].reason
    assert "constant" in result.factors["count"].reason
    assert (result.params.count_scale, result.params.station_mask) == (None, False)
    assert "no such column" in fit(table.drop(columns="angle"), **PLAIN).factors["angle"].reason


def test_every_kind_of_source_gives_the_same_fit(tmp_path):
    contexts, rewards = draw([30, 30])
    table = as_table(contexts, rewards)
    table.to_csv(tmp_path / "log.csv", index=False)
    expected = fit(contexts * [7, 1, 1, 1, 1], rewards, **PLAIN).params
    assert [(station.name, station.id) for station in expected.stations] == [("0", 0), ("7", 7)]
    for source in (tmp_path / "log.csv", table, read_log(table)):
        result = fit(source, **PLAIN)
        assert result.params.distance_scale == pytest.approx(expected.distance_scale, rel=1e-4)
        means = {station.name: station.mean for station in result.params.stations}
        assert means["b"] == pytest.approx(expected.stations[1].mean, rel=1e-4)
    result.save(tmp_path / "params.json")
    assert load_params(tmp_path / "params.json") == result.params
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["holdout"] is None


def test_the_papers_form_fails_and_says_why():
    angle = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    contexts = np.column_stack([0 * angle, angle, 0 * angle, 0 * angle, 0 * angle])
    with pytest.raises(InputError, match=r"not positive semi-definite .* 90°.*projected"):
        fit(contexts, np.cos(angle), **PLAIN | {"angle": "paper"})


@pytest.mark.parametrize("varying", [[], [2]])
def test_tiny_and_noiseless_logs_fit(varying):
    contexts = np.ones((24, 5))
    contexts[:, varying] = np.arange(10.0, 34)[:, None]
    result = fit(contexts, np.log10(np.arange(10.0, 34)), holdout=0.0 if varying else 0.9)
    assert result.holdout is None
    assert result.params.angle is None


def test_the_limit_on_epochs_is_reported():
    result = fit(*draw([30]), settings=FitSettings(max_epochs=1), **PLAIN)
    assert "limit on epochs" in result.notices[0]


X, Y = draw([10, 10])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X[:, :4], Y), {}, "n × 5, with the columns station, angle"),
        ((X, Y[1:]), {}, "one number for each of 20"),
        ((X, np.where(np.arange(20) == 3, np.nan, Y)), {}, "rewards must be finite; row 3"),
        ((X + 0.5, Y), {}, "whole numbers"),
        ((X[:5], Y[:5]), {}, "at least 10 rows"),
        ((X, X[:, 0]), {}, "does not vary within any station"),
        ((X,), {}, "needs its rewards"),
        (([["a"] * 5] * 20, Y), {}, "array of numbers"),
        ((X, Y), {"angle": "cosine"}, "angle must be auto"),
        ((X, Y), {"holdout": 1.0}, "holdout must be"),
        ((X, Y), {"stations": "sites.csv"}, "for reading a file"),
        ((X, Y), {"time": [1, 2]}, "time must hold"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        fit(*arguments, **options)


def test_a_split_never_falls_within_an_instant():
    time = np.array([5, 1, 5, 2, 5, 0, 9, 5, 3, 4])
    early, late = split_by_time(np.arange(10), time, 0.3)
    assert (time[early].tolist(), time[late].tolist()) == ([0, 1, 2, 3, 4], [5, 5, 5, 5, 9])


def test_scores_match_their_definitions():
    rewards, forecast = np.array([0.0, 3.9, -4.0, 1.0]), Forecast(np.zeros(4), np.full(4, 2.0))
    found = score(forecast, rewards)
    assert found.rmse == pytest.approx(np.linalg.norm(rewards) / 2)
    assert found.log_loss == pytest.approx(-norm(0, 2).logpdf(rewards).mean())
    assert found.coverage == 0.75
