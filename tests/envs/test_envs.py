import sys

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from pettingzoo.utils import parallel_to_aec

from mmkernel import envs
from mmkernel.bandit import Policy
from mmkernel.envs import AgentPolicy, AssociationEnv, parallel_env
from mmkernel.errors import InputError
from mmkernel.sim import Run, simulate
from tests.sim.town import grid_town, small_settings

SERVING, RATE, MEASURED, POWER = 6, 7, 8, 9
SPARSE = {"traffic": {"trip_m": 60, "arrival_rate": 0.1}, "periods": 40, "max_distance_m": 90}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Makes the settings of a small town, with handovers that cost and measurements that err."""
    folder = tmp_path_factory.mktemp("town")
    file = grid_town().save(folder / "town.osm")
    radio = {"model": "umi", "measurement_error_db": 2}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MMKERNEL_CACHE", str(folder / "cache"))
        yield lambda **changes: small_settings(
            file, **{"periods": 12, "handover_s": 0.2, "radio": radio, **changes}
        )


def rule(observation):
    """An agent that every feature sways, and that sometimes ignores the mask."""
    return (observation["observation"] * np.sin(np.arange(1, 11))).sum(axis=-1).argmax(axis=-1)


class Ruled(AgentPolicy):
    measure_share = 0.4

    def act(self, observation):
        return rule(observation)


class Witness(Policy):
    """Takes the nearest station, and notes what it was shown."""

    def __init__(self, share):
        super().__init__()
        self.measure_share = share
        self.shown = []

    def score(self, vehicles, contexts, mask):
        self.shown.append((vehicles, contexts, mask, self.given_measurements))
        return -contexts[..., 2]


def run(settings, policy):
    return simulate(settings, policies={"it": policy}).policies["it"]


@pytest.mark.filterwarnings("error", "ignore:.*not having a spec")
def test_gymnasium_s_checker_passes(town):
    check_env(AssociationEnv(town(), measure_share=0.3))


@pytest.mark.filterwarnings("error", "ignore:No agents present but not all possible_agents")
@pytest.mark.parametrize("changes", [{}, SPARSE])
def test_pettingzoo_s_checkers_pass(town, changes):
    parallel_api_test(parallel_env(town(**changes), measure_share=0.3))
    parallel_seed_test(lambda: parallel_env(town(**changes), measure_share=0.3))


@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")
def test_pettingzoo_can_take_the_agents_in_turn(town):
    api_test(parallel_to_aec(parallel_env(town(periods=4))))


@pytest.mark.parametrize("changes", [{}, SPARSE])
def test_a_controller_earns_what_a_run_earns(town, changes):
    env = AssociationEnv(town(**changes), measure_share=Ruled.measure_share)
    expected = run(town(**changes, seed=5), Ruled(env.observation_space))
    observation, info = env.reset(seed=5)
    rewards, rates = [], []
    truncated = False
    while not truncated:
        assert observation in env.observation_space
        assert env.action_masks().tolist() == observation["action_mask"].ravel().tolist()
        served = observation["observation"][:, 0, 5] > 0
        vehicles = info["vehicles"]
        observation, reward, _, truncated, info = env.step(rule(observation))
        rewards.append(reward)
        rates += zip(vehicles[served], info["rates_bps"][served], strict=True)
    np.testing.assert_allclose(np.multiply(rewards, 1e9), expected.rate_sum_bps, rtol=1e-12)
    np.testing.assert_array_equal(rates, expected.log[:, [1, -1]])
    assert expected.handovers.sum() > 0 or changes


@pytest.mark.parametrize("changes", [{}, SPARSE])
def test_each_vehicle_earns_what_it_earns_in_a_run(town, changes):
    settings = town(**changes, seed=5)
    env = parallel_env(settings, measure_share=Ruled.measure_share)
    expected = run(settings, Ruled(env.observation_space("vehicle_0")))
    observations, _ = env.reset()
    rates = []
    steps = 0
    while env.agents:
        assert all(one in env.observation_space(agent) for agent, one in observations.items())
        observations, rewards, *_ = env.step({agent: rule(observations[agent]) for agent in env.agents})
        rates += [
            (int(agent.removeprefix("vehicle_")), 1e9 * gbit) for agent, gbit in rewards.items() if gbit
        ]
        steps += 1
    np.testing.assert_allclose(rates, expected.log[:, [1, -1]], rtol=1e-12)
    assert (steps < settings.periods) == bool(changes)  # the sparse town's roads are sometimes empty


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_an_observation_holds_what_a_policy_is_shown_and_no_more(town, share):
    witness = Witness(share)
    log = run(town(), witness).log
    env = AssociationEnv(town(), measure_share=share)
    observation, _ = env.reset()
    measured = candidates = 0
    for time_s, (vehicles, contexts, mask, powers_dbm) in enumerate(witness.shown):
        expected = np.zeros((*mask.shape, 10))
        expected[..., :5] = contexts / [100, np.pi, 100, 1000, 10]
        expected[..., 5] = mask
        for row, vehicle in enumerate(vehicles):
            for _, _, station, *_, rate in log[(log[:, 0] < time_s) & (log[:, 1] == vehicle)][-1:]:
                expected[row, mask[row] & (contexts[row, :, 0] == station), SERVING:MEASURED] = 1, rate / 1e9
        if share:
            expected[..., MEASURED] = np.isfinite(powers_dbm)
            expected[..., POWER] = np.nan_to_num((powers_dbm + 60) / 20)
        features = observation["observation"]
        padding = [(0, size) for size in np.subtract(features.shape, expected.shape)]
        np.testing.assert_allclose(features, np.pad(expected, padding), rtol=1e-6)
        measured += features[..., MEASURED].sum()
        candidates += mask.sum()
        observation, *_ = env.step(np.zeros(env.action_space.shape, int))
    assert measured / candidates == pytest.approx(share, abs=0.05)


def test_seeds_repeat_and_later_episodes_differ(town):
    env = AssociationEnv(town(seed=3))
    unseeded = [env.reset()[1]["seed"] for _ in range(3)]
    assert unseeded == [env.reset(seed=seed)[1]["seed"] for seed in (np.int64(3), None, None)]
    assert unseeded[0] == 3 and len(set(unseeded)) == 3 and min(unseeded[1:]) >= 1000


def test_vehicles_and_actions_beyond_the_shapes_take_the_nearest_station(town):
    nearest = simulate(town()).policies["nearest"].rate_sum_bps[0] / 1e9
    few_rows = AssociationEnv(town(), max_vehicles=2, max_candidates=1)
    assert few_rows.reset()[0]["observation"].shape == (2, 1, 10)
    with pytest.warns(UserWarning, match="raise max_vehicles"):
        assert few_rows.step([0, 0])[1] == pytest.approx(nearest)
    wide = AssociationEnv(town(), max_candidates=9)
    wide.reset()
    assert wide.step(np.full(wide.action_space.shape, 8))[1] == pytest.approx(nearest)


def test_a_small_controller_is_asked_again_for_the_rest_of_a_fleet(town):
    small, large = (AssociationEnv(town(), max_vehicles=rows).observation_space for rows in (3, 99))
    np.testing.assert_array_equal(run(town(), Ruled(small)).log, run(town(), Ruled(large)).log)


def test_a_run_of_an_agent_resumes(town, tmp_path):
    space = AssociationEnv(town()).observation_space
    first, second = (Run(town(), policies={"it": Ruled(space)}) for _ in range(2))
    for _ in range(6):
        first.step()
    first.save(tmp_path / "run.npz")
    second.restore(tmp_path / "run.npz")
    while not second.finished:
        second.step()
    np.testing.assert_array_equal(second.result().policies["it"].log, run(town(), Ruled(space)).log)


def test_bad_calls_are_refused(town):
    central = AssociationEnv(town(periods=1), max_vehicles=40)
    vehicles = parallel_env(town())
    nearest = np.zeros(40, int)
    with pytest.raises(InputError, match="call reset before"):
        central.step(nearest)
    central.reset()
    vehicles.reset()
    for message, call in {
        "must be a RunSettings": lambda: parallel_env({"periods": 3}),
        "measure_share must be from 0 to 1": lambda: parallel_env(town(), measure_share=20),
        "max_candidates must be": lambda: parallel_env(town(), max_candidates=0),
        "max_vehicles must be": lambda: AssociationEnv(town(), max_vehicles=1.5),
        "seed must be": lambda: central.reset(seed=-1),
        r"of shape \(40,\), got int64 of shape \(2,\)": lambda: central.step([0, 0]),
        "got float64": lambda: central.step(nearest + 0.5),
        "from 0 to .*, got -1": lambda: central.step(nearest - 1),
        "got 99": lambda: vehicles.step(dict.fromkeys(vehicles.agents, 99)),
        "was given no action": lambda: vehicles.step({}),
        "expected the observation space": lambda: Ruled(central.action_space),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    assert central.step(nearest)[3]
    with pytest.raises(InputError, match="has ended"):
        central.step(nearest)


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "mmkernel.envs.parallel")
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(
        ModuleNotFoundError, match="needs pettingzoo; install mmkernel with its extra named rl"
    ):
        envs.parallel_env()
