import numpy as np
import pandas as pd
import pytest

from mmkernel import read_log
from mmkernel.cli import main
from mmkernel.geo import offsets_m
from mmkernel.sim import example


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MMKERNEL_CACHE", str(tmp_path_factory.mktemp("cache")))
        tables = example.simulate_drive()
        assert tables[0].equals(example.simulate_drive()[0])  # the same seed, with the rays now cached
    return tables


@pytest.fixture
def command(tables, tmp_path, monkeypatch):
    monkeypatch.setattr(example, "simulate_drive", lambda seed: tables)
    return lambda *flags: main(["example", "--out", str(tmp_path), *flags])


def test_the_files_read_with_no_options_and_say_that_they_are_simulated(command, tmp_path):
    assert command() == 0
    log = read_log(tmp_path / "drive.csv", stations=tmp_path / "stations.csv")
    assert (len(log.rewards), log.rows_dropped, log.station_names) == (3600, 0, tuple("ABCDEF"))
    assert log.factors == {"angle", "distance", "doppler"}
    assert np.abs(log.position - (24.945, 60.166)).max() < 0.01
    for name in example.FILES:
        assert set(pd.read_csv(tmp_path / name).note) == {"simulated"}


def test_speed_and_heading_agree_with_the_fixes(tables):
    scans = tables[0].drop_duplicates("time")
    fixes = scans[["lon", "lat"]].to_numpy()
    east, north = offsets_m(fixes[:-1], fixes[1:], geographic=True).T
    turn = (np.degrees(np.arctan2(east, north)) - scans.heading_deg[1:] + 180) % 360 - 180
    assert np.median(np.abs(turn)) < 5
    assert np.median(np.hypot(east, north) / 2 * 3.6 / scans.speed_kmh[1:]) == pytest.approx(1, abs=0.03)


def test_rates_fall_with_distance_but_buildings_matter(tables):
    log = read_log(tables[0], stations=tables[1])
    distances, rates = log.contexts[:, 2].reshape(-1, 6), log.rewards.reshape(-1, 6)
    assert rates[distances < 50].mean() > 4 * rates[distances > 300].mean()
    assert 0.4 < np.mean(distances.argmin(axis=1) == rates.argmax(axis=1)) < 0.9


def test_a_file_of_the_users_is_kept_unless_they_say_otherwise(command, tmp_path, capsys):
    (tmp_path / "stations.csv").write_text("mine")
    assert command() == 1
    assert "--overwrite" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"stations.csv": "mine"}
    assert command("--overwrite") == 0
    assert command() == 0  # its own files are no obstacle
