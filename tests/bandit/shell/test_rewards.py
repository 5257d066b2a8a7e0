"""A reward belongs to its vehicle's period and to the station that was really used."""

import numpy as np
import pytest

from mmkernel import AwareUCB
from tests.bandit import toy
from tests.bandit.aware import square
from tests.bandit.toy import every

PAIR = np.array([[[0, 0.0, 100, 0, 0], [1, 3.0, 100, 0, 0]]])
FURTHER = np.array([0, 0, 1, 0, 0])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def crowd_around_a_parked_vehicle(t):
    return [[[0, 0.0, 80, 0, 0]], [[0, 0.1 * t, 30 + 10 * t, 0, 0]]]


@pytest.mark.parametrize("transport", [None, lambda messages: messages], ids=["direct", "encoded"])
@pytest.mark.parametrize("remeasured_m", [0.0, 0.7])
def test_a_parked_vehicles_reward_meets_the_crowd_of_its_time(transport, remeasured_m):
    policy = AwareUCB(transport=transport, dtype="float32")
    for t in range(6):
        policy.select([0, 1], crowd_around_a_parked_vehicle(t), time=1.7e9 + t / 10)
    for t in (4, 1, 2):  # the others never come
        policy.update([0], [[0, 0.0, 80 + remeasured_m, 0, 0]], [500.0 + t], time=1.7e9 + t / 10)
    held = square.samples(policy)
    assert 100 * np.exp(held["seen"][:, 1, 1]) == pytest.approx(30 + 10 * (held["reward"] - 500), rel=1e-4)
    assert len(held["reward"]) == 3 and not held["unknown"].any()


def test_in_shadow_mode_a_sample_has_the_stations_that_were_really_used():
    shadow, driving = AwareUCB(), AwareUCB()
    for policy in (shadow, driving):
        policy.set_layout(square.STATIONS_M)
    vehicles, contexts = square.period(0)
    furthest = contexts[..., 2].argmax(axis=1)
    assert (shadow.select(vehicles, contexts).choice != furthest).all()
    driving.select(vehicles, contexts, np.arange(4) == furthest[:, None])
    for policy in (shadow, driving):
        policy.update(vehicles, contexts[vehicles, furthest], 5.0 + vehicles)
    ours, theirs = square.samples(shadow), square.samples(driving)
    assert not ours["unknown"].any()
    np.testing.assert_allclose(np.sort(ours["seen"][:, 5]), np.sort(theirs["seen"][:, 5]), atol=1e-5)


@every
def test_staying_favours_the_station_that_was_really_used(kind):
    bandit = toy.variant(kind, stay_bonus=50.0)
    for t in range(4):
        chosen = bandit.select([7], PAIR).choice[0]
        bandit.update([7], PAIR[:, chosen], [500.0 + t])
    bandit.select([7], PAIR)
    bandit.update([7], PAIR[:, 1 - chosen], [500.0])
    assert bandit.select([7], PAIR).choice == 1 - chosen


@every
@pytest.mark.parametrize("time", [0.0, None])
def test_a_late_reward_says_nothing_of_the_station_in_use(kind, time):
    bandit = toy.variant(kind, stay_bonus=50.0)
    first = bandit.select([7], PAIR, [[True, False]]).context
    bandit.select([7], PAIR + 5 * FURTHER, [[False, True]])
    bandit.select([7], PAIR + 9 * FURTHER, [[False, True]])
    bandit.update([7], first, [500.0], time)
    assert bandit.staying.serving(np.array([7])) == [1]


@pytest.mark.parametrize("kind", ["dk-ucb-compact", "dk-ucb-aware"])
def test_a_retry_lasts_one_period_though_its_reward_is_late(kind):
    bandit, contexts = toy.variant(kind), PAIR + np.outer([0, 150], FURTHER)
    rng = np.random.default_rng(0)
    bandit.select([7], contexts)
    bandit.update(
        np.full(20, 7), contexts[0].repeat(10, axis=0), np.repeat([800, 300], 10) + rng.normal(0, 9, 20)
    )
    choices = "".join(str(bandit.select([7], contexts).choice[0]) for _ in range(200))
    assert "010" in choices and "11" not in choices


@every
@pytest.mark.parametrize("odd", [-1e-9, -300.0])
def test_one_negative_reward_does_not_end_fairness(kind, odd):
    bandit = toy.variant(kind, utility="fair")
    square.play(bandit, range(3), transform=lambda rewards: 100 * rewards)
    bandit.update([0], square.period(2)[1][0, :1], [odd])
    assert bandit._algorithm.rewards.fair.mean > 300
    assert np.isfinite(bandit.select(*square.period(3)).index).all()


@every
def test_rewards_that_turn_out_to_be_decibels_end_it_with_a_warning(kind):
    bandit = toy.variant(kind, utility="fair")
    square.play(bandit, range(2))
    with pytest.warns(RuntimeWarning, match="decibels.*utility='sum'"):
        square.play(bandit, range(2, 4), transform=lambda rewards: -rewards / 2)
    assert bandit._algorithm.rewards.fair is None
