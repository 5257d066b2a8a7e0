"""Contexts, times and groups, as users give them."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from mmkernel import MmWaveKernel, fit, load_params, read_log
from mmkernel.context import COLUMNS
from mmkernel.errors import InputError
from mmkernel.fitting import FitWarning, predict, predict_log
from mmkernel.fitting.model.given import as_seconds
from mmkernel.fitting.source import Given
from tests.fitting.draws import as_table, draw

X, Y = draw([30, 30])
TABLE = pd.DataFrame(X, columns=COLUMNS)
PLAIN = {"angle": "projected", "holdout": 0, "refine": False}


def given(contexts, **options):
    return Given.of_arrays(
        contexts, Y, **{"time": None, "drive": None, "covariates": (), "own_kernel": False} | options
    )


def test_columns_are_read_by_name_in_every_call():
    shuffled = TABLE.iloc[:, ::-1].rename(columns=str.title).convert_dtypes()
    result, expected = fit(shuffled, Y, **PLAIN), fit(X, Y, **PLAIN)
    assert result.params == expected.params
    mean, std = expected.predict(X)
    np.testing.assert_array_equal(result.predict(shuffled), (mean, std))
    np.testing.assert_array_equal(
        predict(result.params, shuffled, Y, TABLE.to_records(index=False)).mean, mean
    )
    (gp := result.params.gp()).update(shuffled, Y)
    np.testing.assert_allclose(gp.posterior(shuffled).mean[:, 0], mean)


@pytest.mark.parametrize(
    ("table", "factors", "notice"),
    [
        (TABLE[["distance", "station"]], [1, 0, 1, 0, 0], "have no angle, doppler, count, so 0"),
        (TABLE.rename(columns={"station": "bs"}), 1, "bs, angle, distance, doppler, count were taken as"),
        (TABLE.assign(lap=1), 1, "were not used: lap"),
    ],
)
def test_a_table_that_departs_from_the_names_says_how_it_was_read(table, factors, notice):
    found = given(table)
    np.testing.assert_array_equal(found.contexts, X * factors)
    assert notice in found.notices[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.iloc[:, ::-1].rename(columns={"angle": "bearing"}), "no column named angle"),
        (TABLE.assign(station="north"), "'station' of the contexts must hold a number"),
        (np.c_[X, Y], "need a kernel that reads them"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        given(table)


@pytest.mark.parametrize(
    ("factors", "notice"),
    [
        ([1, 180 / np.pi, 1, 1, 1], "degrees"),
        ([1, 1, 1e-3, 1, 1], "kilometres"),
        ([1, 1, -1, 1, 1], "negative"),
    ],
)
def test_wrong_units_draw_a_notice_in_the_fit_and_in_queries(factors, notice):
    with pytest.warns(FitWarning, match=notice):
        assert notice in fit(X * factors, Y, **PLAIN).notices[0]
    with pytest.warns(FitWarning, match=f"queries .*{notice}"):
        fit(X, Y, **PLAIN).predict(X * factors)
    assert not given(X).notices


@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.tz_localize("CET"), list, lambda t: t - t[0]])
def test_dates_and_durations_are_seconds(form):
    times = form(pd.date_range("2025-03-01", periods=3, freq="90s", unit="ms"))
    for values in (times, pd.Series(times)):
        np.testing.assert_allclose(np.diff(as_seconds(values)), 90)


@pytest.mark.parametrize(
    ("kind", "labels"), [("category", True), (str, True), ("Int64", False), (float, False)]
)
def test_a_covariates_type_says_whether_its_numbers_are_labels(kind, labels):
    device = pd.Series(np.arange(60) % 7).astype(kind)
    for found in (
        given(X, covariates={"device": device}),
        given(TABLE.assign(device=device), covariates=["device"]),
        Given.of_log(as_table(X, Y).assign(device=device), ["device"], {}),
    ):
        assert (found.values["device"].dtype == object) == labels


def test_groups_are_held_out_whole_and_drives_are_as_stated():
    groups = np.array(list("abcde"))[np.arange(60) % 5]
    result = fit(X, Y, holdout_by=groups, refine=False, holdout=0.4)
    assert set(groups[result.holdout.rows]) == {"d", "e"} and result.holdout_by == "group"
    assert result.holdout.whole_drives == 0 and "No whole drive was held out" in str(result)
    result = fit(X, Y, drive=groups, holdout_by="drive", refine=False, holdout=0.4)
    assert result.source.drives == 5 and result.holdout.whole_drives == 2
    with pytest.raises(InputError, match="holdout_by must hold one value for each of 60"):
        fit(X, Y, holdout_by=groups[1:])


def test_a_kernel_reads_columns_after_the_five(tmp_path):
    def build():
        return ScaleKernel(MmWaveKernel(active_dims=range(5))) + ScaleKernel(RBFKernel(active_dims=[5]))

    power = np.random.default_rng(0).uniform(-100, -60, 60)
    wide, rewards = np.c_[X, power], Y + 20 * np.sin(power / 6)
    result = fit(TABLE.assign(rsrp=power).iloc[:, ::-1], rewards, kernel=build(), refine=False)
    assert result.holdout.scores["mmkernel"].rmse < 0.4 * result.holdout.scores["station-mean"].rmse
    assert 5 < result.hyperparameters["lengthscale[rsrp]"].value < 30
    result.save(tmp_path / "p.json")
    mean = predict(load_params(tmp_path / "p.json", build()), wide, rewards, wide[:5]).mean
    np.testing.assert_allclose(result.predict(wide[:5])[0], mean)
    np.testing.assert_allclose(result.model().posterior(torch.tensor(wide[:5])).mean[:, 0], mean)
    with pytest.raises(InputError, match=r"the columns of the fit, .* rsrp"):
        result.predict(X)


def test_a_result_predicts_rows_like_its_logs():
    table = as_table(X, Y)
    result = fit(table, **PLAIN)
    asked = table[:4].drop(columns="rate").assign(distance=[50, np.nan, 60, 70])
    mean, std = result.predict(asked)
    assert np.isnan(mean).tolist() == [False, True, False, False]
    contexts = result.source.log.contexts[:1] * [1, 1, 0, 1, 1] + [0, 0, 50, 0, 0]
    np.testing.assert_allclose(result.predict(contexts), (mean[:1], std[:1]))
    noisy = result.predict(contexts, with_noise=True)[1]
    assert noisy[0] ** 2 == pytest.approx(std[0] ** 2 + result.params.noise)


@pytest.mark.parametrize("extra", ["frame", "usable"])
def test_a_table_of_queries_is_not_taken_for_one_that_was_read(extra):
    """A query from ``read_query`` has attributes of these names, and so has a DataFrame with such columns."""
    result = fit(X, Y, **PLAIN)
    table = TABLE.assign(**{extra: np.arange(len(X)) % 2 == 0})
    with pytest.warns(FitWarning, match=f"were not used: {extra}"):
        np.testing.assert_array_equal(result.predict(table), result.predict(X))
    found = predict_log(result.params, read_log(as_table(X, Y)), table)
    assert f"These columns of the queries were not used: {extra}." in found.notices
