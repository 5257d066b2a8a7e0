"""With no options, every variant learns in worlds that owe nothing to the simulator."""

import pytest

from eval.worlds import WORLDS, regrets
from mmkernel.bandit.registry import make_policy
from tests.bandit.toy import every


@every
@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.filterwarnings("ignore:left out a reward")
def test_regret_falls_to_far_below_chance(kind, world):
    first, last = regrets(make_policy(kind), WORLDS[world], seed=7)
    slow = (kind, world) == ("dk-ucb", "a station recovers")  # each vehicle must find that out for itself
    assert last < min(first, 0.45 if slow else 0.15)
