"""Tables of events, in which the cell, the power, the rate and the fix each come at their own pace."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from mmkernel.logs import Frame, ReadOptions, read_log, read_query
from mmkernel.logs.measurements.events import latest
from tests.logs import exports
from tests.logs.drives import names, on_earth, said, street
from tests.logs.exports import LTE_PCI, NR_PCI, NR_RATE, PHONE_RATE, during, export, nr_cell, seconds_in


def holding(**hold_s):
    return ReadOptions(hold_s=hold_s)


def as_of_0_3(log):
    stored = log.frame.to_dict() | {"version": 3}
    return {key: stored[key] for key in list(stored)[: list(stored).index("reward_column")]}


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 9), st.integers(0, 1)), min_size=1, max_size=14))
def test_the_latest_report_is_that_of_a_plain_search(rows):
    def search(row):
        _, now, who = rows[row]
        reports = [at for at, (filled, _, own) in enumerate(rows) if filled and own == who]
        earlier = [at for at in reports if (rows[at][1], at) <= (now, row) and now - rows[at][1] <= 3]
        best = max(earlier, key=lambda at: (rows[at][1], at), default=None)
        below = [at for at in reports if rows[at][1] == now and at > row]
        if below and (best is None or rows[best][1] < now):
            return below[0]
        return row if best is None else best

    filled, time, group = map(np.array, zip(*rows, strict=True))
    assert latest(filled, time.astype(float), group, 3).tolist() == list(map(search, range(len(rows))))


def test_each_rate_gets_the_cell_the_carrier_and_the_fix_of_its_moment():
    table = export()
    log = read_log(table)
    time = seconds_in(log)
    assert log.rewards.tolist() == table[NR_RATE].dropna().tolist() and not log.warning
    assert (log.mapping["time"], log.mapping["station"]) == (("TIME_STAMP",), (NR_PCI,))
    assert names(log) == nr_cell(time - 0.1).astype(str).tolist()
    assert log.frame.carriers == {"610": 28e9, "611": 28e9}
    assert log.position[:, 1] == pytest.approx(on_earth(1j * exports.SPEED_M_S * time)["lat"], abs=1e-7)
    assert log.velocity_m_s[:, 1] == pytest.approx(exports.SPEED_M_S, abs=1e-3)
    assert said(log, "123 rows with no station of their own") and said(log, "--hold station=")


@pytest.mark.parametrize("rate", [NR_RATE, PHONE_RATE])
def test_only_the_loss_of_every_technology_is_an_outage(rate):
    table = export(rate)
    stamps = pd.to_datetime(table.TIME_STAMP).iloc[read_log(table).outages.lines - 1]
    time = (stamps - pd.Timestamp("2025-03-04 11:00")).dt.total_seconds()
    assert during(time, (90, 105.05)).all() and len(time) >= 14


def test_a_rate_of_the_whole_phone_goes_to_5g_while_that_serves():
    log = read_log(export(PHONE_RATE))
    time, cells = seconds_in(log), np.array(names(log))
    assert set(cells[during(time, (52, 70))]) == {"41/LTE"}
    assert set(cells[~during(time, (50, 71)) & ~during(time, (105, 106))]) == {"610/NR", "611/NR"}
    assert log.frame.carriers == {"41/LTE": 1815e6, "610/NR": 28e9, "611/NR": 28e9}
    assert read_log(export(PHONE_RATE), columns={"station": LTE_PCI}).station_names == ("41",)
    places = pd.DataFrame({NR_PCI: [611, None], LTE_PCI: 41, "lat": 47.0, "lon": 11.0})
    assert names(read_query(places, log.frame)) == ["611/NR", "41/LTE"]
    assert names(read_log(export(PHONE_RATE), frame=log.frame)) == names(log)


def every_other_id(rows=24, **columns):
    drive = street(rows).drop(columns="rsrp").assign(throughput=300.0 + np.arange(rows), **columns)
    return drive.assign(pci=np.where(drive.index % 2, np.nan, 610 + drive.index // 12))


def test_the_time_for_which_an_id_holds_can_be_stated():
    drive = every_other_id()
    assert names(read_log(drive)) == ["610"] * 12 + ["611"] * 12
    assert len(read_log(drive, options=holding(station=0)).rewards) == 12
    gap = drive.assign(pci=drive.pci.mask(drive.index.isin(range(13, 20))))
    assert read_log(gap, options=holding(station=2)).dropped["no station id"] == tuple(range(16, 21))
    stored = read_log(gap, options=holding(station=9)).frame.to_dict()
    assert read_log(gap, frame=stored).rows_dropped == 0


def test_an_id_serves_only_its_own_vehicle_and_technology():
    for column, kinds in (("imei", ("a", "b")), ("tech", ("LTE", "NR"))):
        one, other = (every_other_id(**{column: kind}) for kind in kinds)
        both = pd.concat([one, other.assign(pci=other.pci + 100)]).sort_values("time", kind="stable")
        assert names(read_log(both)) == ["610", "710"] * 12 + ["611", "711"] * 12


def test_a_tidy_log_and_a_scan_keep_their_blanks():
    tidy = street(60).assign(pci=lambda own: own.pci.mask(own.index.isin([9, 20, 41])))
    assert read_log(tidy).dropped == {"no station id": (10, 21, 42)}
    scan = pd.concat([street(), street().assign(pci=None, rsrp=-110)]).sort_values("time", kind="stable")
    log = read_log(scan)
    assert len(log.rewards) == 24 and said(log, "other cells of a scan") and "(50%) were lost" in log.warning
    assert len(read_log(scan, options=holding(station=2)).rewards) == 48


def test_frames_of_earlier_releases_take_each_row_on_its_own():
    drive = every_other_id()
    assert len(read_log(drive, frame=as_of_0_3(read_log(drive))).rewards) == 12
    clocks = street().assign(**{"GPS Time": lambda own: own.time.where(own.index % 3 == 0)})
    clocks = clocks.rename(columns={"time": "TIME_STAMP"})
    log = read_log(clocks)
    assert len(log.rewards) == 24 and said(log, "'GPS Time' is blank on 16 of 24")
    old = read_log(clocks, frame=as_of_0_3(log))
    assert len(old.rewards) == 8 and Frame.from_dict(old.frame.to_dict()).raw_rows


def test_a_reward_that_never_meets_a_cell_loses():
    powers = street().rename(
        columns={"pci": "Physical cell identity (LTE pcell)", "rsrp": "RSRP (LTE pcell)"}
    )
    ratios = street()[["time", "lat", "lon"]].assign(**{"RS SNR": np.arange(24.0)})
    others = {"Physical cell identity (LTE detected)": 7, "RSRP (LTE detected)": -100.0 - np.arange(24)}
    table = pd.concat([pd.DataFrame(others).join(powers), ratios]).sort_values("time", kind="stable")
    log = read_log(table)
    assert (log.reward_name, log.station_names, log.outages) == ("RSRP (LTE pcell)", ("101",), None)
    assert read_log(table, columns={"rate": "RS SNR"}).rewards.tolist() == list(range(24))


@pytest.mark.parametrize(
    ("columns", "reward"),
    [
        ({"throughput": 0.0}, "rsrp"),
        ({"throughput": [5.0, 7.0, *[None] * 398]}, "rsrp"),
        ({"throughput": [5.0, *[None] * 39, 7.0, *[None] * 39] * 5}, "throughput"),
        ({"data_rate": np.arange(400) % 6, "gateway_id": "hill"}, "rsrp"),
        ({"data_rate": np.arange(400) % 6}, "data_rate"),
    ],
)
def test_a_setting_or_a_handful_of_rows_is_not_the_reward(columns, reward):
    log = read_log(street(400).assign(**columns))
    assert log.reward_name == reward and said(log, "was passed over") == (reward == "rsrp")


def test_a_remark_in_full_width_brackets_hides_no_role():
    log = read_log(street().rename(columns={"pci": "PCI（LTE pcell）", "rsrp": "RSRP（dBm）（LTE pcell）"}))
    assert (log.station_names, log.reward_unit) == (("101",), "dBm")


def test_only_rewards_that_can_be_read_are_offered():
    others = {"throughput": 0.0, "Listed RSRP": "-99;-101", "sinr": np.arange(24.0)}
    assert said(read_log(street().assign(**others)), "picks another, such as 'sinr'.")


def test_an_id_that_is_seldom_reported_loses_to_a_frequent_one():
    drive = every_other_id(80).rename(columns={"pci": "Serving Cell Identity"})
    parts = {"Cell Identity (eNB Part)": 4001, "Cell Identity (Cell Part)": [1, 2]}
    rare = drive.loc[[0, 40], ["time", "lat", "lon"]].assign(**parts)
    log = read_log(pd.concat([rare, drive]).sort_values("time", kind="stable"))
    assert names(log) == [str(610 + row // 12) for row in range(80)]


def test_two_measures_of_one_gsm_cell_are_not_two_stations():
    levels = {"All-RxLev Sub (dBm)": street().rsrp, "All-RxLev Full (dBm)": street().rsrp - 1}
    assert read_log(street().drop(columns="rsrp").assign(**levels)).reward_name == "All-RxLev Sub (dBm)"


def test_later_files_keep_to_the_reward_that_was_fitted():
    idle = read_log(street().assign(throughput=0.0))
    assert read_log(street().assign(throughput=np.arange(24)), frame=idle.frame).reward_name == "rsrp"


def on_two_technologies(**marks):
    dead = np.arange(24) >= 16
    own = {"NR PCI": 300, "NR RSRP": street().rsrp, "NR state": "ok", "state": "ok", "LTE PCI": 41}
    drive = street().drop(columns=["pci", "rsrp"]).assign(**own, **{"LTE RSRP": -67.0}).astype(object)
    marks = {"NR PCI": None, "NR RSRP": None} | {name.replace("_", " "): own for name, own in marks.items()}
    return drive.assign(**{name: drive[name].mask(dead, mark) for name, mark in marks.items()})


@pytest.mark.parametrize(
    ("marks", "outages"),
    [
        ({}, 0),
        ({"NR_RSRP": -140}, 0),
        ({"NR_state": "NO SERVICE"}, 0),
        ({"state": "NO SERVICE"}, 8),
        ({"LTE_RSRP": None}, 8),
        ({"LTE_RSRP": 2147483647, "LTE_PCI": None}, 8),
    ],
)
def test_the_loss_of_5g_is_no_outage_while_lte_serves(marks, outages):
    log = read_log(on_two_technologies(**marks), columns={"rate": "NR RSRP"})
    assert log.describe()["outages"]["rows"] == outages and log.station_names == ("300",)
    assert said(log, "another technology served") == (not outages)


@pytest.mark.parametrize("repairs", [{}, {"held-fixes": False}])
@pytest.mark.parametrize(
    ("period_s", "offsets_s"), [(1, (0.05, 0.051, 0.052, 0.34, 0.341, 0.342)), (5, (0, 0.01, 0.02))]
)
def test_rows_in_bursts_take_their_speed_from_distinct_fixes(period_s, offsets_s, repairs):
    fix = period_s * np.arange(6).repeat(len(offsets_s))
    cells = np.tile(np.arange(len(offsets_s)), 6)
    scan = pd.DataFrame(
        {"time": fix + np.tile(offsets_s, 6), **on_earth(10j * fix), "pci": cells, "rsrp": -90}
    )
    log = read_log(scan, options=ReadOptions(repairs=repairs))
    assert log.velocity_m_s[:, 1] == pytest.approx(10, abs=1e-3)
    assert np.median(read_log(scan, frame=as_of_0_3(log)).velocity_m_s[:, 1]) == 0


def test_a_nemo_export_needs_no_options(public_data):
    log = read_log(public_data / "logs/nemo/flight-60m.csv")
    assert (len(log.rewards), len(log.station_names), log.reward_name) == (2779, 10, "RSRP (LTE pcell)")
    assert log.outages is None and not log.warning


def test_a_drive_that_never_saw_5g_names_its_cells_as_the_others_do():
    both = export(PHONE_RATE)
    for lte in (both.assign(**{NR_PCI: None}), both.drop(columns=NR_PCI)):
        log = read_log([lte, both])
        assert log.station_names == ("41/LTE", "610/NR", "611/NR")
        assert set(names(read_log(lte, frame=log.frame))) == {"41/LTE"}


def test_rates_of_several_stations_at_once_lend_no_ids():
    ids = ["a", "b", None] * 8
    assert read_log(pd.DataFrame({"time": np.arange(24) // 3, "station": ids, "rate": 5})).rows_dropped == 8
