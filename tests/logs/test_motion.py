"""Held fixes, speeds, headings, coordinates and carriers."""

import numpy as np
import pandas as pd
import pytest

from mmkernel.context import DISTANCE, DOPPLER
from mmkernel.errors import InputError
from mmkernel.logs import Frame, ReadOptions, read_log, read_query
from mmkernel.logs.measurements.carriers import to_hertz
from tests.logs.drives import HZ_PER_M_S, bend, from_mast, on_earth, said, table, true_doppler

TIME, PLACE, VELOCITY = bend()
COMPASS = (90 - np.degrees(np.angle(VELOCITY))) % 360
TRUTH = true_doppler(PLACE, VELOCITY)


def along_a_road(x, time=None, **keywords):
    log = read_log(table(time=np.arange(len(x)) if time is None else time, x=x, y=0), **keywords)
    return log.contexts[:, DISTANCE], -log.contexts[:, DOPPLER] / HZ_PER_M_S


@pytest.mark.parametrize(("step_s", "repeats"), [(1, 2), (1, 5), (1, 40), (0.05, 20), (3, 4)])
def test_held_fixes_move_at_the_true_speed(step_s, repeats):
    row = np.arange(4 * repeats)
    distance, speed = along_a_road(100 + 14 * step_s * (row - row % repeats), step_s * row)
    assert distance == pytest.approx(100 + 14 * step_s * row)
    assert speed == pytest.approx(14)


def test_uneven_holds_on_a_bend_with_several_cells_in_each_scan():
    fresh = np.maximum.accumulate(np.where(np.isin(TIME % 11, (0, 3, 4, 8)), TIME, 0))
    drive = table(time=TIME, **on_earth(PLACE[fresh]))
    masts = pd.DataFrame({"cell": ["a", "b"], "lat": 47.0, "lon": 11.0})
    log = read_log(pd.concat([drive.assign(cell="a"), drive.assign(cell="b")]), stations=masts)
    assert np.abs(log.contexts[:, DISTANCE] - np.tile(np.abs(PLACE), 2)).max() < 3
    assert np.abs(log.contexts[:, DOPPLER] - np.tile(TRUTH, 2)).mean() < 70
    assert said(log, "held its last fix")


def test_a_long_wait_among_held_fixes_is_a_stop():
    x = np.repeat([100, 140, 180, 220, 260, 300], [4, 4, 40, 4, 4, 1])
    speed = along_a_road(x)[1]
    assert speed[9:45] == pytest.approx(0)
    assert speed[45:] == pytest.approx(10)


def test_a_long_hold_at_full_speed_is_not_a_stop():
    x = np.repeat([100, 140, 180, 580, 620, 660], [4, 4, 40, 4, 4, 1])
    assert along_a_road(x)[1] == pytest.approx(10)


def test_a_stated_speed_of_zero_places_a_stop_within_a_hold():
    speed = np.repeat([10, 0, 10], [15, 3, 19])
    x = 90 + np.cumsum(speed)
    row = np.arange(len(x))
    log = read_log(table(time=row, x=x[row - row % 6], y=0, speed=3.6 * speed))
    assert log.contexts[:, DISTANCE] == pytest.approx(x)
    assert log.contexts[:, DOPPLER] == pytest.approx(-speed * HZ_PER_M_S)


def test_positions_on_rows_of_their_own_serve_the_measurements_after_them():
    measured = table(time=range(13), x=np.nan, y=np.nan)
    fixes = pd.DataFrame({"time": [0, 4, 8, 12], "x": [100, 140, 180, 220], "y": 0})
    log = read_log(pd.concat([fixes, measured]).sort_values("time", kind="stable"))
    assert log.contexts[:, DISTANCE] == pytest.approx(100 + 10 * np.arange(13))
    assert said(log, "took the last fix")


def test_one_outage_in_a_good_log_is_bridged():
    x = 100 + 15.0 * np.arange(50)
    assert along_a_road(np.where((x > 400) & (x < 500), 400, x))[0] == pytest.approx(x)


def test_stops_and_surveys_are_not_taken_for_held_fixes():
    lights = 100 + np.cumsum([0, 0, 0, 2, 5, 9, 9, 4, 0, 0, 0, 0, 3, 6, 10, 10])
    assert along_a_road(lights)[0].tolist() == lights.tolist()
    row = np.arange(40)
    points = 10 + 5 * (row // 8)
    assert along_a_road(points, row + 10 * (row // 8))[0].tolist() == points.tolist()
    assert along_a_road(points, options=ReadOptions(raw_fixes=True))[0].tolist() == points.tolist()


HEADINGS = {
    "compass": COMPASS,
    "signed": (COMPASS + 180) % 360 - 180,
    "radians": np.radians(COMPASS),
    "yaw": np.angle(VELOCITY),
    "yaw in degrees": np.degrees(np.angle(VELOCITY)),
    "anticlockwise from north": 360 - COMPASS,
    "reversed": (COMPASS + 180) % 360,
}


@pytest.mark.parametrize(
    ("name", "factor"), list(zip(HEADINGS, [1, 3.6, 2.23694, 1.94384, 1, 3.6, 1], strict=True))
)
def test_the_track_settles_units_and_conventions_and_a_query_keeps_them(name, factor):
    drive = table(time=TIME, **on_earth(PLACE), speed=12 * factor, heading=HEADINGS[name])
    log = from_mast(drive)
    assert log.contexts[:, DOPPLER] == pytest.approx(TRUTH, abs=1)
    query = read_query(drive.drop(columns="time")[20:22], Frame.from_dict(log.frame.to_dict()))
    assert query.contexts == pytest.approx(log.contexts[20:22])


def test_noisy_fixes_do_not_overrule_a_good_heading():
    time, place, velocity = bend(300, speed=1.5)
    noise = np.random.default_rng(0).normal(0, 2, (300, 2)) @ [1, 1j]
    heading = 90 - np.degrees(np.angle(velocity))
    log = from_mast(table(time=time, **on_earth(place + noise), speed=1.5, heading=heading))
    assert log.contexts[:, DOPPLER] == pytest.approx(true_doppler(place, velocity), abs=5)


@pytest.mark.parametrize(
    ("speed", "heading", "cause"), [(12, 0.0, "off the direction"), (0, COMPASS, "is 0")]
)
def test_a_dead_sensor_gives_way_to_the_track(speed, heading, cause):
    drive = table(time=TIME, **on_earth(PLACE))
    log = from_mast(drive.assign(speed=speed, heading=heading))
    assert log.contexts.tolist() == from_mast(drive).contexts.tolist()
    assert said(log, cause)
    assert "heading" not in log.mapping


def test_a_convention_that_the_user_states_is_obeyed():
    drive = table(time=TIME, **on_earth(PLACE), speed=12, heading=(COMPASS + 180) % 360)
    log = from_mast(drive, options=ReadOptions(units={"heading": "deg-from-north"}))
    assert log.contexts[:, DOPPLER] == pytest.approx(-TRUTH, abs=1)
    assert said(log, "off the direction")


def test_the_track_stands_in_where_speed_or_heading_is_unknown():
    unknown = TIME % 7 == 3
    speed, heading = np.where(unknown, -1, 12), np.where(np.roll(unknown, 1), -1, COMPASS)
    log = from_mast(table(time=TIME, **on_earth(PLACE), speed=speed, heading=heading))
    assert log.contexts[:, DOPPLER] == pytest.approx(TRUTH, abs=50)


def test_a_named_speed_is_used_or_explained():
    x = 100 + 10.0 * np.arange(9)
    drive = table(time=range(9), x=x, y=0, odometer=39.6)
    assert read_log(drive, columns={"speed": "odometer"}).contexts[1:, DOPPLER] == pytest.approx(
        -11 * HZ_PER_M_S
    )
    assert said(
        read_log(drive.drop(columns="time"), columns={"speed": "odometer"}), "'odometer' was not used"
    )


def test_a_clock_in_the_wrong_unit_shows_against_the_speed():
    log = from_mast(table(time=TIME * 10, **on_earth(PLACE), speed_mps=12, heading=COMPASS))
    assert said(log, "10 times the speed")


def test_swapped_coordinates_are_pointed_out():
    def swapped(lat, lon, **columns):
        place = on_earth(PLACE, lat, lon)
        return table(time=TIME, lat=place["lon"], lon=place["lat"], **columns)

    assert said(read_log(swapped(41, -74)), "--column lat=lon --column lon=lat")
    assert said(
        read_log(swapped(55, 12, speed=12, heading=COMPASS)), "only if latitude and longitude are swapped"
    )
    assert said(from_mast(swapped(47, 11)), "may be swapped")
    with pytest.raises(InputError, match="may be swapped"):
        read_log(swapped(35, 139))
    mended = from_mast(swapped(47, 11), columns={"lat": "lon", "lon": "lat"})
    assert mended.contexts[:, DISTANCE] == pytest.approx(np.abs(PLACE))
    assert not said(mended, "swapped")


def test_other_coordinates_get_a_remedy_that_works():
    place = on_earth(PLACE)
    nmea = {axis: 100 * (value // 1) + 60 * (value % 1) for axis, value in place.items()}
    for unit, written in {"e7": {axis: 1e7 * value for axis, value in place.items()}, "nmea": nmea}.items():
        with pytest.raises(InputError, match=r"--column x=lon --column y=lat.*--unit lat="):
            read_log(table(**written))
        log = from_mast(table(**written), options=ReadOptions(units={"lat": unit, "lon": unit}))
        assert log.contexts[:, DISTANCE] == pytest.approx(np.abs(PLACE))
    assert said(read_log(table(x=place["lon"], y=place["lat"])), "--column lon=x")


@pytest.mark.parametrize(
    ("unit", "number", "mhz"),
    [
        *[("earfcn", n, f) for n, f in ((0, 2110), (1300, 1815), (6300, 806), (40620, 2593), (66786, 2145))],
        *[("nrarfcn", n, f) for n, f in ((126_900, 634.5), (633_984, 3509.76), (2_079_167, 28000.08))],
        *[
            ("uarfcn", 10700, 2140),
            ("gsmarfcn", 62, 947.4),
            ("gsmarfcn", 975, 925.2),
            ("earfcn", 5500, np.nan),
        ],
    ],
)
def test_channel_numbers(unit, number, mhz):
    assert to_hertz(np.array([number], float), unit) == pytest.approx([mhz * 1e6], nan_ok=True)


@pytest.mark.parametrize(
    ("columns", "ghz"),
    [
        ({"EARFCN": [1300, 6300]}, [1.815, 0.806]),
        ({"narfcn": [633_984, 2_079_167]}, [3.50976, 28.00008]),
        ({"ARFCN": [1300, 633_984]}, [1.815, 3.50976]),
        ({"ARFCN": [62, 10700], "NetworkTech": ["2G", "3G"]}, [0.9474, 2.14]),
        ({"5G KPI PCell RF Frequency [MHz]": [3500, 39000]}, [3.5, 39]),
        ({"frequency": [2412, 5.18e9]}, [2.412, 5.18]),
        ({"freq_ghz": [60, 2147483647]}, [60, 60]),
        (
            {"Frequency": [2412, 1300], "Type": ["WIFI", "LTE"], "FirstSeen": 0, "AuthMode": ""},
            [2.412, 1.815],
        ),
        ({"carrier": [1, 2]}, [28, 28]),
        ({"carrier": ["Acme", "Acme"]}, [28, 28]),
    ],
)
def test_the_carrier_comes_from_a_column(columns, ghz):
    drive = table(station=["a", "b"], x=0, y=50, speed=10, heading=180, **columns)
    log = read_log(drive)
    assert log.contexts[:, DOPPLER] == pytest.approx(10 * np.array(ghz) / 28 * HZ_PER_M_S)
    query = read_query(drive.drop(columns=list(columns)), Frame.from_dict(log.frame.to_dict()))
    assert query.contexts == pytest.approx(log.contexts)
    assert read_log(drive, carrier_hz=14e9).contexts[:, DOPPLER] == pytest.approx(5 * HZ_PER_M_S)
