"""Positions and times, however they are written and wherever the receiver erred."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

from mmkernel.context import DOPPLER
from mmkernel.errors import InputError
from mmkernel.logs import ReadOptions, read_log, read_query
from tests.logs.drives import HZ_PER_M_S, assert_alike, on_earth, said, street

PLACES = [{"lat": 48.3, "lon": 11.2}, {"lat": -33.87, "lon": -0.51}]


def spelled(form, degrees, letters):
    whole, minutes = divmod(abs(degrees) * 60, 60)
    parts = {"d": int(whole), "M": minutes, "m": int(minutes), "s": minutes % 1 * 60, "D": abs(degrees)}
    return form.format(**parts, h=letters[degrees < 0], sign="-" * (degrees < 0), w=2 + (letters == "EW"))


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "form",
    [
        "{D:.7f}{h}",
        "{h}{D:.7f}",
        "{D:.7f}° {h}",
        "{d}°{m:02d}'{s:06.3f}\"{h}",
        "{h} {d}° {m}′ {s:.3f}″",
        "{sign}{d}:{m:02d}:{s:06.3f}",
        "{d} {M:.5f} {h}",
        "{d}{h}{M:.5f}'",
        "{d}d{m}m{s:.3f}s {h}",
        "{d:0{w}d}{M:08.5f}{h}",
        "{d:0{w}d}{m:02d}{s:06.3f}{h}",
    ],
)
def test_degrees_in_any_notation(form, place, tmp_path):
    drive = street(**place)
    written = {
        axis: [spelled(form, one, own) for one in drive[axis].tolist()]
        for axis, own in (("lat", "NS"), ("lon", "EW"))
    }
    drive.assign(**written).to_csv(tmp_path / "log.csv", index=False)
    assert_alike(read_log(tmp_path / "log.csv"), read_log(drive), metres=0.05)


@pytest.mark.parametrize("form", ["{D:.7f}", "{d:0{w}d}{M:08.5f}"])
def test_hemispheres_in_columns_of_their_own(form):
    drive = street(**PLACES[1])
    lat, lon = (
        [spelled(form, one, own) for one in drive[axis].tolist()]
        for axis, own in (("lat", "NS"), ("lon", "EW"))
    )
    nmea = pd.DataFrame({"lat": lat, "N/S": "S", "lon": lon, "E/W": "W"}).join(drive[["time", "pci", "rsrp"]])
    assert_alike(read_log(nmea), read_log(drive), metres=0.05)
    assert_alike(read_log(nmea.astype({"lat": float, "lon": float})), read_log(drive), metres=0.05)


@pytest.mark.parametrize("word", ["No fix", "inf", "SEARCHING", "5 N"])
def test_a_word_among_degrees_drops_only_its_row(word):
    drive = street().astype({"lat": object, "lon": object})
    drive.loc[3, ["lat", "lon"]] = word
    assert_alike(read_log(drive), read_log(street().drop(3)))


def test_letters_reveal_a_swap_and_a_compass_column_is_no_hemisphere():
    with pytest.raises(InputError, match="--column lat=lon --column lon=lat"):
        read_log(street().assign(lat="11.2E", lon="48.3N"))
    drive = street()
    drive.insert(3, "going", "W")
    assert_alike(read_log(drive), read_log(street()))
    assert read_log(drive.assign(lat=["48°61'N"] + ["48°18'N"] * 23)).rows_dropped == 1


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("WKT", shapely.to_wkt),
        ("geom", lambda point: f"SRID=4326;POINT Z ({point.x} {point.y} 5)"),
        ("geom", lambda point: shapely.to_wkb(point, hex=True)),
        ("geometry", shapely.to_wkb),
        ("geometry", lambda point: point),
        (".geo", lambda point: json.dumps(shapely.geometry.mapping(point))),
        ("location", lambda point: f"({point.y}, {point.x})"),
        ("WKT", lambda point: shapely.MultiPoint([point]).wkt),
        ("geometry", lambda point: f"c({point.x}, {point.y})"),
        ("where", lambda point: f"{point.y:.7f}N, {point.x:.7f}E"),
        ("where", lambda point: f"47°00'00.0\"N 11°00'{3600 * (point.x - 11):.4f}\"E"),
        ("lon_lat", lambda point: f"{point.x} {point.y}"),
    ],
)
def test_points_in_one_column(name, write):
    drive = street()
    packed = drive.drop(columns=["lat", "lon"]).assign(
        **{name: list(map(write, shapely.points(drive.lon, drive.lat)))}
    )
    log = read_log(packed)
    assert_alike(log, read_log(drive), metres=0.1)
    query = read_query(packed, log.frame)
    assert list(query.cells) == list(packed) and query.contexts.tolist() == log.contexts.tolist()
    unplaced = read_log(drive.drop(columns=["lat", "lon"]))
    assert read_log(packed, frame=unplaced.frame).position is None


def test_points_in_metres_and_in_a_table_of_stations():
    drive = pd.DataFrame({"geom": ["POINT (385000 6672000)", "POINT EMPTY"], "cell": 1, "rate": 1.0})
    log = read_log(drive, stations=pd.DataFrame({"cell": [1], "site_wkt": "POINT (385030 6672040)"}))
    assert (log.contexts[:, 2].tolist(), log.rows_dropped) == ([50], 1)


def test_the_far_north_is_doubted_only_while_nothing_bears_it_out():
    drive = street(lat=78.2, lon=15.7)
    assert said(read_log(drive), "may be swapped")
    for motion in ({"speed": 43.2}, {"heading": 90}, {"speed": 12, "heading": 90}):
        assert not said(read_log(drive.assign(**motion)), "swapped")


@pytest.mark.parametrize(
    ("start", "digits"), [(10 / 24, 9), (10 / 24, 6), (1 - 10 / 86400, 9), (739_694.5, 9)]
)
def test_time_as_fractions_of_a_day(start, digits):
    days = start + np.arange(24) / 86400
    assert_alike(
        read_log(street().assign(time=(days % 1 if start < 1 else days).round(digits))), read_log(street())
    )


def test_time_in_hours():
    assert_alike(read_log(street().assign(time=10 + np.arange(24) / 3600)), read_log(street()))


def test_a_clock_is_known_by_its_values():
    clean, seconds = read_log(street()), 1_742_292_000 + np.arange(24)
    untimed = street().drop(columns="time")
    assert_alike(read_log(untimed.assign(seen=street().time)), clean)
    assert_alike(read_log(untimed.assign(ts=1000 * seconds)), clean)
    assert read_log(untimed.assign(serial=seconds, exported="2025-03-19 08:00:00")).time is None


@pytest.mark.parametrize("step", [1e-3, 6.25e-4, 1e-4, 1 / 3000])
def test_small_steps_of_seconds_stay_seconds(step):
    time = 0.5 + step * np.arange(30)
    assert read_log(pd.DataFrame({"time": time, "rate": 1.0})).time.tolist() == time.tolist()


def test_a_long_hold_is_mended_or_pointed_out_where_the_speed_shows_motion():
    time = 4.0 * np.arange(120)
    metres = np.where((time > 40) & (time < 400), 40, time) * 14 + 0j
    drive = pd.DataFrame({"time": time, **on_earth(metres), "speed_kmh": 50.4, "rate": 1.0})
    assert np.abs(read_log(drive).contexts[1:, DOPPLER]) == pytest.approx(14 * HZ_PER_M_S, rel=1e-3)
    assert said(read_log(drive[:60]), "held its last fix on 49 rows")
    parked = drive[:60].assign(speed_kmh=np.where(time[:60] > 40, 0, 50.4))
    assert not said(read_log(parked), "held")


@pytest.mark.parametrize("rows", [[0], [17], [39], [5, 6, 7, 8], [3, 5, 30], [0, 1, 2]])
@pytest.mark.parametrize("shift", [0.01, 3.0])
def test_stray_fixes_are_dropped_and_counted(rows, shift):
    drive = street(40)
    drive.loc[rows, ["lat", "lon"]] = 47 + shift, 11.0
    log = read_log(drive)
    assert [(why[:11], lines) for why, lines in log.dropped.items()] == [
        ("a stray fix", tuple(np.add(rows, 1)))
    ]
    assert_alike(log, read_log(drive.drop(rows)))
    assert read_log(drive, options=ReadOptions(raw_fixes=True)).rows_dropped == 0
    assert len(read_query(drive, log.frame).contexts) == 40
    assert read_log(drive.drop(columns="time")).rows_dropped == len(rows) * (shift > 1)


@pytest.mark.parametrize("first", [0, 15, 34])
def test_fixes_that_drift_far_away_stray_together(first):
    drive = street(40)
    drive.loc[first : first + 5, "lat"] += 0.5
    assert_alike(read_log(drive), read_log(drive[drive.lat < 47.1]))


def test_what_only_looks_like_a_stray_is_kept():
    monday, tuesday = (
        street(30),
        street(3, lat=49.0).assign(time=lambda own: own.time.str.replace("-18", "-19")),
    )
    two = pd.concat([street(30), street(30, lat=47.1)])
    train = street(30).assign(time=5 * np.arange(30), **on_earth(450.0 * np.arange(30) + 0j))
    offsets = pd.DataFrame(
        {"time": range(30), "cell": np.arange(30) == 9, "x": 900 * (np.arange(30) == 9), "y": 5}
    )
    for drive in (pd.concat([monday, tuesday]), two, train, offsets.assign(rate=1.0)):
        assert read_log(drive).rows_dropped == 0
