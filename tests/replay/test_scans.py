"""Replay over the cells heard."""

import numpy as np
import pandas as pd
import pytest

from mmkernel.bandit.rivals import Nearest
from mmkernel.context import DISTANCE, STATION
from mmkernel.errors import InputError
from mmkernel.logs import read_log
from mmkernel.replay import replay
from tests.logs.drives import said
from tests.replay.logs import Spy

MASTS = pd.DataFrame({"pci": range(6), "x": 100.0 * np.arange(6), "y": 10.0})


def scans():
    """A drive past six masts, which hears those within 120 m."""
    rows = pd.DataFrame({"time": np.arange(62.0)}).merge(MASTS[["pci"]], how="cross")
    rows = rows.assign(x=10 * rows.time - 47, y=0.0)
    away = (rows.x - 100 * rows.pci).abs()
    return rows.assign(rsrp=-60 - away / 4)[away < 120]


def test_the_candidates_are_the_cells_heard():
    rows, spy = scans(), Spy()
    result = replay(read_log(rows, stations=MASTS), {"spy": spy, "random": {}})
    choices = rows[rows.groupby("time").pci.transform("size") > 1]
    steps = choices.groupby("time")
    assert result.policies["spy"].rewards.tolist() == steps.rsrp.max().tolist()
    assert result.policies["spy"].mean_reward == pytest.approx(result.best_step_reward)
    heard = steps.pci.agg(set).tolist()
    assert all(pick in cells for pick, cells in zip(result.policies["random"].stations, heard, strict=True))
    assert [set(shown[0, shown[0, :, DISTANCE] > 0, STATION]) for shown in spy.shown] == heard
    fixed = choices[choices.pci == int(result.best_station)].set_index("time").rsrp
    assert result.best_station_reward == pytest.approx(fixed.combine_first(steps.rsrp.mean()).mean())
    assert said(result, "assumes that a cell that was not heard")
    assert said(result, f"{62 - len(heard)} steps that lack")


def test_rows_a_moment_apart_are_one_scan():
    rows = scans()
    rank = rows.groupby("time").cumcount()

    def rewards(lag_s, **keywords):
        log = read_log(rows.assign(time=rows.time + lag_s * rank), stations=MASTS)
        return replay(log, ["nearest"], **keywords).policies["nearest"].rewards.tolist()

    assert rewards(0.004) == rewards(0.25, scan_s=0.6) == rewards(0)
    with pytest.raises(InputError, match="--scan-s"):
        rewards(0.25)


def test_two_vehicles_do_not_pass_for_one_that_hears_two_cells():
    serving = scans().sort_values("rsrp").drop_duplicates("time", keep="last")
    other = serving.assign(x=500 - serving.x, pci=5 - serving.pci)
    with pytest.raises(InputError, match="--column vehicle"):
        replay(read_log(pd.concat([serving, other]), stations=MASTS), ["nearest"])


def test_a_held_fix_does_not_show_where_the_next_will_be():
    rows = scans().assign(x=lambda rows: 10 * (rows.time - rows.time % 4) - 47)
    shown = []
    for log in (rows, rows.assign(x=rows.x.mask(rows.time >= 32, rows.x + 15))):
        result = replay(read_log(log, stations=MASTS), {"spy": (spy := Spy())})
        shown.append(np.concatenate(spy.shown))
    before = int((rows[rows.time < 32].groupby("time").size() > 1).sum())
    assert shown[0][:before].tolist() == shown[1][:before].tolist()
    assert shown[0][before].tolist() != shown[1][before].tolist()
    assert said(result, "held fixes as they were logged")


def test_a_policy_that_takes_a_layout_gets_the_true_positions_only(monkeypatch):
    layouts = []
    monkeypatch.setattr(Nearest, "set_layout", lambda _, metres: layouts.append(metres), raising=False)
    rows = scans().assign(x=lambda rows: rows.x + 4e5)
    replay(rows, ["nearest"])
    assert not layouts
    replay(read_log(rows, stations=MASTS.assign(x=MASTS.x + 4e5)), ["nearest"])
    assert layouts[-1].tolist() == [[100 * at, 0] for at in range(6)]


@pytest.mark.parametrize("stations", [MASTS, None])
def test_the_aware_variant_learns_from_scans(stations):
    rows = scans().assign(distance=lambda rows: -4 * (rows.rsrp + 60) + 1)
    log = read_log(rows.drop(columns=["x", "y"] if stations is None else "distance"), stations=stations)
    result = replay(log, ["dk-ucb-aware", "random"])
    aware, random = (outcome.mean_reward for outcome in result.policies.values())
    assert aware > (random + result.best_step_reward) / 2


def test_the_handover_rule_waits_for_its_offset_on_the_logged_powers():
    levels = pd.DataFrame({"time": range(5), "rsrp_1": -80, "rsrp_2": [-90, -78, -76, -82, -84]})
    result = replay(levels, {"a3": {"offset_db": 3, "filter_coefficient": 0}})
    assert result.policies["a3"].rewards.tolist() == [-80, -80, -76, -82, -80]
    assert said(result, "a3 sees every heard cell's power in the same scan")
    with pytest.raises(InputError, match="received power in dBm"):
        replay(scans().rename(columns={"rsrp": "rate"}).assign(rate=5.0), ["a3"])
