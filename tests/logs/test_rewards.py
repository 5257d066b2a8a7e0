"""Which column is the reward, and in which unit."""

import numpy as np
import pandas as pd
import pytest

from mmkernel.errors import InputError
from mmkernel.logs import Frame, ReadOptions, read_log
from tests.logs.drives import said, street

DBM = np.array([-81.0, -95.0, -70.0, -88.0])


def in_unit(unit):
    return ReadOptions(units={"rate": unit})


def as_of_0_2(log):
    stored = log.frame.to_dict() | {"version": 2, "units": {}}
    del stored["raw_rewards"]
    return Frame.from_dict(stored)


@pytest.mark.parametrize(
    "header",
    [
        "PCell_RSRP_max|SCell_RSRP_max|PCell_RSRQ_max",
        "PCell_RSRP_max|PCell_RSRP_1|PCell_RSRP_2",
        "RSRP/antenna port - 1|RSRP/antenna port - 2|PUSCH TX power",
        "rssi_filtered|rssi_std|tx_power_dbm",
        "dl_brate|ul_brate|dl_bler",
        "MAC throughput DL total|MAC throughput UL total",
        "Pegel (dBm)|noise (dBm)",
    ],
)
def test_words_around_a_name_do_not_hide_it(header):
    wanted, *others = header.split("|")
    log = read_log(pd.DataFrame({**dict.fromkeys(others[::-1], -60.0), wanted: DBM, "pci": 5}))
    assert log.reward_name == wanted and log.station_names == ("5",)


def test_names_that_may_each_be_a_station_are_left_to_the_user():
    with pytest.raises(InputError, match="--wide"):
        read_log(pd.DataFrame({"rssi_north": DBM, "rssi_south": DBM}))


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("rsrp", "dBm"),
        ("SINR", "dB"),
        ("throughput_kbps", "kbit/s"),
        ("Download (MB/s)", "MB/s"),
        ("bits_per_second", "bit/s"),
        ("sinr_linear", ""),
        ("rate", ""),
    ],
)
def test_the_unit_comes_from_the_name_or_the_values(name, unit):
    assert read_log(pd.DataFrame({name: DBM if unit == "dBm" else -DBM / 7})).reward_unit == unit


@pytest.mark.parametrize(("name", "shift"), [("Rx power (W)", 30), ("rx_power_mw", 0), ("power [µW]", -30)])
def test_linear_powers_become_dbm(name, shift):
    drive = pd.DataFrame({name: 10 ** ((DBM - shift) / 10)})
    log = read_log(drive)
    assert log.rewards == pytest.approx(DBM) and log.reward_unit == "dBm"
    assert read_log(drive, frame=Frame.from_dict(log.frame.to_dict())).rewards == pytest.approx(DBM)
    for kept in (read_log(drive, options=in_unit("linear")), read_log(drive, frame=as_of_0_2(log))):
        assert kept.rewards.tolist() == drive[name].tolist() and kept.reward_unit != "dBm"


def test_a_power_with_no_unit_is_pointed_out_and_the_answer_is_remembered(tmp_path):
    drive = pd.DataFrame({"power": 10 ** (DBM / 10)})
    assert said(read_log(drive), "--unit rate=mW")
    frame = read_log(drive, options=in_unit("mW")).frame
    assert read_log(drive, frame=frame).rewards == pytest.approx(DBM)
    (tmp_path / "log.csv").write_text("distance,power\nm,mW\n1,1e-9\n")
    assert read_log(tmp_path / "log.csv").rewards == pytest.approx([-90])
    with pytest.raises(InputError, match="unknown rate unit 'horsepower'"):
        read_log(drive, options=in_unit("horsepower"))


def test_a_counter_gives_its_rise_in_each_second():
    rates, time = np.random.default_rng(0).integers(1, 99, 30) * 1e3, np.cumsum([1, 2] * 15)
    counter = np.cumsum(rates * np.diff(time, prepend=0))
    counter[20:] -= counter[20]
    drive = pd.DataFrame({"time": time, "pci": np.arange(30) // 7, "rx_bytes": counter})
    log = read_log(drive)
    assert (log.rewards.tolist(), log.reward_unit) == (np.delete(rates, [0, 20]).tolist(), "bytes/s")
    assert [*log.dropped.values()] == [(1, 21)] and log.outages is None
    assert read_log(drive[:3], frame=log.frame).rewards.tolist() == rates[1:3].tolist()
    assert read_log(drive, frame=as_of_0_2(log)).rewards.tolist() == counter.tolist()
    assert read_log(drive.assign(rx_bytes=rates)).rewards.tolist() == rates.tolist()


def test_each_link_may_have_its_own_counter_and_other_names_get_a_notice():
    time = np.arange(40) // 2
    links = pd.DataFrame({"time": time, "ap": ["a", "b"] * 20, "rx_bytes": time * np.tile([5, 70], 20)})
    assert read_log(links).rewards.tolist() == [5, 70] * 19
    rising = pd.DataFrame({"rate": np.arange(30) ** 2})
    assert said(read_log(rising), "--unit rate=counter")
    assert read_log(rising, options=in_unit("counter")).rewards.tolist() == list(range(1, 59, 2))


def test_asu_among_dbm_is_converted_where_its_scale_is_known():
    level = [-90, -95, -85, 50, 12, 99]
    log = read_log(pd.DataFrame({"level": level, "tech": ["LTE"] * 4 + ["GSM", "LTE"]}))
    assert log.rewards.tolist() == [-90, -95, -85, -90, -89] and said(log, "ASU")
    unknown = read_log(street(12).drop(columns="rsrp").assign(level=[-90, -95, -85, 50, 51, 49] * 2))
    assert unknown.rewards.max() == -85 and unknown.outages is None and "ASU" in next(iter(unknown.dropped))


def test_a_column_of_asu():
    drive = pd.DataFrame({"rsrp": DBM + 140})
    assert said(read_log(drive), "--unit rate=asu")
    assert read_log(drive, options=in_unit("asu")).rewards.tolist() == DBM.tolist()
    assert read_log(pd.DataFrame({"signal_asu": DBM + 140, "rat": "NR"})).rewards.tolist() == DBM.tolist()


@pytest.mark.parametrize(
    "ways",
    [("downlink", "uplink"), ("DL", "UL"), ("http_download", "http_upload"), ("down", "up"), ("rx", "tx")],
)
def test_the_uplink_is_left_out_unless_it_is_asked_for(ways):
    drive = pd.DataFrame({"test": ways * 2, "throughput": [240, 18, 200, 20]})
    assert read_log(drive).rewards.tolist() == [240, 200]
    assert read_log(drive, where=f"test == {ways[1]}").rewards.tolist() == [18, 20]
    assert len(read_log(drive, where=f"test in {ways}").rewards) == 4
    assert len(read_log(drive.assign(throughput=None, rsrp=DBM)).rewards) == 4


def test_a_flag_may_mark_the_uplink():
    drive = pd.DataFrame({"is_uplink": [False, True] * 2, "throughput": [240, 18, 200, 20]})
    assert read_log(drive).rewards.tolist() == [240, 200]


def test_rates_with_a_unit_in_each_cell():
    log = read_log(pd.DataFrame({"bitrate": ["94.5 Mbits/sec", "870 kbps", "1,2 Gbit/s", "3 Mbps", "-"]}))
    assert log.rewards == pytest.approx([94.5, 0.87, 1200, 3]) and log.reward_unit == "Mbit/s"


def test_up_and_down_a_road_are_both_kept():
    assert len(read_log(pd.DataFrame({"way": ["up", "down"] * 2, "rate": [240, 230, 200, 210]})).rewards) == 4
