"""The fair utility of the exact and compact variants."""

import numpy as np
import pytest

from eval.worlds import WORLDS, play
from mmkernel import DKUCB
from mmkernel.bandit.shell.utility import FairUtility
from mmkernel.errors import InputError

both = pytest.mark.parametrize("compact", [False, True])
CONTEXTS = np.array([[[0, 0.0, 80, 0, 0], [1, np.pi, 80, 0, 0]]])


def gambled(count=200, unit=1.0):
    """Station 1 has the higher mean, and starves one time in two."""
    stations = np.arange(count) % 2
    return CONTEXTS[0, stations], unit * np.resize([450.0, 1.0, 450.0, 1400.0], count)


def taught(rewards=lambda values: values, **settings):
    policy = DKUCB(**settings)
    for context, reward in zip(*gambled(60), strict=True):
        policy.select([0], CONTEXTS)
        policy.update([0], [context], [rewards(reward)])
    return policy


def test_it_is_the_logarithm_that_touches_the_rewards_at_their_mean():
    utility, rewards = FairUtility(100.0), np.array([0.0, 100.0, 200.0])
    np.testing.assert_allclose(utility.of(rewards), 100 + 106 * np.log((rewards + 6) / 106))
    np.testing.assert_allclose(utility.inverse(utility.of(rewards)), rewards, atol=1e-9)
    np.testing.assert_allclose(utility.slope(rewards), 106 / (rewards + 6))


@both
@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_a_log_of_a_gamble_is_declined_by_the_fair_utility_alone(compact, unit):
    for utility, wanted in (("fair", 0), ("sum", 1)):
        policy = DKUCB(compact=compact, utility=utility)
        policy.warm_start(*gambled(unit=unit))
        policy.update([0, 0], CONTEXTS[0], [450 * unit, 700 * unit])
        assert policy.select([0], CONTEXTS).station == [wanted]


@both
def test_decibels_are_their_own_logarithm(compact):
    fair, total = (taught(lambda r: r / 50 - 90, compact=compact, utility=one) for one in ("fair", "sum"))
    np.testing.assert_array_equal(fair.select([0], CONTEXTS).mean, total.select([0], CONTEXTS).mean)


@both
def test_it_is_saved_and_kept_apart_from_the_sum(compact, tmp_path):
    policy = taught(compact=compact, utility="fair")
    policy.save(tmp_path / "bandit.npz")
    loaded = DKUCB.load(tmp_path / "bandit.npz")
    np.testing.assert_array_equal(loaded.select([0], CONTEXTS).mean, policy.select([0], CONTEXTS).mean)
    with pytest.raises(InputError, match="learned with utility=fair"):
        DKUCB.load(tmp_path / "bandit.npz", utility="sum")


@both
@pytest.mark.parametrize("world", ["few in range", "zeros at first", "a station fails"])
def test_it_learns_in_other_worlds(compact, world):
    first, last, _ = play("dk-ucb-compact" if compact else "dk-ucb", WORLDS[world], seed=7, utility="fair")
    assert last < min(first, 0.2)
