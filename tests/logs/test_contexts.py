"""Columns, units, positions and frames."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from mmkernel.context import ANGLE, DISTANCE, DOPPLER
from mmkernel.errors import InputError
from mmkernel.logs import Frame, ReadOptions, read_log, read_query, read_stations
from tests.logs.drives import HZ_PER_M_S, said, table

EQUATOR_M_PER_DEGREE = 6378137 * math.pi / 180
SITES = pd.DataFrame({"name": ["a", "b"], "lat": 0.0, "lon": [10.0, 10.01]})


def drive():
    """Eastwards along the equator, from station a to station b."""
    return table(time=range(4), station=list("aabb"), lat=0.0, lon=10.001 + 1e-4 * np.arange(4))


def test_common_names_and_their_units_are_recognised():
    columns = {"eNodeB ID": 7, "CELLID": [10, 2], "Distance (km)": 0.25, "AoA_deg": 3, "numUsers": 4}
    log = read_log(pd.DataFrame({**columns, "SINR": 1, "Throughput [Mbit/s]": [5, 6], "doppler_kHz": 2}))
    assert log.station_names == ("7/2", "7/10")
    assert log.contexts[0] == pytest.approx([1, math.radians(3), 250, 2000, 4])
    assert log.reward_name == "Throughput [Mbit/s]"
    assert said(log, "'SINR'")


def test_named_columns_win_and_can_switch_a_factor_off():
    frame = table(A=[1.0, 2.0], B="x", mos=[3, 4], distance=5, count=2)
    log = read_log(frame, columns={"rate": "MOS", "station": "a+b", "count": None})
    assert (log.station_names, log.rewards.tolist(), log.factors) == (("1/x", "2/x"), [3, 4], {"distance"})
    assert said(log, "no count")
    for columns, cause in (
        ({"rate": "nope"}, "no column 'nope'"),
        ({"colour": "A"}, "unknown column role"),
        ({"rate": "A+B"}, "too many"),
        ({"lat": "A"}, "needs its partner"),
    ):
        with pytest.raises(InputError, match=cause):
            read_log(frame, columns=columns)


def test_degrees_are_never_taken_for_radians():
    assert read_log(table(angle=[3.0, 180.0])).contexts[1, ANGLE] == pytest.approx(math.pi)
    assert read_log(table(angle=[3.0, 0.5])).contexts[1, ANGLE] == 0.5
    for unclear in (table(angle=[1, 5]), table(azimuth=[0.5, 2.5]), table(angle=[0.5] * 200 + [90])):
        with pytest.raises(InputError, match="--unit angle=deg"):
            read_log(unclear)
    compass = read_log(table(azimuth=[0, 5]), options=ReadOptions(units={"angle": "deg"}))
    assert np.degrees(compass.contexts[:, ANGLE]) == pytest.approx([90, 85])


def test_a_query_inherits_the_logs_degrees():
    log = read_log(table(angle=[3.5, 180.0]))
    assert read_query(table(angle=[3.5]), log.frame).contexts[0, ANGLE] == log.contexts[0, ANGLE]


def test_a_query_in_degrees_does_not_inherit_radians():
    log = read_log(table(angle=[3.0, 0.5]))
    assert read_query(table(angle=[90]), log.frame).contexts[0, ANGLE] == pytest.approx(math.pi / 2)


def test_each_file_keeps_the_unit_of_its_own_angles():
    log = read_log([table(angle=[3.0, 0.5]), table(angle=[90.0, 180.0])])
    assert log.contexts[:, ANGLE] == pytest.approx([3, 0.5, math.pi / 2, math.pi])


def test_named_columns_are_stored_with_the_frame():
    frame = table(mos=[3, 4], mast=["a", "b"])
    stored = read_log(frame, columns={"rate": "mos", "station": "mast"}).frame.to_dict()
    log = read_log(frame, frame=Frame.from_dict(stored))
    assert log.rewards.tolist() == [3, 4]
    assert read_query(frame[["mast"]][1:], log.frame).contexts[0, 0] == 1


def test_offsets_with_speed_and_heading():
    frame = table(x=[0, 3], y=[10, -4], speed_kmh=36, heading=[180, 90])
    log = read_log(frame, carrier_hz=14e9)
    assert log.contexts[:, ANGLE] == pytest.approx([math.pi / 2, math.atan2(-4, 3)])
    assert log.contexts[:, DISTANCE] == pytest.approx([10, 5])
    assert log.contexts[:, DOPPLER] == pytest.approx(np.array([10, -6]) * HZ_PER_M_S / 2)
    assert said(log, "14 GHz")
    assert said(log, "one station")


def test_fixes_with_a_stations_file_give_doppler_across_a_handover():
    log = read_log(drive(), stations=SITES)
    assert log.contexts[:, DISTANCE] == pytest.approx(
        np.array([10, 11, 88, 87]) * 1e-4 * EQUATOR_M_PER_DEGREE
    )
    assert np.cos(log.contexts[:, ANGLE]) == pytest.approx([1, 1, -1, -1])
    shift = 1e-4 * EQUATOR_M_PER_DEGREE * HZ_PER_M_S
    assert log.contexts[:, DOPPLER] == pytest.approx([0, -shift, shift, shift])


def test_doppler_follows_each_vehicle_in_time_order_and_not_over_gaps():
    frame = table(time=[1, 0, 0, 1, 500], vehicle=list("uuvvv"), x=[12, 10, 900, 895, 5], y=0)
    assert read_log(frame).contexts[:, DOPPLER] / HZ_PER_M_S == pytest.approx([-2, 0, 0, 5, 0])
    mixed = read_log(frame.drop(columns="vehicle"))
    assert "doppler" not in mixed.factors
    assert said(mixed, "--column vehicle")


def test_map_coordinates_are_not_taken_for_offsets():
    frame = table(station="a", easting=[385000, 385010, 385020], northing=6672000)
    assert read_log(frame).contexts[:, DISTANCE].tolist() == [10, 0, 10]
    sites = pd.DataFrame({"id": ["a"], "x": 385000, "y": 6672000})
    assert read_log(frame, stations=sites).contexts[:, DISTANCE].tolist() == [0, 10, 20]
    with pytest.raises(InputError, match="positions are lat, lon"):
        read_log(frame, stations=SITES)


def test_rows_of_unplaced_stations_are_dropped():
    assert read_log(drive(), stations=SITES[:1]).dropped == {"no position for station 'b'": (3, 4)}


def test_bad_station_files_are_refused():
    for frame, cause in (
        (SITES.drop(columns="lon"), "needs the columns"),
        (SITES.assign(lat=[0, 91]), "line 2: 'lat' is out of range"),
        (SITES.assign(name="a"), "line 2: a second position for 'a'"),
    ):
        with pytest.raises(InputError, match=cause):
            read_stations(frame)


def test_reference_points_ignore_rewards_and_survive_storage():
    log = read_log(drive())
    assert said(log, "reference point")
    assert read_log(drive().assign(rate=[9, 1, 5, 2])).frame == log.frame
    frame = Frame.from_dict(json.loads(json.dumps(log.frame.to_dict())))
    assert frame == log.frame
    later = read_log(drive()[3:], frame=frame)
    assert later.contexts[0, :DOPPLER] == pytest.approx(log.contexts[3, :DOPPLER])
    with pytest.raises(InputError, match="estimated reference points"):
        read_log(drive(), frame=frame, stations=SITES)
    with pytest.raises(InputError, match="damaged"):
        Frame.from_dict(frame.to_dict() | {"points": {"a": [1]}})


def test_a_query_keeps_its_text_and_the_logs_numbering(tmp_path):
    log = read_log(table(station=["b", "c"], distance=1.0, doppler=2.0))
    (tmp_path / "query.csv").write_text("station,distance,mean\nc,007.50,x\nc,-,y\na,2,z\n")
    query = read_query(tmp_path / "query.csv", log.frame, columns={"rate": "rss"})
    assert query.contexts.tolist() == [[1, 0, 7.5, 0, 0], [2, 0, 2, 0, 0]]
    assert said(query, "at rest")
    assert said(query, "not in the log")
    result = query.with_columns(mean=[1.0, 2.0]).to_csv(index=False).splitlines()
    assert result == ["station,distance,query_mean,mean", "c,007.50,x,1.0", "c,-,y,", "a,2,z,2.0"]
    for frame, cause in ((table(station=["b"]), "no distance"), (table(distance=[1]), "which of 2 stations")):
        with pytest.raises(InputError, match=cause):
            read_query(frame, log.frame)


def test_stuck_and_implausible_rewards_are_pointed_out():
    healthy = np.random.default_rng(0).normal(-90, 8, 500).round()
    assert not said(read_log(table(rate=healthy)), "'rate'")
    log = read_log(table(rate=[*healthy, *[-24] * 200, -340]))
    assert said(log, "stuck at -24 on 200 of 701")
    assert said(log, "implausible values, -340, on 1 of 701 rows (line 701)")


@pytest.mark.parametrize(
    ("file", "rows", "stations", "reward"),
    [
        ("feup/contexts.csv", 4608, 4, "rate"),
        ("feup/final-exp-log.csv", 14996, 4, "nBytesReceived"),
        ("powder/drive.csv", 4395, 5, "rss_db"),
        ("5gophers/distance.csv", 2429, 1, "throughput_mbps"),
        ("gnettrack/Orange_log.txt", 2625, 126, "Level"),
    ],
)
def test_public_logs_read_as_they_stand(public_data, file, rows, stations, reward):
    log = read_log(public_data / "logs" / file)
    assert (len(log.rewards), len(log.station_names), log.reward_name) == (rows, stations, reward)
    assert said(log, "implausible") == file.startswith("gnettrack")
