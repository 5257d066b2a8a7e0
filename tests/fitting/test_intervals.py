"""Intervals on another drive, and away from the only place that was measured."""

import numpy as np
import pandas as pd
import pytest

from eval.fit_drives import MASTS, made_up_walks
from mmkernel import fit, read_log
from mmkernel.fitting import predict_log
from mmkernel.fitting.model.layout import LoggedRows
from mmkernel.logs import read_query
from tests.fitting.draws import QUICK

MAST = pd.DataFrame({"station": ["a"], "x": 0.0, "y": 0.0})


def walks(shifts_db, rows=70):
    """The same loop on successive days, in one file."""
    generator, turn = (
        np.random.default_rng(len(shifts_db)),
        np.tile(np.linspace(0, 6.2, rows), len(shifts_db)),
    )
    power = -80 + 6 * np.sin(3 * turn) + np.repeat(shifts_db, rows) + generator.normal(0, 0.7, len(turn))
    time = np.arange(len(turn)) + 86_400 * (np.arange(len(turn)) // rows)
    place = {"x": 200 + 100 * np.cos(turn), "y": 100 * np.sin(turn)}
    return pd.DataFrame({"time": time, "station": "a", **place, "rsrp": power})


def forecast(table, asked, **options):
    log = read_log(table, stations=MAST)
    result = fit(log, holdout=0, **QUICK | options)
    return result, predict_log(result.params, log, read_query(asked, log.frame))


@pytest.mark.parametrize("shift_db", [0.0, 4.0])
def test_the_shift_between_drives_is_learned(shift_db):
    later = walks(shift_db * np.array([-1.5, -1, -0.3, 0.3, 1, 1.5]))
    result, found = forecast(walks(shift_db * np.array([1, -1, 0.5, -0.5])), later)
    assert result.source.drives == 4
    deviation = np.sqrt(found.std**2 + found.noise)
    assert np.mean(np.abs(later.rsrp - found.mean) < 1.96 * deviation) > 0.9
    assert deviation.mean() < 1.7 * np.hypot(shift_db, 0.7)


def test_one_drive_is_not_sure_of_the_next():
    result, found = forecast(walks([0.0]), walks([0.0]))
    assert found.noise > 1.5 * 0.7**2 and "another day" in str(result)
    assert (found.std**2 >= result.params.blend.unshared_variance).all() and found.std.min() > 0.7


def test_each_drive_may_have_a_pattern_of_its_own():
    table = made_up_walks(9, level_db=0.0, pattern_db=5.0, seed=0).query("station == 'a'")
    known, later = table[table.time < 3 * 86_400], table[table.time >= 3 * 86_400]
    result = fit(known, stations=MASTS, holdout_by="drive", **QUICK)
    assert result.holdout.whole_drives == 1 and "No whole drive" not in str(result)
    members = result.params.blend.members
    own = sum(m.weight * term.variance for m in members for term in m.terms if term.passing and term.scales)
    assert own == pytest.approx(25, rel=0.5)
    mean, std = result.predict(later.drop(columns="rsrp"), with_noise=True)
    assert 0.88 < np.mean(np.abs(later.rsrp - mean) < 1.96 * std) < 0.99


def test_a_pause_starts_a_drive_and_later_rows_renumber_none():
    time, drive = np.array([0, 5, 900, 3, 905, 2000.0]), np.array([0, 0, 0, 1, 0, 0])
    rows = LoggedRows(np.zeros((6, 5)), time, time, drive, time)
    assert rows.parted(600).drive.tolist() == [0, 0, 2, 3, 2, 5]
    assert rows[np.arange(4)].parted(600).drive.tolist() == [0, 0, 2, 3]


@pytest.mark.parametrize(("jitter_m", "rows", "level"), [(0, 80, -80), (2, 80, -80), (0, 15, 300)])
def test_a_log_at_one_place_claims_no_certainty_elsewhere(jitter_m, rows, level):
    east, north, noise = np.random.default_rng(0).normal(size=(3, rows))
    table = pd.DataFrame(
        {"station": "a", "x": 80 + jitter_m * east, "y": jitter_m * north, "rate": level + noise}
    )
    asked = pd.DataFrame({"station": "a", "x": [80, 80], "y": [0, 300]})
    result, found = forecast(table, asked)
    assert found.std[0] < 1 and found.std[1] > (10 if level < 0 else 250)
    assert found.mean[0] == pytest.approx(level, abs=0.7)
    assert any("about one place" in notice for notice in result.notices)
