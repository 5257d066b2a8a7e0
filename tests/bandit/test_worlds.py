"""With no options, every variant learns in worlds that owe nothing to the simulator."""

import pytest

from eval.worlds import WORLDS, play
from tests.bandit.toy import every


@every
@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_regret_falls_to_far_below_chance_and_the_rate_is_the_nearest_stations_at_least(kind, world):
    first, last, of_nearest = play(kind, WORLDS[world], seed=7)
    assert of_nearest >= 0.95
    slow = (kind, world) == ("dk-ucb", "a station recovers")  # each vehicle must find that out for itself
    if world != "lost link":
        assert last < min(first, 0.3 if slow else 0.15)
