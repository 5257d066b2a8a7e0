import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import shapely
import torch
from gpytorch.kernels import MaternKernel

from mmkernel.bandit import LossyTransport
from mmkernel.bandit.aware import AwareUCB
from mmkernel.bandit.network import Kind, decode
from mmkernel.bandit.registry import make_policy
from mmkernel.errors import InputError
from mmkernel.kernels import StationKernel
from tests.bandit.aware.square import STATIONS_M, aware, period, play, samples
from tests.bandit.loopback import End, RemoteEnd
from tests.bandit.toy import assert_same


def samples_held(policy):
    return len(samples(policy)["slots"])


def test_a_saved_policy_goes_on_as_if_it_had_never_stopped(tmp_path):
    policy = aware(LossyTransport(0.1, 0.1, 0.1), footprints=True)
    policy.set_layout(dict(enumerate(STATIONS_M[:3])), [[(0, 0), (9, 0), (9, 9)]])
    play(policy, range(20))
    policy.save(tmp_path / "policy.npz")
    copies = [
        AwareUCB.load(tmp_path / "policy.npz", transport=LossyTransport(0.1, 0.1, 0.1)),
        copy.deepcopy(policy),
    ]
    choices = play(policy, range(20, 35))[0]
    for one in copies:
        assert (play(one, range(20, 35))[0] == choices).all()
        assert (one.learned, one.communication, one.dropped) == (
            policy.learned,
            policy.communication,
            policy.dropped,
        )


def test_the_bytes_counted_are_those_sent_and_those_that_stations_share():
    sent = []
    carried, direct = aware(lambda messages: sent.extend(messages) or messages), aware()
    assert (play(carried, range(15))[0] == play(direct, range(15))[0]).all()
    kinds = [decode(message).kind for message in sent]
    assert set(kinds) == set(Kind) - {Kind.SAMPLES, Kind.SUMMARY, Kind.MEASURED}
    assert kinds.count(Kind.BEACON) == kinds.count(Kind.REQUEST) == direct.communication.syncs == 90
    assert carried.communication == direct.communication
    between_stations = carried.communication.bytes_shared - sum(map(len, sent))
    assert between_stations > 0 == between_stations % direct._algorithm.station_side.learner.trainer.nbytes


def test_with_no_message_arriving_nothing_is_learned_and_the_nearest_is_used():
    policy = aware(lambda messages: [])
    assert (play(policy, range(5))[0] == play(make_policy("nearest"), range(5))[0]).all()
    assert samples_held(policy) == 0


def test_held_reports_count_once_and_a_corrupt_one_is_refused():
    held = []
    policy = aware(lambda messages: held.extend(messages) or [])
    play(policy, range(2))
    reports = [message for message in held if decode(message).kind is Kind.REQUEST]
    with pytest.raises(InputError, match="checksum"):
        policy.deliver(reports[-1][:-1] + bytes([reports[-1][-1] ^ 1]))
    assert samples_held(policy) == 0
    policy.deliver(reports)
    policy.deliver(reports[-1])
    assert samples_held(policy) == 12 and policy.dropped["repeated"] == 1


def test_reports_after_a_restart_from_an_old_file_are_not_taken_for_repeats():
    policy = aware(lambda messages: messages)
    play(policy, range(3))
    state = policy.state_dict()
    play(policy, range(3, 6))
    policy.load_state_dict(state)
    play(policy, range(6, 9))
    assert samples_held(policy) == 36


@pytest.mark.parametrize("message", [b"", b"MK" + bytes(80), "text", 5])
def test_what_is_no_message_is_refused(message):
    with pytest.raises(InputError, match="message"):
        aware().deliver(message)


@pytest.mark.parametrize("when", [0, 10])
def test_one_garbage_reward_does_not_set_the_scale(when):
    policy = aware()
    play(policy, range(when))
    with pytest.warns(RuntimeWarning, match="reward"):
        policy.update([0], period(0)[1][0, :1], [1e15])
        play(policy, range(when, 20))
    assert policy.learned["noise_std"] < 10


def test_a_vehicle_interferes_until_it_leaves_or_falls_silent():
    contexts = np.array([[[0, 1.0, 80, 0, 0]]])
    alone = aware().select([1], contexts).mean.item()
    means = []
    for leaves, time in [(False, 1), (True, 1), (False, 5)]:
        policy = aware()
        policy.select([2], contexts, time=0)
        policy.remove_vehicles([2] * leaves)
        means.append(policy.select([1], contexts, time=time).mean.item())
    assert means[0] < alone / 2 and means[1:] == [alone, alone]


def test_a_removed_station_starts_afresh():
    policy = aware()
    play(policy, range(10))
    policy.remove_stations([0, 1, 2, 3, 3, 8])
    assert samples_held(policy) == 0
    play(policy, range(10, 12))
    assert samples_held(policy) == 12


def test_what_is_kept_is_bounded():
    policy = aware(window=16, retention=5.0)
    play(policy, range(60))
    assert samples_held(policy) <= 4 * 16
    assert len(policy.state_dict()["station_side"]["awaited"]["periods"]) == 1
    for t in range(60, 80):
        policy.select(*period(t))
    assert len(policy.state_dict()["station_side"]["awaited"]["periods"]) == 6


@pytest.mark.parametrize("reward", [0.0, -3.0, 1e-30, 1e17])
@pytest.mark.parametrize("distance", [0.0, 1e12])
def test_constant_rewards_and_odd_contexts_give_finite_forecasts(reward, distance):
    policy, contexts = aware(), np.zeros((3, 2, 5))
    contexts[..., 0], contexts[..., 1], contexts[..., 2] = [5, 2**40], -1e-12, distance
    vehicles, mask = np.array([2**62, -4, 0]), np.array([[1, 1], [0, 1], [0, 0]], bool)
    for _ in range(8):
        decision = policy.select(vehicles, contexts, mask)
        policy.update(vehicles[:2], decision.context[:2], [reward] * 2)
    assert decision.choice[1:].tolist() == [1, -1]
    assert np.isfinite(decision.mean[mask]).all() and np.isfinite(decision.std[mask]).all()
    assert not len(policy.select([], np.zeros((0, 0, 5))).choice)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_it_learns_alike_whatever_mode_torch_is_in(mode, tmp_path):
    plain, before = aware(), torch.get_default_dtype()
    play(plain, range(8))
    torch.set_default_dtype(torch.float64)
    try:
        with mode():
            play(policy := aware(), range(4))
            policy.save(tmp_path / "policy.npz")
            play(policy := AwareUCB.load(tmp_path / "policy.npz"), range(4, 8))
    finally:
        torch.set_default_dtype(before)
    assert_same(policy.select(*period(8)), plain.select(*period(8)), 1e-4)


def matern(length):
    return StationKernel(active_dims=[0]) * MaternKernel(active_dims=[1, 2]).initialize(lengthscale=length)


def test_a_users_kernel_shapes_the_field_and_is_needed_to_load(tmp_path):
    rough, smooth = AwareUCB(kernel=matern(0.5)), AwareUCB(kernel=matern(500.0))
    for policy in (rough, smooth):
        play(policy, range(10))
    rough.save(path := tmp_path / "policy.npz")
    decision = rough.select(*period(10))
    assert np.abs(decision.mean - smooth.select(*period(10)).mean).max() > 0.5
    assert_same(AwareUCB.load(path, matern(0.5)).select(*period(10)), decision)
    for kernel, cause in [(None, "cannot hold its kernel"), (matern(500.0), "another kernel")]:
        with pytest.raises(InputError, match=cause):
            AwareUCB.load(path, kernel)


def test_two_paths_to_one_station_get_a_quote_each():
    for transport in (None, lambda messages: messages):
        near, far = aware(transport).select([0], [[[0, 0.5, 40, 0, 0], [0, 2.0, 180, 0, 0]]]).mean[0]
        assert near > 2 * far


def test_the_retired_kernel_warns_and_changes_nothing():
    with pytest.warns(DeprecationWarning, match="retired"):
        policy = aware(kernel="gaussian")
    assert (play(policy, range(5))[0] == play(aware(), range(5))[0]).all()


def test_threads_take_turns():
    policy = aware()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda start: play(policy, range(start, start + 8)), (0, 8, 16)))
    assert samples_held(policy) == 24 * 6


@pytest.mark.parametrize(
    ("stations", "footprints", "cause"),
    [
        ([1, 2], None, "east and north"),
        ({}, None, "east and north"),
        ([[0, np.nan]], None, "finite"),
        ([[0, 1e30]], None, "origin"),
        ({"north": (0, 0)}, None, "ids"),
        ([[0, 0]], "map.osm", "list of polygons"),
        ([[0, 0]], [[(0, 0), (1, 1)]], "footprint 0"),
        ([[385e3, 6672e3]], [shapely.box(24.9, 60.1, 25.0, 60.2)], "one frame"),
    ],
)
def test_a_bad_layout_is_refused(stations, footprints, cause):
    with pytest.raises(InputError, match=cause):
        aware(footprints=True).set_layout(stations, footprints)


@pytest.mark.parametrize("options", [{"rounds": 0}, {"courtesy": 2}, {"kernel": "rbf"}, {"window": 1.5}])
def test_a_bad_option_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        make_policy("dk-ucb-aware", options)


def test_vehicles_and_stations_learn_in_separate_processes():
    """Quotes cross between periods, so each vehicle chooses by those of the period before."""
    vehicles, stations = End("vehicles", "aware", 1), RemoteEnd("stations", "aware", 1)
    replies, arrived, misses = [], set(), []
    try:
        for t in range(60):
            sent, missed = vehicles.turn(t, replies)
            replies, stored = stations.turn(t, sent)
            messages = [decode(bytes.fromhex(data)) for data in sent]
            arrived |= {reward for one in messages if one.kind is Kind.REQUEST for reward in one.table[:, 4]}
            assert stored == len(arrived)
            misses.append(missed)
    finally:
        stations.kill()
    early, late = (np.nanmedian(np.concatenate(part)) for part in (misses[2:12], misses[40:]))
    assert late < 0.7 * early
