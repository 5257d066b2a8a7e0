"""Both variants in someone else's loop."""

import copy
import math
import struct
import zlib

import numpy as np
import pytest
import torch

from mmkernel import DKUCB, MmWaveKernel
from mmkernel.bandit import LossyTransport
from mmkernel.bandit.network import messages
from mmkernel.bandit.registry import make_policy, policy_options
from mmkernel.errors import InputError
from mmkernel.io import save_state
from tests import reference
from tests.bandit import toy
from tests.bandit.toy import both, stored


class Tap:
    """A transport that records what is sent."""

    def __init__(self, network=lambda sent: sent):
        self.sent, self.network = [], network

    def __call__(self, sent):
        self.sent += sent
        return self.network(sent)


def uploads(data):
    requests = [m for m in map(messages.decode, data) if m.kind is messages.Kind.REQUEST]
    return {(m.session, m.sequence + i) for m in requests for i in range(len(m.table))}


@both
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bytes_on_the_wire_change_nothing_and_are_all_counted(compact, dtype):
    tap = Tap()
    direct, wired = toy.bandit(compact, dtype=dtype), toy.bandit(compact, dtype=dtype, transport=tap)
    for t in range(40):
        toy.assert_same(toy.step(direct, t)[0], toy.step(wired, t)[0])
    assert direct.communication.bytes_shared == sum(map(len, tap.sent))


@both
def test_a_bad_network_counts_no_sample_twice_and_learning_goes_on(compact):
    network, arrived = LossyTransport(loss=0.2, repeat=0.2, delay=0.2), Tap()
    bandit = toy.bandit(compact, transport=lambda sent: arrived(network(sent)))
    toy.regret(bandit, 0, 150)
    lossy = toy.median_miss(bandit, 150, 200)
    assert stored(bandit) == len(uploads(arrived.sent))
    alone = toy.bandit(compact, sync_threshold=math.inf)
    assert lossy < 0.7 * toy.median_miss(alone, 126, 200)
    if not compact:
        for _, samples, _ in bandit.state_dict()["contacts"]["histories"]:
            assert len(np.unique(samples[:, messages.REWARD])) == len(samples)


@both
def test_replaying_every_message_long_after_adds_nothing(compact):
    tap = Tap()
    bandit = toy.bandit(compact, transport=tap, retention=30.0)
    toy.regret(bandit, 0, 100)
    before = stored(bandit)
    with pytest.warns(RuntimeWarning, match="older than retention"):
        for data in tap.sent[::-1]:
            bandit.deliver(data)
    assert stored(bandit) == before > 0


def resealed(data, offset, replacement):
    body = data[:offset] + replacement + data[offset + len(replacement) : -4]
    return body + struct.pack("<I", zlib.crc32(body))


@both
def test_corrupt_messages_are_refused_with_the_state_intact(compact):
    tap = Tap()
    bandit, twin = toy.bandit(compact, transport=tap), toy.bandit(compact)
    for policy in (bandit, twin):
        toy.regret(policy, 0, 20)
    data = max(tap.sent, key=len)
    flipped = [data[:i] + bytes([data[i] ^ 4]) + data[i + 1 :] for i in range(len(data))]
    sealed = [resealed(data, 4, b"\x09"), resealed(data, 65, struct.pack("<d", math.nan))]
    for bad in [b"", "text", data[:-1], data + b"\0", *flipped, *sealed]:
        with pytest.raises(InputError, match="message"):
            bandit.deliver(bad)
    with pytest.raises(InputError, match="version 3"):
        bandit.deliver(resealed(data, 2, b"\x03"))
    with pytest.raises(InputError, match="other variant"):
        toy.bandit(not compact).deliver(tap.sent[-1])
    toy.assert_same(toy.step(bandit, 20)[0], toy.step(twin, 20)[0])


def test_a_transport_that_corrupts_acts_as_one_that_loses():
    bandit = toy.bandit(transport=lambda sent: [data[1:] for data in sent])
    with pytest.warns(RuntimeWarning, match="refused"):
        toy.step(bandit, 0)
    assert stored(bandit) == 0


def test_version_1_bytes():
    message = messages.Message(
        messages.Kind.REQUEST, 1, 2, 3, 4.0, 5, 6, 0.5, 8.0, np.ones((1, 6), np.float32)
    )
    fields = struct.pack("<qqQdIIddI6f", 1, 2, 3, 4.0, 5, 6, 0.5, 8.0, 1, *[1.0] * 6)
    assert message.encode()[:-4] == b"MK\x01\x04\x00" + fields
    assert messages.decode(message.encode())[:-1] == message[:-1]


def test_late_and_shuffled_rewards_give_the_same_exact_posterior():
    x, queries = reference.contexts(40), reference.contexts(6, seed=1)[None]
    y, prompt, late = reference.rewards(x), *(toy.bandit(sync_threshold=math.inf) for _ in range(2))
    for i in range(40):
        prompt.update([0], prompt.select([0], x[None, i : i + 1]).context, y[i : i + 1])
        late.select([0], x[None, i : i + 1])
    for rows in np.array_split(np.random.default_rng(0).permutation(40), 7):
        late.select([0], queries)
        late.update(np.zeros(len(rows)), x[rows], y[rows])
    toy.assert_same(prompt.select([0], queries), late.select([0], queries), 1e-9)


@both
def test_learns_from_rewards_that_are_late_or_never_come(compact):
    bandit, rng, waiting, misses = toy.bandit(compact, retention=30.0), np.random.default_rng(0), [], []
    for t in range(200):
        vehicles, contexts, mask, rewards = toy.period(t)
        decision = bandit.select(vehicles, contexts, mask)
        earned = rewards[np.arange(len(vehicles)), decision.choice]
        misses.append(toy.miss(decision, t))
        waiting += [
            (t + rng.choice([0, 1, 3, 999]), *s) for s in zip(vehicles, decision.context, earned, strict=True)
        ]
        if due := [sample[1:] for sample in waiting if sample[0] == t]:
            bandit.update(*zip(*due, strict=True))
    assert np.median(np.concatenate(misses[150:])) < 0.7 * np.median(np.concatenate(misses[:30]))
    assert len(bandit._algorithm.vehicles) < 20  # of 50: the silent were forgotten


@both
def test_departures_free_memory(compact):
    bandit = toy.bandit(compact)
    toy.regret(bandit, 0, 30)
    contacts = bandit._algorithm.contacts
    factors = contacts.summaries.posteriors.buffers if compact else contacts.bank
    assert factors.nbytes > 0
    bandit.remove_vehicles(range(10))
    assert factors.nbytes == len(contacts) == len(contacts.vehicles) == 0


@both
def test_a_removed_station_starts_afresh(compact):
    bandit = toy.bandit(compact)
    toy.regret(bandit, 0, 60)
    bandit.remove_stations([0, 1, 2, 3, 99])
    decision, _ = toy.step(bandit, 60)
    np.testing.assert_allclose(np.nanmax(decision.std, axis=1), np.nanmin(decision.std, axis=1))
    assert stored(bandit) == len(decision.choice)


@both
def test_outages_and_empty_periods(compact):
    bandit, contexts = toy.bandit(compact), np.full((2, 2, 5), np.nan)
    contexts[0, 1] = [3, 0, 50, 0, 0]
    decision = bandit.select([5, 6], contexts, np.isfinite(contexts[..., 0]))
    assert decision.station.tolist() == [3, -1]
    assert np.isfinite(decision.mean).tolist() == [[False, True], [False, False]]
    assert bandit.select([], np.empty((0, 0, 5))).choice.shape == (0,)


@both
def test_the_rewards_unit_does_not_matter(compact):
    plain, scaled = toy.bandit(compact), toy.bandit(compact)
    for t in range(60):
        np.testing.assert_array_equal(
            toy.step(plain, t)[0].choice, toy.step(scaled, t, transform=lambda r: r * 2**30)[0].choice
        )


@both
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_resumed_bandit_equals_an_uninterrupted_one(compact, dtype, tmp_path):
    def network():
        return LossyTransport(0.1, 0.1, 0.1)

    whole = DKUCB(
        MmWaveKernel("tapered", 33.3, angle_width=1.1), compact=compact, dtype=dtype, transport=network()
    )
    toy.regret(whole, 0, 50)
    whole.save(tmp_path / "bandit.npz")
    resumed = DKUCB.load(tmp_path / "bandit.npz", transport=network())
    for t in range(50, 90):
        toy.assert_same(toy.step(whole, t)[0], toy.step(resumed, t)[0])
    assert whole.communication == resumed.communication


def test_bad_saved_files(tmp_path):
    path = tmp_path / "bandit.npz"
    with pytest.raises(InputError, match="cannot read"):
        DKUCB.load(path)
    toy.bandit().save(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        DKUCB.load(path)
    save_state(path, "mmkernel-bandit", 5, {})
    with pytest.raises(InputError, match="version 5"):
        DKUCB.load(path)


@both
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b, x: b.select([0, 0], np.stack([x, x])), "twice"),
        (lambda b, x: b.select([0], x), "1 × C × 5"),
        (lambda b, x: b.select(["car"], x[None]), "integers"),
        (lambda b, x: b.select([0], x[None] + 0.5), "station ids"),
        (lambda b, x: b.select([0], x[None], [True]), "mask"),
        (lambda b, x: b.select([0], x[None], time=math.nan), "time"),
        (lambda b, x: b.update([0, 1], x, [math.inf, math.nan]), "finite"),
        (lambda b, x: b.update([0], x, [1.0, 2.0]), "1 vehicles for 2"),
    ],
)
def test_bad_calls_change_nothing(compact, call, message):
    bandit, twin = toy.bandit(compact), toy.bandit(compact)
    with pytest.raises(InputError, match=message):
        call(bandit, reference.contexts(2))
    toy.assert_same(toy.step(bandit, 0)[0], toy.step(twin, 0)[0])
    assert bandit.communication == twin.communication


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0}, "noise must be from"),
        ({"inducing_points": 8}, "unknown option inducing_points"),
        ({"trigger": "always"}, "information, paper"),
        ({"dtype": torch.float16}, "float32 or float64"),
        ({"device": "abacus"}, "use auto, cpu, cuda"),
        ({"kernel": "rbf"}, "MmWaveKernel"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        DKUCB(**options)


@pytest.mark.parametrize("kind", ["dk-ucb", "dk-ucb-compact", "gauss", "gauss-ard"])
def test_presets_rebuild_from_their_options_and_their_files(kind, tmp_path):
    bandit = make_policy(kind, policy_options(kind, {"alpha": 0.125}))
    toy.regret(bandit, 0, 10)
    bandit.save(tmp_path / "saved")
    twin = DKUCB.load(tmp_path / "saved")
    assert twin.settings.alpha == 0.125
    toy.assert_same(toy.step(bandit, 10)[0], toy.step(twin, 10)[0])


@both
def test_a_copy_saved_between_select_and_update_goes_on_alike(compact, tmp_path):
    bandit = toy.bandit(compact)
    toy.regret(bandit, 0, 30)
    vehicles, contexts, mask, _ = toy.period(29)
    chosen = bandit.select(vehicles, contexts, mask).context
    copy.deepcopy(bandit).save(tmp_path / "saved")
    twin = DKUCB.load(tmp_path / "saved")
    for policy in (bandit, twin):
        policy.update(vehicles, chosen, np.arange(len(vehicles)))
    toy.assert_same(toy.step(bandit, 30)[0], toy.step(twin, 30)[0], 1e-12)
