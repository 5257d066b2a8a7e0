"""A guess can be stated or switched off, one odd value decides nothing, and a refusal names its cause."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import mmkernel
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings
from mmkernel.logs import ReadOptions, read_log, read_query
from tests.logs.drives import assert_same, names, said, street, table

ROW = np.arange(40)
STATED = {"time": "time", "station": "pci", "rate": "rsrp", "lat": "lat", "lon": "lon"}


def changed(drive, column, rows, value):
    return drive.assign(**{column: drive[column].astype(object).mask(np.isin(ROW, rows), value)})


DRIVE = street(40)
FAULTY = {
    "placeholders": changed(DRIVE, "rsrp", [5, 9], 2147483647),
    "asu": changed(DRIVE, "rsrp", [5, 9], 50),
    "uplink": DRIVE.drop(columns="rsrp").assign(rate=np.tile([200, 20], 20), test=["DL", "UL"] * 20),
    "outages": changed(DRIVE.assign(state="ok"), "state", range(20, 27), "NO SERVICE"),
    "stray-fixes": changed(DRIVE, "lat", [5], 48.5),
    "held-fixes": DRIVE.assign(lon=DRIVE.lon[ROW - ROW % 4].to_numpy(), lat=47.0),
    "week-rollover": DRIVE.assign(time=1.7e9 + ROW - (ROW >= 30) * 1024 * 604800),
    "totals": changed(DRIVE, "pci", [39], "Total"),
}


@pytest.mark.parametrize("repair", FAULTY)
def test_a_repair_says_what_it_did_and_has_a_switch(repair, tmp_path):
    FAULTY[repair].to_csv(path := tmp_path / "log.csv", index=False)
    log = read_log(path)
    assert log.arguments["options"].repairs == {repair: True}
    (notice,) = (text for text in log.notices if re.search(f"(--no-repair {repair}|service=) switches", text))
    assert re.search(r"\d+ (rows?|of|were|earlier)", notice)
    units = {"rate": log.reward_unit} if log.reward_unit else {}
    raw = read_log(path, guess=False, columns=log.mapping, options=ReadOptions(units=units))
    assert len(raw.rewards) == 40 and raw.outages is None
    assert raw.rewards.tolist() == FAULTY[repair][log.reward_name].tolist()
    assert raw.position[:, 0].tolist() == pytest.approx(FAULTY[repair].lon.tolist(), abs=1e-12)
    off = read_log(path, options=ReadOptions(repairs={repair: False}))
    assert_same(off, raw)
    assert_same(read_log(path, frame=off.frame.to_dict()), raw)


def test_with_no_guessing_only_what_is_stated_is_read():
    drive = DRIVE.assign(time=1.7e12 + 1000 * ROW, speed=43.2, heading=90, rx_power_mw=2.0)
    bare = read_log(drive, guess=False, columns={"rate": "rx_power_mw"})
    assert (bare.mapping, bare.station_names, set(bare.rewards)) == ({"rate": ("rx_power_mw",)}, ("0",), {2})
    assert np.ptp(read_log(drive, guess=False, columns=STATED).time) == 39_000
    with pytest.raises(InputError, match="--unit heading=deg"):
        read_log(drive, guess=False, columns=STATED | {"speed": "speed", "heading": "heading"})
    with pytest.raises(InputError, match="nothing is guessed; pass --date-order dmy"):
        read_log(DRIVE.assign(time="01/02/2024 10:00"), guess=False, columns=STATED)


def test_a_fit_that_guessed_nothing_reads_its_log_again_from_its_frame(tmp_path):
    drive = FAULTY["held-fixes"].assign(users=ROW % 3)
    log = read_log(drive, guess=False, columns=STATED)
    params = mmkernel.fit(log, kernel_only=True, settings=FitSettings(max_epochs=1)).params
    params.save(tmp_path / "params.json")
    for own in (params, mmkernel.load_params(tmp_path / "params.json")):
        assert_same(read_log(drive, frame=own.frame), log)
        places = drive[:3].rename(columns={"lat": "Latitude", "lon": "Longitude"})
        assert read_query(places, own.frame).contexts.tolist() == log.contexts[:3].tolist()
    with pytest.raises(InputError, match=r"params\.frame, got a Params"):
        read_log(drive, frame=params)


def test_the_public_logs_make_the_round_trip(public_data):
    for file in ("dortmund/highway.csv", "duke/pixel.csv", "purdue/mmwave.csv"):
        assert not read_log(public_data / "logs" / file).warning
    for file in ("scenario1.csv.gz", "scenario5.csv.gz"):
        assert len(read_log(public_data / "logs/deepsense" / file, wide="beam*").station_names) == 64


def test_a_loss_counts_only_rows_with_a_reward_that_no_condition_left_out():
    assert not read_log(changed(DRIVE, "pci", range(8), -1)).warning
    log = read_log(changed(changed(DRIVE, "pci", range(8), -1), "time", [20], "late"))
    assert log.warning == log.notices[0] and log.warning.startswith("9 of the 40 rows with a reward (22%)")
    assert log.warning.endswith("8 of them for this reason: no station id.")
    assert not read_log(DRIVE, where="rsrp > -85").warning
    for mark in (None, 2147483647):
        assert not read_log(changed(DRIVE, "rsrp", range(0, 40, 2), mark)).warning


def beams(**columns):
    scan = DRIVE.loc[ROW // 4].assign(pci=ROW // 2 % 2, rsrp=-80.0 - 30 * (ROW % 2) - ROW / 10)
    return scan.assign(RSRQ=-10 - ROW % 2, sequence=ROW, **columns)


@pytest.mark.parametrize("timed", [True, False])
def test_merged_transmitters_are_pointed_out_with_an_option_that_parts_them(timed):
    scan = beams(SSBIdx=ROW % 2) if timed else beams(SSBIdx=ROW % 2).drop(columns="time")
    (notice,) = (text for text in read_log(scan).notices if "differ by over 10 dB" in text)
    station = shlex.split(notice.partition("--column ")[2])[0].removeprefix("station=")
    parted = read_log(scan, columns={"station": station})
    assert "On 40 rows" in notice and len(parted.station_names) == 4 and not said(parted, "differ by")


def test_repeated_readings_get_no_false_hint():
    assert said(read_log(beams()), "no column tells them apart")
    assert not said(read_log(beams(SSBIdx=ROW % 2).assign(rsrp=-80.0 - ROW % 2)), "differ by")


UNPLACED = DRIVE.drop(columns=["lat", "lon"])


@pytest.mark.parametrize(
    ("drive", "column", "odd"),
    [
        (DRIVE.rename(columns={"pci": "cid"}).assign(cid=21, rat=["lte", "nr"] * 20), "cid", 1300),
        (DRIVE.assign(earfcn=1300), "earfcn", 6300),
        (DRIVE.assign(sector=1, site="urban"), "site", "oops"),
        (DRIVE.assign(time=[*range(105940, 105960), *range(110000, 110020)]), "time", 7),
        (DRIVE.assign(time=(36000 + ROW) / 86400), "time", 9999999),
        (DRIVE.assign(time=1.7e9 + ROW), "time", 20240131100000),
        (DRIVE.assign(time=1.7e9 + ROW), "time", "12:30:05"),
        (DRIVE.assign(time=[f"10:{second:02}.5" for second in ROW]), "time", "oops"),
        (DRIVE.rename(columns={"time": "when"}), "when", "oops"),
        (changed(DRIVE, "rsrp", [8, 17, 26], 0), "rsrp", -3.5),
        (
            UNPLACED.assign(location=DRIVE.lat.astype(str) + ", " + DRIVE.lon.astype(str)),
            "location",
            "none yet",
        ),
    ],
)
def test_one_odd_value_changes_only_its_own_row(drive, column, odd):
    def rest(log):
        kept = log.lines > 1
        columns = np.array(names(log)), log.rewards, log.time.round(3), log.position.round(5)
        return [log.mapping, *(own[kept].tolist() for own in columns)]

    drive = drive.astype(str)
    assert rest(read_log(changed(drive, column, [0], str(odd)))) == rest(read_log(drive))


@pytest.mark.parametrize("spelled", [6, 30])
@pytest.mark.parametrize("start", ["09:59:54.25", "23:59:50.25"])
def test_a_column_may_spell_its_times_in_two_ways(spelled, start):
    moments = pd.Timestamp(f"2024-05-02 {start}") + pd.to_timedelta(ROW, "s")
    days = (moments - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    for text, numbers in ((moments.strftime("%H:%M:%S.%f"), days % 1), (moments.astype(str), days)):
        log = read_log(DRIVE.assign(time=np.where(spelled > ROW, text, numbers.astype(str))))
        assert log.time - log.time[0] == pytest.approx(ROW, abs=2e-3)


def test_clocks_with_no_leading_zeros_or_before_zero():
    for form in ("2024-5-2 {}:{}:{}", "{}:{}:{}.5", "2/13/2024 {}:{}:{} AM"):
        clocks = [
            form.format(*parts) for parts in ((9, 59, 59), (10, 0, 0), (10, 0, 5), (10, 9, 55), (10, 10, 0))
        ]
        assert np.diff(read_log(table(time=clocks)).time).tolist() == [1, 5, 590, 5]
    assert read_log(table(time=["-500 ms", "250 ms"])).time.tolist() == [-0.5, 0.25]


@pytest.mark.parametrize(
    "settings",
    [
        {"settings": {"data_rate": {"lora": {"bandwidth": 125000}}}},
        {"data_rate": "SF7BW125"},
        {"data_rate": 5},
    ],
)
def test_how_a_radio_was_set_hides_no_gateways(settings, tmp_path):
    gateways = [{"gateway_id": "hill", "rssi": -97}, {"gateway_id": "mill", "rssi": -110}]
    line = json.dumps({"uplink_message": {"rx_metadata": gateways, **settings}})
    (tmp_path / "log.jsonl").write_text(f"{line}\n{line}\n")
    log = read_log(tmp_path / "log.jsonl")
    assert (names(log), log.rewards.tolist()) == (["hill", "mill"] * 2, [-97, -110] * 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("11:00:00,-74.1,-93,0.0\n11:00:01,-74.2,-88,0.0\n", "--column rate=3,"),
        ("11:00:00,55.2,17,0.0\n11:00:01,55.3,21,0.0\n", "--column rate=NUMBER,"),
        (
            "Attaching\n pci  rsrp  pl | mcs  snr  brate\n" + "  7  -82  82 |  14   18    15M\n" * 4,
            "console's.*CSV",
        ),
        ("pci,rsrp\n" + "7,\n" * 5 + ",-80\n" * 2, r"no usable row: no station id \(lines 7, 8\)"),
        ("lat,lon,rsrp\n4703.2,1101.5,-80\n", "--unit lat=nmea --unit lon=nmea$"),
        ("lat,lon,rsrp\n470300000,110100000,-80\n", "--unit lat=e7 --unit lon=e7$"),
    ],
)
def test_a_refusal_names_the_real_cause_and_a_remedy_that_fits(text, cause, tmp_path):
    (tmp_path / "log.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_log(tmp_path / "log.txt")
