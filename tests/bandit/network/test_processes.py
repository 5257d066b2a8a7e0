"""Two real processes under seeded message faults, one of which is killed and started again."""

import math

import numpy as np
import pytest

from mmkernel.bandit.network.messages import decode
from tests.bandit import toy
from tests.bandit.loopback import End, RemoteEnd

KILLED_AT, PERIODS, JUDGED = 20, 80, 20


@pytest.mark.parametrize(
    ("variant", "killed"), [("compact", "vehicles"), ("compact", "stations"), ("exact", "stations")]
)
def test_learning_goes_on_and_every_sample_that_arrives_counts_once(variant, killed):
    ends = {
        role: (RemoteEnd if role == killed else End)(role, variant, 1) for role in ("vehicles", "stations")
    }
    replies, arrived, misses = [], set(), []
    try:
        for t in range(PERIODS):
            if t == KILLED_AT:
                ends[killed].kill()
                ends[killed] = RemoteEnd(killed, variant, 2)
                arrived = set() if killed == "stations" else arrived
            requests, missed = ends["vehicles"].turn(t, replies)
            replies, stored = ends["stations"].turn(t, requests)
            arrived |= {reward for data in requests for reward in decode(bytes.fromhex(data)).table[:, 4]}
            assert stored == len(arrived)
            misses += missed if t >= PERIODS - JUDGED else []
    finally:
        ends[killed].kill()
    alone = toy.bandit(variant == "compact", sync_threshold=math.inf)
    periods = range(PERIODS - JUDGED - toy.LIFETIME, PERIODS)
    unaided = [toy.miss(toy.step(alone, t, 2)[0], t, 2) for t in periods][-JUDGED:]
    assert np.median(misses) < 0.8 * np.median(np.concatenate(unaided))
