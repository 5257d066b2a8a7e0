import numpy as np
import pytest

from mmkernel.bandit.moments import Moments
from mmkernel.bandit.registry import make_policy
from mmkernel.bandit.rivals.tables import KeyedRows
from mmkernel.basics import joint_key
from mmkernel.io import load_state, save_state

LEARNERS = ["linucb", "sd-cc-ucb"]
STATIONS = np.array([3, 7, 10**12])


def contexts_at(rng, vehicles=12):
    x = rng.uniform([0, -np.pi, 20, -2000, 0], [0, np.pi, 80, 2000, 4], (vehicles, 3, 5))
    x[..., 0] = STATIONS
    return x


def truth(x):
    return 5 + 3 * np.cos(x[..., 1] - x[..., 0] % 5) - np.log(x[..., 2])


def play(policy, periods, unit=1.0):
    regrets, choices = [], []
    for period in periods:
        rng = np.random.default_rng(period)
        x, vehicles = contexts_at(rng), np.arange(12) + period // 5
        decision = policy.select(vehicles, x)
        policy.update(vehicles, decision.context, unit * (truth(decision.context) + rng.normal(0, 0.3, 12)))
        policy.remove_vehicles([vehicles[0] - 1])
        regrets.append((truth(x).max(axis=1) - truth(decision.context)).mean())
        choices.append(decision.choice)
    return np.array(regrets), np.array(choices)


@pytest.mark.parametrize("kind", LEARNERS)
def test_learns(kind):
    learned, blind = (play(make_policy(name), range(120))[0][-30:].mean() for name in (kind, "nearest"))
    assert learned < 0.2 * blind


@pytest.mark.parametrize("kind", LEARNERS)
def test_choices_ignore_the_unit_of_reward(kind):
    assert (play(make_policy(kind), range(30))[1] == play(make_policy(kind), range(30), 2.0**27)[1]).all()


@pytest.mark.parametrize("kind", [*LEARNERS, "nearest", "random"])
def test_a_restored_policy_carries_on_alike(kind, tmp_path):
    first, second = make_policy(kind, seed=1), make_policy(kind, seed=2)
    play(first, range(10))
    save_state(tmp_path / "state.npz", "test", 1, first.state_dict())
    second.load_state_dict(load_state(tmp_path / "state.npz", "test", 1))
    assert (play(first, range(10, 20))[1] == play(second, range(10, 20))[1]).all()
    assert first.communication == second.communication


@pytest.mark.parametrize("kind", [*LEARNERS, "nearest", "random"])
def test_only_candidates_on_the_mask_are_chosen(kind):
    policy, rng = make_policy(kind), np.random.default_rng(0)
    play(policy, range(5))
    mask = rng.random((12, 3)) < 0.5
    mask[0] = False
    choice = policy.select(np.arange(12), contexts_at(rng), mask).choice
    assert ((choice >= 0) == mask.any(axis=1)).all()
    assert mask[choice >= 0, choice[choice >= 0]].all()


@pytest.mark.parametrize("kind", LEARNERS)
def test_a_large_bonus_keeps_vehicles_at_their_station_across_a_restore(kind):
    first, second = (make_policy(kind, {"stay_bonus": 1e6}) for _ in range(2))
    last = play(first, range(4))[1][-1]
    second.load_state_dict(first.state_dict())
    assert (play(second, [4])[1] == last).all()
    assert (np.diff(play(make_policy(kind), range(5))[1][-2:], axis=0) != 0).any()


def test_linucb_matches_dense_ridge_regression():
    rng, policy = np.random.default_rng(0), make_policy("linucb", {"ridge": 2.0})
    x, query = contexts_at(rng, 40).reshape(-1, 5), contexts_at(rng, 4)
    y = truth(x)
    policy.warm_start(x[:50], y[:50])
    policy.warm_start(x[50:], y[50:])
    decision, f = policy.select(np.arange(4), query), policy.features(x)
    trend = np.linalg.solve(f[:, :4].T @ f[:, :4] + np.eye(4), f[:, :4].T @ (y - y.mean()))
    for column, station in enumerate(STATIONS):
        rows, q = x[:, 0] == station, policy.features(query[:, column])
        inverse = np.linalg.inv(f[rows].T @ f[rows] + 2 * np.eye(f.shape[1]))
        own = inverse @ f[rows].T @ (y - y.mean() - f[:, :4] @ trend)[rows]
        np.testing.assert_allclose(decision.mean[:, column], y.mean() + q[:, :4] @ trend + q @ own)
        np.testing.assert_allclose(decision.std[:, column], y.std() * np.sqrt(np.diag(q @ inverse @ q.T)))


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_a_sample_informs_neighbouring_cells_of_its_own_station(correlation):
    options = {"correlation": correlation, "cell_m": 20, "distance_prior": False, "prior_weight": 1}
    policy = make_policy("sd-cc-ucb", options)
    policy.warm_start([[0, 0, 100, 0, 0], [5, 0, 100, 0, 0]], [10, 0])
    query = [[[0, 0, 100, 0, 0], [0, 0, 120, 0, 0], [0, 0, 160, 0, 0], [1, 0, 100, 0, 0]]]
    next_door = (5 + 10 * correlation) / (1 + correlation)
    np.testing.assert_allclose(policy.select([0], query).mean[0], [7.5, next_door, 5, 5])


def test_sd_cc_ucb_counts_messages_and_frees_departed_vehicles():
    policy = make_policy("sd-cc-ucb")
    decision = policy.select([4, 9], contexts_at(np.random.default_rng(0), 2))
    policy.update([4, 9], decision.context, [1, 2])
    assert (policy.communication.syncs, policy.communication.bytes_shared) == (2, 2 * (16 + 3 * 12 + 8))
    policy.remove_vehicles([4])
    assert policy.state_dict()["tables"][2]["rows"][:, 2].tolist() == [9]


def test_table_matches_a_dict():
    rng, table, plain = np.random.default_rng(0), KeyedRows(1), np.zeros(60)
    for _ in range(10):
        keys, values = rng.integers(-25, 25, 20), rng.random(20)
        table.add(keys, values[:, None])
        np.add.at(plain, keys + 30, values)
    np.testing.assert_allclose(table.get(np.arange(-30, 30))[:, 0], plain)


def test_nearby_cells_have_distinct_keys():
    cells = np.mgrid[0:40, -20:20, -20:20, -3:3].reshape(4, -1)
    assert len(np.unique(joint_key(*cells))) == cells.shape[1]


def test_moments_merge():
    values, moments = np.random.default_rng(0).normal(1e9, 1, 50), Moments()
    for batch in np.split(values, [1, 20]):
        moments.add(batch)
    np.testing.assert_allclose([moments.mean, moments.std], [values.mean(), values.std()], rtol=1e-6)
