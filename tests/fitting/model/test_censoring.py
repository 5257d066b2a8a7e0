import numpy as np
import pytest

from mmkernel import fit, read_log
from mmkernel.coverage import coverage_map
from mmkernel.fitting import Ceiling, FitWarning, Params, predict_log
from tests.district import on_the_map, period, table

PARAMS = Params(
    angle="tapered",
    angle_width=1.5,
    distance_scale=80.0,
    doppler_scale=None,
    count_scale=None,
    outputscale=1e4,
    noise=1e3,
    mean=800.0,
)


def served(**options):
    rows, stations = on_the_map(table(**options))
    return read_log(rows, stations=stations)


def test_a_station_is_predicted_lower_where_it_was_passed_over_and_only_there():
    log = served()
    ids = np.array(log.station_names, int)
    contexts, mask, rates = (
        np.array(part)[:, :, ids] for part in zip(*map(period, range(0, 300, 10)), strict=True)
    )
    contexts[..., 0] = np.arange(len(ids))
    corrected, plain = (predict_log(PARAMS, log, contexts[mask], censoring=share) for share in (None, 0))
    assert np.abs(corrected.mean - rates[mask]).mean() < 0.75 * np.abs(plain.mean - rates[mask]).mean()
    assert "passed over" in corrected.notices[-1] and not any("passed over" in one for one in plain.notices)
    at_rows = [predict_log(PARAMS, log, log.contexts[:50], censoring=share).mean for share in (None, 0)]
    assert at_rows[0] == pytest.approx(at_rows[1])


def test_no_mean_is_lowered_beyond_the_models_own_doubt():
    log = served()
    contexts = period(7)[0].reshape(-1, 5)
    lowered = Ceiling(log).lowered(contexts, np.full(len(contexts), 2000.0), np.ones(len(contexts)))
    assert lowered.min() == pytest.approx(1997, abs=0.1) and lowered.min() >= 1997


def test_the_hold_out_scores_what_predict_does():
    rows, stations = on_the_map(table(40))
    options = {"stations": stations, "refine": False, "angle": "projected"}
    result = fit(rows, **options)
    earlier = fit(rows.iloc[np.sort(result.holdout.train_rows)], holdout=0, **options)
    asked = result.source.contexts[result.holdout.rows]
    with pytest.warns(FitWarning):
        corrected, plain = (earlier.predict(asked, censoring=share)[0] for share in (None, 0))
    assert (plain - corrected).max() > 100
    np.testing.assert_allclose(result.holdout.forecasts["mmkernel"].mean, corrected, rtol=1e-3)


def test_a_log_of_random_choices_is_left_alone():
    log = served(explores=1.0)
    queries = period(7)[0].reshape(-1, 5)
    assert (
        predict_log(PARAMS, log, queries).mean == predict_log(PARAMS, log, queries, censoring=0).mean
    ).all()


def test_the_map_is_corrected_too():
    corrected, plain = (
        coverage_map(PARAMS, served(), cell_m=15, reach_m=100, censoring=c) for c in (None, 0)
    )
    before, after = (one.mean[np.lexsort((one.station, one.cell))] for one in (plain, corrected))
    assert (after <= before).all() and (before - after).max() > 90
    assert any("passed over" in notice for notice in corrected.notices)
