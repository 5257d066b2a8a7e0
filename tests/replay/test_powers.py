import json

import numpy as np
import pandas as pd
import pytest

from mmkernel.bandit import Policy
from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.replay import replay

EAGER = {"offset_db": 0, "filter_coefficient": 0}


class Listener(Policy):
    """Keeps each power that it is shown, by vehicle and station."""

    def __init__(self, share):
        super().__init__()
        self.measure_share = share
        self.heard = []

    def score(self, vehicles, contexts, mask):
        rows, columns = np.nonzero(np.isfinite(self.given_measurements))
        links = zip(vehicles[rows], contexts[rows, columns, 0], strict=True)
        self.heard.append(dict(zip(links, self.given_measurements[rows, columns], strict=True)))
        return np.nan_to_num(self.given_measurements, nan=-999)


@pytest.fixture
def scans():
    """Two cars hear three stations each second, and a rate follows its own power."""
    index = pd.MultiIndex.from_product([range(60), [0, 1], [*"abc"]], names=["time", "vehicle", "station"])
    rng = np.random.default_rng(0)
    table = index.to_frame(index=False).assign(level=rng.uniform(-90, -50, len(index)))
    return table.assign(distance=rng.uniform(20, 90, len(index)), rate=table.level + 100)


def test_the_same_scans_power_finds_the_best_station_and_is_warned_of(scans):
    result = replay(scans, {"mine": Listener(1), "a3": EAGER, "nearest": {}}, power="level")
    mine, a3, nearest = result.policies.values()
    assert mine.mean_reward == a3.mean_reward == result.best_step_reward
    assert [mine.measured_share, a3.measured_share, nearest.measured_share] == [1, 1, 0]
    assert any("shows the future" in notice for notice in result.notices)


def test_the_previous_power_is_of_the_same_vehicle_and_station_a_scan_before(scans):
    scans = scans.drop(scans.index[6::7]).query("not 20 <= time < 30")
    listener = Listener(1)
    result = replay(scans, {"mine": listener}, power="level", previous_power=True)
    levels = {(row.time, row.vehicle, "abc".index(row.station)): row.level for row in scans.itertuples()}
    expected = {time: {} for time in scans.time}
    for time, vehicle, station in levels:
        if (time - 1, vehicle, station) in levels:
            expected[time][vehicle, station] = levels[time - 1, vehicle, station]
    assert listener.heard == list(expected.values())
    assert result.policies["mine"].measured_share == sum(map(len, listener.heard)) / len(scans)


def test_the_command_gives_each_policy_its_share(scans, tmp_path, capsys):
    scans.to_csv(tmp_path / "scans.csv", index=False)
    policies = [f"--policy={name}" for name in ("a3", "linucb")]
    shares = [f"--option={name}.measure_share=0.3" for name in ("a3", "linucb")]
    assert main(["replay", str(tmp_path / "scans.csv"), "--power=level", "--json", *policies, *shares]) == 0
    got = json.loads(capsys.readouterr().out)["policies"]
    assert got["a3"]["measured_share"] == pytest.approx(0.3, abs=0.006)
    assert got["linucb"]["measured_share"] == pytest.approx(0.3, abs=0.07)


def test_powers_that_no_policy_asks_for_are_pointed_out(scans):
    assert "No policy was shown a power" in replay(scans, ["nearest"], power="level").notices[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name its column with --power"),
        ({"previous_power": True}, "name their column with --power"),
        ({"power": "levle"}, "no column 'levle'"),
        ({"power": "station"}, "has no numbers"),
        ({"power": "linear"}, "give powers in dB"),
    ],
)
def test_a_share_without_powers_is_refused(scans, options, message):
    with pytest.raises(InputError, match=message):
        replay(scans.assign(linear=10 ** (scans.level / 10)), {"nearest": {"measure_share": 0.5}}, **options)


def test_the_power_of_a_logged_choice_is_refused(scans):
    chosen = scans.groupby(["time", "vehicle"]).sample(random_state=0).assign(propensity=1 / 3)
    with pytest.raises(InputError, match="gives the choice away"):
        replay(chosen, ["nearest"], power="level")
