"""The names, placeholders and clocks of common logging tools."""

import numpy as np
import pandas as pd
import pytest

from mmkernel.errors import InputError
from mmkernel.logs import read_log
from tests.logs.drives import said, table

VALUES = {"time": [7.0, 8.0], "lat": [47.0, 47.0001], "lon": 11.0, "station": [31, 32], "rate": [-81, -88]}
HEADERS = {
    "Network Survey": "deviceTime|latitude|longitude|nci|ssRsrp",
    "WiGLE": "FirstSeen|CurrentLatitude|CurrentLongitude|MAC|RSSI",
    "in capitals": "DEVICETIME|CURRENTLATITUDE|CURRENTLONGITUDE|MCID|LTERSRP",
    "XCAL": "TIME_STAMP|Lat|Lon|LTE KPI PCell Serving PCI|LTE KPI PCell Serving RSRP[dBm]",
    "TEMS": "Time|All-Latitude|All-Longitude|Serving Cell Identity|Serving Cell RSRP (dBm)",
    "Nemo": "Time|Lat.|Lon.|Physical layer identity (LTE detected)|RSRP (LTE detected)",
    "5G Tracker": "timestamp|latitude|longitude|mCid|nr_ssRsrp",
    "OpenCelliD": "measured_at|lat|lon|cellid|signal",
    "nested JSON": "test.location.time|test.location.lat|test.location.lon|test.cell_id|test.cell.rsrp",
}
DECOYS = {
    **{"Neighbor Cell RSRP (dBm): N1": -99, "N1_PCI": 400, "NRxRSRP": -99, "site_lat": 1.0, "site_lon": 2.0},
    **{
        "response_time": [30, 20],
        "error_rate": 0.1,
        "packet_count": 9,
        "direction": "uplink",
        "wind_speed": 3,
    },
}


@pytest.mark.parametrize("tool", HEADERS)
def test_each_tools_columns_are_found_among_others(tool):
    named = dict(zip(VALUES, HEADERS[tool].split("|"), strict=True))
    log = read_log(pd.DataFrame(DECOYS | {named[role]: values for role, values in VALUES.items()}))
    assert log.mapping == {role: (name,) for role, name in named.items()}
    assert log.contexts.tolist() == read_log(pd.DataFrame(VALUES)).contexts.tolist()


def test_names_are_offered_whole_and_the_likely_first():
    prefix = "results.of.the.first.test.environment.at_start."
    columns = {f"{prefix}field_{letter * 2}": ["x"] for letter in "abcdefghijklmnopqrstuvwxyzäöüéèêàá"}
    with pytest.raises(InputError, match=rf"from '{prefix}rsrp_raw_offset', .* and 5 more"):
        read_log(pd.DataFrame(columns | {f"{prefix}rsrp_raw_offset": [-70]}))


def test_a_log_with_no_factor_says_so_plainly():
    assert said(read_log(table(station=["a", "b"])), "only means can be learned")


@pytest.mark.parametrize(
    ("name", "values", "marks"),
    [
        ("rsrp", [-70, -85, -101], [2**31 - 1, -(2**31), 32767, -999, 99, 0]),
        ("sinr", [-1, 0, 21], [2**31 - 1, 9999, -32768]),
        ("throughput", [0, 999, 65535, 80000], [2**32 - 1, -1, -9999]),
    ],
)
def test_placeholders_are_dropped_and_counted_but_like_values_are_kept(name, values, marks):
    log = read_log(pd.DataFrame({name: values + marks}))
    assert (log.rewards.tolist(), log.rows_dropped) == (values, len(marks))
    assert "placeholder" in next(iter(log.dropped))


def test_a_column_of_placeholders_alone_is_not_the_reward():
    assert read_log(pd.DataFrame({"rsrp": 2**31 - 1, "ssRsrp": ["-90 dBm", "-91 dBm"]})).rewards.tolist() == [
        -90,
        -91,
    ]


@pytest.mark.parametrize(
    "written",
    [
        "2023-07-04 07:30:15.5 CDT",
        "2023-07-04 14:30:15.500 CEST",
        "2023-07-04 21:30:15,5 JST",
        "2023-07-04T14:30:15.5+02:00[Europe/Rome]",
        "2023-07-04 14:30:15.5 +0200 CEST",
        "2023-07-04 18:00:15.5 GMT+05:30",
        "2023-07-04 14:30:15.5 UTC+2",
        "Tue Jul 04 2023 14:30:15.5 GMT+0200 (Central European Summer Time)",
        "Jul 4, 2023 5:30:15.5 AM PDT",
        "Jul 4, 2023, 12:30:15.5\u202fPM",
        "4 Jul 2023 12:30:15.5 p.m.",
        "20230704123015500",
        "20230704_123015.5",
        "2023-07-04-12-30-15-500",
        "2023_07_04_12_30_15_500",
        "2023年7月4日 12:30:15.5",
        "+1.6884738155e+18ns",
    ],
)
def test_clocks_as_people_write_them(written):
    assert read_log(table(time=[written])).time == pytest.approx([1688473815.5], abs=1e-3)


def test_clocks_with_a_part_missing():
    assert read_log(table(time=["Tue Jul 04 07:30:15 CDT 2023"])).time.tolist() == [1688473815]
    assert np.diff(read_log(table(time=["59:58.5", "59:59.5", "00:00.5"])).time).tolist() == [1, 1]
    nmea = [*range(105950, 105960), *range(110000, 110010)]
    assert np.diff(read_log(table(utc=nmea)).time).tolist() == [1] * 19
    assert read_log(table(time=range(100, 260))).time.tolist() == list(range(100, 260))
    assert said(read_log(table(time=["2023-07-04 12:30:15 XYZT"])), "'XYZT'")


def test_jumps_of_the_clock():
    true = 1.7e9 + np.arange(20)
    late = np.arange(20) >= 15
    log = read_log(table(time=true - late * 1024 * 604800))
    assert log.time.tolist() == true.tolist()
    assert said(log, "week rollover")
    assert said(read_log(table(time=true - late * 3600)), "jumps back by 3,599 s at line 16")
    assert said(read_log(table(time=true - ~late * 1.7e9)), "jumps forward")
    for calm in (table(time=np.tile(true, 2), station=np.repeat([1, 2], 20)), table(time=true[::-1])):
        assert not said(read_log(calm), "jumps")


def test_a_blank_extra_field_is_skipped_only_where_it_cannot_be_a_value(tmp_path):
    path = tmp_path / "trace.txt"
    path.write_text("way\ttime\tcellId\tnote\tSINR(dB)\n" + "UL\t1\t1\t0\t4\nDL\t2\t1\t0\t \t20\n" * 2)
    assert read_log(path).rewards.tolist() == [4, 20, 4, 20]
    path.write_text("distance,note,rate\n" + "1,,4\n2,,20,5\n" * 2)
    assert read_log(path).dropped == {"more values than column names": (3, 5)}
