"""The whole fit, on drive tests whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mmkernel import fit, load_params, read_log
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings, predict, predict_log
from mmkernel.logs import read_query
from tests.fitting.draws import MASTS, QUICK, STATIONS, draw, drive_test

TABLE = drive_test(300).sample(frac=0.35, random_state=0)  # mostly one station at each place


@pytest.fixture(scope="module")
def fitted():
    log = read_log(TABLE, stations=STATIONS)
    return log, fit(log, **QUICK)


def test_a_shared_field_is_found_and_beats_kriging(fitted):
    _, result = fitted
    scores, parts = result.holdout.scores, result.parts
    assert result.holdout.by == "place"
    assert parts["shared"].weight > 0.6
    assert scores["mmkernel"].rmse < 0.95 * scores["kriging"].rmse < scores["station-mean"].rmse
    text = " ".join(str(result).split())
    for words in (
        "validation by place",
        "They are squares of",
        f"RMSE {scores['kriging'].rmse:#.4g} dBm for kriging",
        "paper's kernel adds nothing",
        "stations share",
    ):
        assert words in text


def test_intervals_hold_on_another_drive_and_the_file_predicts_alike(fitted, tmp_path):
    log, result = fitted
    result.save(tmp_path / "params.json")
    other = drive_test(200, seed=1)
    found = predict_log(load_params(tmp_path / "params.json"), log, query := read_query(other, log.frame))
    assert (
        0.88 < np.mean(np.abs(other.rate - found.mean) < 1.96 * np.sqrt(found.std**2 + found.noise)) < 0.995
    )
    np.testing.assert_array_equal(
        found.mean, predict(result.params, log.contexts, log.rewards, query.contexts).mean
    )


def test_a_station_that_the_log_lacks_gets_what_the_others_teach():
    log = read_log(TABLE[TABLE.station != "c"], stations=STATIONS)
    asked = TABLE[TABLE.station == "c"]
    found = predict_log(fit(log, holdout=0, **QUICK).params, log, read_query(asked, log.frame))
    assert np.sqrt(np.mean((found.mean - asked.rate) ** 2)) < 0.5 * asked.rate.std()


def test_masts_are_learned_when_none_is_given():
    result = fit(drive_test(90, shared_db=0), holdout=0, **QUICK)
    found = np.array([result.params.masts()[name] for name in "abc"]) - [5e5, 4e6]
    assert np.hypot(*(found - MASTS).T).max() < 30
    assert result.parts["masts"].rmse < 0.8 * result.parts["kriging"].rmse
    with pytest.raises(InputError, match="from another point than the fit"):
        predict_log(result.params, read_log(TABLE), np.zeros((1, 5)))


def test_errors_that_persist_are_told_from_what_lasts():
    generator, step = np.random.default_rng(0), np.arange(360)
    table = drive_test(120, noise_db=0.5).assign(time=step // 3, lap=step // 60)
    table["rate"] += np.repeat(lfilter([1.5], [1, -0.97], generator.normal(size=120)), 3)
    table["vehicle"] = table.lap
    result = fit(table, stations=STATIONS, holdout_by="lap", **QUICK)
    assert set(table.lap[result.holdout.rows]) == {4, 5}
    assert result.parts["drives"].weight > 1.5 * result.parts["kriging"].weight
    assert max(result.parts, key=lambda name: result.parts[name].weight or 0) == "drives"


def test_a_blend_resumes_from_its_checkpoints(tmp_path):
    def stop(stage, epoch, loss):
        if stage == "candidate member sectors":
            raise InputError("stop")

    options, stages = {"holdout": 0, "angle": "projected", "settings": FitSettings(max_epochs=2)}, []
    rows = draw([25, 25])
    with pytest.raises(InputError, match="stop"):
        fit(*rows, checkpoints=tmp_path, progress=stop, **options)
    resumed = fit(*rows, checkpoints=tmp_path, progress=lambda *step: stages.append(step[:2]), **options)
    assert stages[0] == ("candidate member sectors", 2)
    assert resumed.params == fit(*rows, **options).params


def test_a_log_with_no_factor_is_told_so():
    contexts, rewards = draw([30, 30])
    result = fit(contexts * [1, 0, 0, 0, 0], rewards)
    assert result.params.blend is None
    assert any("only means were learned" in notice for notice in result.notices)
