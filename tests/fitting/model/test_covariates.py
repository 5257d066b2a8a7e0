"""A log's other columns."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.sampling.pathwise import draw_matheron_paths

from mmkernel import coverage_map, fit, load_params, read_log
from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.fitting import FitWarning, predict, predict_log
from mmkernel.fitting.model.covariates import Covariate, tidy
from mmkernel.logs import read_query
from tests.fitting.draws import QUICK, STATIONS, drive_test

PHONES = {"Pixel 7": 0.0, "=S23": -9.0, "3": 6.0}


def with_columns(places, seed):
    table, generator = drive_test(places, seed, shared_db=0, noise_db=1), np.random.default_rng(seed)
    size = np.exp(generator.uniform(0, 6, len(table))).round(1)
    phone = generator.choice([*PHONES], len(table), p=[0.5, 0.25, 0.25])
    rate = table.rate + 3 * np.log(size) + [PHONES[name] for name in phone]
    return table.assign(
        size_kb=size, phone=phone, rate=rate, watts=10 ** (rate / 10), dice=generator.random(len(table))
    )


TABLE = with_columns(70, 0)
TABLE.loc[::10, "size_kb"], TABLE.loc[::14, "phone"] = np.nan, ""


@pytest.fixture(scope="module")
def fitted():
    log = read_log(TABLE, stations=STATIONS, columns={"rate": "rate"})
    return log, fit(log, covariates=["size_kb", "phone"], **QUICK)


def test_numbers_and_categories_are_learned_and_blanks_counted(fitted, tmp_path):
    log, result = fitted
    result.save(tmp_path / "p.json")
    params = load_params(tmp_path / "p.json")
    assert params == result.params
    other = with_columns(50, 1)
    found = predict_log(params, log, read_query(other, log.frame))
    assert np.sqrt(np.mean((found.mean - other.rate) ** 2)) < 2.5  # the two columns are worth 7.5
    assert [result.columns[name].missing for name in ("size_kb", "phone")] == [21, 15]
    assert "21 rows have no size_kb" in " ".join(result.notices)
    assert "21 rows of the log have no size_kb" in " ".join(found.notices)


def test_a_value_is_given_or_the_typical_one_is_named(fitted):
    log, result = fitted
    bare, typical = read_query(TABLE[["station", "x", "y"]], log.frame), result.params.covariate_values()
    assert typical["phone"] == "Pixel 7" and float(typical["size_kb"]) == pytest.approx(
        TABLE.size_kb.median(), 0.1
    )
    usual, same, third = (
        predict_log(result.params, log, bare, covariates=values) for values in ({}, typical, {"phone": 3})
    )
    assert "No phone was given, so its typical value was used: Pixel 7." in usual.notices
    np.testing.assert_array_equal(usual.mean, same.mean)
    assert np.mean(third.mean - usual.mean) == pytest.approx(6, abs=1)
    new = predict_log(result.params, log, bare, covariates={"phone": "Pixle", "size_kb": 1e6})
    assert new.std.mean() > 1.5 * usual.std.mean()
    assert "never saw; it saw Pixel 7" in " ".join(new.notices) and "beyond the fit's" in " ".join(
        new.notices
    )
    for values, message in (
        ({"size": 1}, "did you mean size_kb"),
        ({"size_kb": "big"}, "fitted as a number"),
    ):
        with pytest.raises(InputError, match=message):
            predict_log(result.params, log, bare, covariates=values)


def test_the_model_and_the_map_take_values_too(fitted):
    log, result = fitted
    values, x = {"size_kb": 200.0, "phone": "3"}, torch.tensor(log.contexts[:4])
    mean = predict_log(result.params, log, x, covariates=values).mean
    np.testing.assert_allclose(result.model(covariates=values).posterior(x).mean[:, 0], mean)
    code = result.params.blend.covariates[1].categories.index("3")
    wide = torch.cat([x, torch.tensor([[200.0, code]]).expand(4, 2)], dim=1)[:, None].requires_grad_()
    found = PosteriorMean(result.model())(wide)
    np.testing.assert_allclose(found.detach(), mean)
    assert torch.autograd.grad(found.sum(), wide)[0][..., 5].mean() == pytest.approx(3 / 200, rel=0.7)
    usual, other = (
        coverage_map(result.params, log, cell_m=50, covariates=own) for own in (None, {"phone": "=S23"})
    )
    assert "phone Pixel 7" in usual.assumption and "phone =S23" in other.assumption
    assert np.mean(other.mean) - np.mean(usual.mean) == pytest.approx(-9, abs=1.5)


def test_pooling_keeps_the_values_apart(fitted):
    _, result = fitted
    table = pd.concat([with_columns(12, 2)] * 30)
    log = read_log(table, frame=fitted[0].frame)
    asked = read_query(table[:36], log.frame)
    exact, pooled = (predict_log(result.params, log, asked, exact_rows=rows).mean for rows in (3000, 400))
    np.testing.assert_allclose(pooled, exact, atol=1e-4)


def test_the_report_names_what_would_help_and_what_is_the_reward():
    result = fit(TABLE, stations=STATIONS, columns={"rate": "rate"}, kernel_only=True, **QUICK)
    assert {name: one.disguised for name, one in result.columns.items()} == {
        "watts": True,
        "size_kb": False,
        "phone": False,
    }
    assert "--covariate phone" in str(result) and "--covariate watts" not in str(result)
    assert "'watts' looks like the reward in disguise" in " ".join(result.notices)
    cheat = fit(
        TABLE, stations=STATIONS, columns={"rate": "rate"}, covariates="watts", kernel_only=True, **QUICK
    )
    assert "scores too good" in " ".join(cheat.notices)
    assert len(str(result).splitlines()) <= 24 and max(map(len, str(result).splitlines())) <= 100


def test_arrays_take_values_by_name(fitted):
    x, y = fitted[0].contexts, fitted[0].rewards
    params = fit(
        x, y, covariates={"phone": TABLE.phone.where(TABLE.phone != "")}, kernel_only=True, holdout=0
    ).params
    first, second = (
        predict(params, x, y, x, logged_covariates={"phone": TABLE.phone}, covariates={"phone": name}).mean
        for name in ("3", "=S23")
    )
    assert np.mean(first - second) == pytest.approx(15, abs=3)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.drop(columns="watts").to_csv("log.csv", index=False, sep=";", decimal=",")
    assert (
        main(["fit", "log.csv", "--covariate", "size_kb", "--kernel-only", "--out", "p.json", "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["columns"]["size_kb"]["missing"] == 21
    means, fitted = [], ["--log", "log.csv", "--params", "p.json"]
    for size in (2, 300):
        assert (
            main(["predict", "log.csv", *fitted, "--out", "out.csv", "--covariate", f"size_kb={size}"]) == 0
        )
        means.append(pd.read_csv("out.csv")["mean"].mean())
    assert means[1] - means[0] == pytest.approx(3 * np.log(150), rel=0.25)
    assert main(["coverage", *fitted, "--out", "map", "--covariate", "phone=3"]) == 1
    assert "unknown covariate phone" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["size"], "no column 'size'; it has 'size_kb'"),
        (["rate"], "the reward itself"),
        ({"same": 1}, "one value only"),
        ({"none": [None] * 210}, "no values"),
        ({"short": [1, 2]}, "one for each of 210"),
    ],
)
def test_a_useless_covariate_is_refused(covariates, message):
    with pytest.raises(InputError, match=message):
        fit(TABLE, covariates=covariates, columns={"rate": "rate"})


def test_a_log_without_the_column_is_taken_to_be_typical_and_noisier(fitted):
    log, result = fitted
    bare = read_log(TABLE.drop(columns="phone"), frame=log.frame)
    usual = read_log(TABLE.assign(phone="Pixel 7"), frame=log.frame)
    found, told = (predict_log(result.params, rows, log.contexts[:5]) for rows in (bare, usual))
    assert (found.std > told.std).all()
    assert "The log has no phone" in " ".join(found.notices)

    blend = result.params.blend  # as earlier releases saved it, with no variances
    blend = replace(blend, covariates=tuple(replace(one, variance=0.0) for one in blend.covariates))
    found, told = (
        predict_log(replace(result.params, blend=blend), rows, log.contexts[:5]) for rows in (bare, usual)
    )
    np.testing.assert_array_equal(found.mean, told.mean)


def test_the_kernel_and_its_noise_are_net_of_the_covariates(fitted):
    _, result = fitted
    effect = 3 * np.log(with_columns(70, 0).size_kb) + with_columns(70, 0).phone.map(PHONES)
    blind = fit(fitted[0], kernel_only=True, holdout=0, **QUICK).params
    assert result.params.noise < 0.2 * blind.noise  # rows with blanks keep it above the true 1
    assert result.params.effects_variance == pytest.approx(effect.var(), rel=0.3)
    with pytest.warns(FitWarning, match="not told of size_kb or phone"):
        assert result.params.gp().noise == result.params.noise + result.params.effects_variance
    whole = result.params.policy_options()["noise"] * result.params.outputscale
    assert whole == pytest.approx(result.params.noise + result.params.effects_variance)


def test_whatever_is_asked_without_a_value_widens_and_says_so(fitted):
    log, result = fitted
    other = with_columns(100, 1)
    bare = read_query(other[["station", "x", "y"]], log.frame)
    x, variances = torch.tensor(bare.contexts[:3]), [one.variance for one in result.params.blend.covariates]
    assert variances[1] == pytest.approx(0.25 * 81 + 0.25 * 36, rel=0.3)
    with pytest.warns(FitWarning, match="No (size_kb|phone) was given|includes|no size_kb|no phone"):
        mean, std = result.predict(other[["station", "x", "y"]], with_noise=True)
    assert 0.9 < np.mean(np.abs(other.rate - mean) < 1.96 * std) < 1

    stated = result.model(covariates=result.params.covariate_values()).posterior(x)
    with pytest.warns(FitWarning, match="the variance was widened"):
        unknown = result.model().posterior(x)
        paths = draw_matheron_paths(result.model(), torch.Size([400]))(x)
    gap = unknown.distribution.covariance_matrix - stated.distribution.covariance_matrix
    np.testing.assert_allclose(gap, np.full((3, 3), sum(variances)))
    np.testing.assert_allclose(unknown.variance[:, 0], predict_log(result.params, log, bare).std[:3] ** 2)
    np.testing.assert_allclose(paths.var(0), unknown.variance[:, 0], rtol=0.3)


def test_a_map_without_a_value_widens_as_predict_does(fitted):
    log, result = fitted
    unknown, stated = (
        coverage_map(result.params, log, cell_m=100, covariates=values)
        for values in (None, result.params.covariate_values())
    )
    unexplained = sum(one.variance for one in result.params.blend.covariates)
    np.testing.assert_allclose(unknown.std**2 - stated.std**2, unexplained)
    assert "for the unknown phone" in " ".join(unknown.notices)


def test_rows_without_a_value_teach_less_whether_real_or_fantasised(fitted):
    log, result = fitted
    typical, x, y = (
        result.params.covariate_values(),
        torch.tensor(log.contexts[:9]),
        torch.tensor(log.rewards[:9, None]),
    )
    wide = torch.cat([x, torch.tensor([[float(typical["size_kb"]), 0.0]]).expand(9, 2)], dim=1)
    told = result.params.model().condition_on_observations(wide, y)
    with pytest.warns(FitWarning):
        real = result.params.model().condition_on_observations(x, y)
        fantasy = result.params.model().condition_on_observations(x[None], y[None])
    told, real, fantasy = (model.posterior(wide).variance.flatten() for model in (told, real, fantasy))
    assert (real > 2 * told).all()
    np.testing.assert_allclose(fantasy, real, rtol=0.05)


def test_scores_rise_with_the_number_whatever_its_tail():
    values = np.r_[np.arange(99.0), 1e9]
    scores = Covariate.of("n", values).encoded(torch.tensor(values))
    assert (scores.diff() > 0).all() and scores.abs().max() < 3
    with pytest.raises(InputError, match="different values"):
        Covariate.of("id", tidy("id", [f"row {row}" for row in range(600)], 600))
