"""The environments with a log of scans as the channel."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

from mmkernel.envs import AssociationEnv, parallel_env
from mmkernel.sim import RunSettings, simulate

pytestmark = pytest.mark.filterwarnings("ignore::mmkernel.sim.WorldWarning", "ignore:.*not having a spec")


@pytest.fixture
def settings(tmp_path):
    """Two cars pass three stations. One misses a scan, and both are away for a long while."""
    sites = {"a": 0, "b": 200, "c": 400}
    rows = [
        (time_s, car, x, 30, name, -20 - 25 * np.log10(np.hypot(x - at, 30)))
        for time_s in [*range(8), *range(100, 104)]
        for car, x in ((4, 90 + 3 * time_s), (9, 310 - 3 * time_s))
        for name, at in sites.items()
        if (car, time_s) != (9, 3)
    ]
    scans = pd.DataFrame(rows, columns=["time", "vehicle", "x", "y", "station", "rsrp"])
    scans.to_csv(tmp_path / "scans.csv", index=False)
    pd.DataFrame({"station": [*sites], "x": [*sites.values()], "y": 0}).to_csv(
        tmp_path / "sites.csv", index=False
    )
    files = {"channel_log": {"file": tmp_path / "scans.csv"}, "stations": {"file": tmp_path / "sites.csv"}}
    return RunSettings.from_dict({**files, "periods": 500, "handover_s": 0.2, "policies": ["max-snr"]})


def strongest(observation):
    features = observation["observation"]
    return np.where(features[..., 8] > 0, features[..., 9], -np.inf).argmax(axis=-1)


def test_the_checkers_pass(settings):
    check_env(AssociationEnv(settings))
    parallel_api_test(parallel_env(settings))


def test_both_end_with_the_log_and_earn_what_a_run_earns(settings):
    expected = simulate(settings).policies["max-snr"]
    assert expected.handovers.sum() > 0

    central = AssociationEnv(settings, measure_share=1)
    observation, _ = central.reset()
    for period, rate_sum_bps in enumerate(expected.rate_sum_bps, start=1):
        observation, reward, _, truncated, _ = central.step(strongest(observation))
        assert (1e9 * reward, truncated) == (pytest.approx(rate_sum_bps), period == len(expected.vehicles))

    vehicles = parallel_env(settings, measure_share=1)
    observations, _ = vehicles.reset()
    earned = dict.fromkeys(vehicles.possible_agents, 0.0)
    while vehicles.agents:
        observations, rewards, *_ = vehicles.step(
            {name: strongest(observations[name]) for name in vehicles.agents}
        )
        for name, reward in rewards.items():
            earned[name] += 1e9 * reward
    by_vehicle = {f"vehicle_{car}": expected.log[expected.log[:, 1] == car, -1].sum() for car in (4, 9)}
    assert earned == pytest.approx(by_vehicle)
