import numpy as np

from mmkernel.basics.hashing import joint_key, pair_keys, splitmix64


def test_splitmix_gives_the_generators_first_outputs_from_seed_zero():
    assert splitmix64(np.array([1, 2], np.uint64)).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_keys_tell_small_ids_and_their_order_apart():
    first, second = np.indices((200, 200)).reshape(2, -1) - 100
    assert len(np.unique(pair_keys(first, second))) == len(np.unique(joint_key(first, second))) == 200**2
