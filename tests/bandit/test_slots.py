"""The fleet's arrays against plain dicts and lists."""

import numpy as np
import pytest

from mmkernel.bandit.slots import Queues, SlotMap, column


def test_a_slot_map_acts_as_a_dict_even_when_restored():
    rng, plain, roster = np.random.default_rng(0), {}, SlotMap(value=column(-1))
    everyone = np.r_[np.arange(-9, 30), np.iinfo(np.int64).max]
    for step in range(60):
        keys, gone = rng.choice(everyone, (2, rng.integers(12)))
        slots = roster.open(keys)
        roster.value[slots] += 2
        plain |= {key: plain.get(key, -1) + 2 for key in keys}
        roster.drop(roster.find(gone))
        plain = {key: value for key, value in plain.items() if key not in gone}
        if step % 7 == 0:
            state, roster = roster.state_dict(), SlotMap(value=column(-1))
            roster.load_state_dict(state)
        assert roster.value[roster.find(everyone)].tolist() == [plain.get(key, -1) for key in everyone]
        assert len(roster) == len(plain)


def test_queues_keep_each_owners_order():
    queues, owners = Queues(1), np.array([2, 0, 2, 2, 0])
    queues.push(owners, np.array([7, 0, 7, 7, 0]), np.arange(5.0)[:, None])
    assert queues.pop(np.array([2, 1, 0]), np.array([2, 0, 1])).ravel().tolist() == [0, 2, 1]
    assert queues.peek(np.array([0, 2])).ravel().tolist() == [4, 3]


@pytest.mark.parametrize("first", [0, -400, 2**62])
def test_many_keys_are_found_among_consecutive_ones(first):
    roster = SlotMap()
    members = first + np.random.default_rng(0).permutation(300)
    slots = roster.add(members)
    strangers = np.array([first - 1, first + 300, np.iinfo(np.int64).min, np.iinfo(np.int64).max])
    assert roster.find(np.r_[members, strangers]).tolist() == [*slots, -1, -1, -1, -1]
