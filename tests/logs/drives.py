"""Small drives whose motion is known."""

import numpy as np
import pandas as pd
from pyproj import Geod

from mmkernel.logs import read_log

HZ_PER_M_S = 28e9 / 299_792_458


def said(reading, words):
    return any(words in notice for notice in reading.notices)


def table(**columns):
    return pd.DataFrame({"rate": 1.0, **columns})


def on_earth(metres, lat=47.0, lon=11.0):
    """Columns ``lat`` and ``lon`` for points east + i north of an origin."""
    ones = np.ones(len(metres))
    azimuth = 90 - np.degrees(np.angle(metres))
    lons, lats, _ = Geod(ellps="WGS84").fwd(lon * ones, lat * ones, azimuth, np.abs(metres))
    return {"lat": lats, "lon": lons}


def names(reading):
    return [reading.station_names[int(at)] for at in reading.contexts[:, 0]]


def street(rows=24, **origin):
    """A phone's log of a drive east at 12 m/s, with a row each second."""
    time = np.arange(rows)
    clock = (pd.Timestamp("2025-03-18 10:00") + pd.to_timedelta(time, "s")).astype(str)
    power = np.rint(-88 + 9 * np.sin(time / 2))
    return pd.DataFrame({"time": clock, **on_earth(12.0 * time + 0j, **origin), "pci": 101, "rsrp": power})


def assert_alike(log, clean, metres=1e-3):
    assert (names(log), log.rewards.tolist()) == (names(clean), clean.rewards.tolist())
    np.testing.assert_allclose(log.position, clean.position, rtol=0, atol=metres / 1e5)
    np.testing.assert_allclose(np.diff(log.time), np.diff(clean.time))


def assert_same(log, other):
    for name in ("station_names", "mapping", "dropped", "reward_unit"):
        assert getattr(log, name) == getattr(other, name), name
    for name in ("lines", "contexts", "rewards", "time", "vehicle", "position", "sites"):
        np.testing.assert_array_equal(getattr(log, name), getattr(other, name), name)
    assert log.describe()["outages"] == other.describe()["outages"]


def bend(seconds=60, speed=12.0):
    """Times, places and velocities (east + i north) on a circle of 150 m, 400 m east of a mast at 0."""
    time = np.arange(seconds)
    spoke = 150 * np.exp(1j * speed * time / 150)
    return time, 400 + spoke, 1j * spoke * speed / 150


def true_doppler(place, velocity):
    return -(velocity * np.conj(place)).real / np.abs(place) * HZ_PER_M_S


def from_mast(frame, **keywords):
    return read_log(frame, stations=pd.DataFrame({"lat": [47.0], "lon": 11.0}), **keywords)
