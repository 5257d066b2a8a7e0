"""Measured powers in all three variants, in a square whose links fade in a way that no map can know."""

import copy
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from mmkernel import DKUCB, AwareUCB
from mmkernel.bandit import LossyTransport, Policy
from mmkernel.errors import InputError
from tests.bandit.aware import square
from tests.bandit.toy import Side, assert_same, every, variant

COUNT = 16
FADING_DB = 8.0


@cache
def fading_db(memory):
    steps = np.random.default_rng(0).normal(0, FADING_DB * (1 - memory**2) ** 0.5, (400, COUNT, 4))
    return lfilter([1], [1, -memory], steps, axis=0)


def period(t, memory=0.0):
    """Vehicles, contexts and each link's power over the noise in dB."""
    vehicles, contexts = square.period(t, COUNT)
    station, bearing, distance = np.moveaxis(contexts[..., :3], -1, 0)
    mapped_db = 20 - 20 * np.log10(distance / 100) + 6 * np.sin(3 * bearing + 2 * station)
    return vehicles, contexts, mapped_db + fading_db(memory)[t]


def rate(powers_db):
    return np.log2(1 + 10 ** (powers_db / 10))


def as_they_are(powers_db, t):
    return powers_db - 90


def nothing(powers_db, t):
    return None


def step(policy, t, meter=as_they_are, *, memory=0.0, reward=rate, share=1.0):
    """Play one period; return the decision and the mean regret."""
    vehicles, contexts, powers_db = period(t, memory)
    measured = meter(powers_db, t)
    if share < 1:
        measured = np.where(policy.to_measure(vehicles, contexts, share=share), measured, np.nan)
    decision = policy.select(vehicles, contexts, measured=measured)
    rewards = reward(powers_db)
    earned = rewards[vehicles, decision.choice]
    policy.update(vehicles, decision.context, earned)
    return decision, np.mean(rewards.max(axis=1) - earned)


def late_regret(policy, meter=as_they_are, periods=60, **options):
    regrets = [step(policy, t, meter, **options)[1] for t in range(periods)]
    return np.mean(regrets[periods // 2 :])


@cache
def unmeasured_regret(kind):
    return late_regret(variant(kind), nothing)


@cache
def _trained(kind):
    policy = variant(kind)
    return policy, late_regret(policy)


def trained(kind):
    return copy.deepcopy(_trained(kind)[0])


@every
def test_measurements_take_away_most_of_the_regret(kind):
    assert _trained(kind)[1] < 0.2 * unmeasured_regret(kind)


@every
def test_measuring_nothing_is_the_same_as_giving_no_measurements(kind):
    plain, blank = variant(kind), variant(kind)
    for t in range(6):
        assert_same(step(plain, t, nothing)[0], step(blank, t, lambda powers, t: np.nan * powers)[0])
    assert plain.communication == blank.communication


@every
def test_the_offset_does_not_matter(kind):
    dbm, snr = variant(kind), variant(kind)
    for t in range(10):
        assert_same(step(dbm, t)[0], step(snr, t, lambda powers, t: powers + 0.5)[0], tolerance=1e-3)


@every
@pytest.mark.parametrize("fault", ["useless", "stuck"])
def test_measurements_that_say_nothing_do_no_harm(kind, fault):
    def meter(powers_db, t):
        return np.random.default_rng(t if fault == "useless" else 0).normal(-70, 15, powers_db.shape)

    assert late_regret(variant(kind), meter) < 1.15 * unmeasured_regret(kind)


@pytest.mark.parametrize("kind", ["dk-ucb-compact", "dk-ucb-aware"])
def test_noisy_measurements_are_weighed_against_the_map(kind):
    def meter(powers_db, t):
        return powers_db + np.random.default_rng(t).normal(0, 1.5 * FADING_DB, powers_db.shape)

    def of_the_loudest(t):
        powers_db = period(t)[2]
        loudest = powers_db[np.arange(COUNT), meter(powers_db, t).argmax(axis=1)]
        return np.mean(rate(powers_db.max(axis=1)) - rate(loudest))

    alone = min(unmeasured_regret(kind), np.mean([of_the_loudest(t) for t in range(30, 60)]))
    assert late_regret(variant(kind), meter) < 0.92 * alone


@pytest.mark.parametrize("kind", ["dk-ucb-compact", "dk-ucb-aware"])
def test_how_long_a_measurement_holds_is_learned(kind):
    def lift_a_period_later(memory):
        policy = variant(kind)
        late_regret(policy, lambda powers, t: None if t % 2 else powers, periods=80, memory=memory)
        means = []
        for twin, extra_db in ((copy.deepcopy(policy), 10.0), (policy, 0.0)):
            vehicles, contexts, powers_db = period(80, memory)
            twin.select(vehicles, contexts, measured=powers_db + np.array([extra_db, 0, 0, 0]))
            means.append(twin.select(*period(81)[:2]).mean[:, 0])
        return np.mean(means[0] - means[1])

    ten_db = np.log2(10)
    assert lift_a_period_later(0.95) > 0.4 * ten_db
    assert lift_a_period_later(0.0) < 0.2 * ten_db


@pytest.mark.parametrize("kind", ["dk-ucb-compact", "dk-ucb-aware"])
def test_a_cap_is_learned(kind):
    def rise_above_the_cap(policy):
        vehicles, contexts, _ = period(100)
        twins = copy.deepcopy(policy), copy.deepcopy(policy)
        low, high = (
            twin.select(vehicles, contexts, measured=np.full((COUNT, 4), db - 90.0)).mean
            for twin, db in zip(twins, (32, 42), strict=True)
        )
        return np.mean(high - low)

    capped = variant(kind)
    late_regret(capped, periods=100, reward=lambda powers_db: rate(np.minimum(powers_db, 27)))
    assert rise_above_the_cap(trained(kind)) > 2.5
    assert rise_above_the_cap(capped) < 1.0


def test_the_louder_of_two_bands_on_one_mast_is_found_to_be_the_slower():
    policy = variant("dk-ucb-aware", interferers=0)
    for t in range(40):
        vehicles, contexts, powers_db = period(t)
        contexts = contexts[:, [0, 0]]
        contexts[:, 1, 0] = 1
        rewards = rate(powers_db[:, :1] - np.array([0, 5]))
        decision = policy.select(vehicles, contexts, measured=powers_db[:, :1] + np.array([0, 15]))
        used = vehicles, (vehicles + t) % 2
        policy.update(vehicles, contexts[used], rewards[used])
    assert (decision.choice == 0).all()
    np.testing.assert_allclose(decision.mean, rewards, atol=0.6)


@every
def test_a_station_that_is_measured_and_never_used_is_mapped_all_the_same(kind):
    def forecast_for_a_newcomer(extra_db):
        policy = variant(kind)
        for t in range(60):
            vehicles, contexts, powers_db = period(t)
            powers_db[:, 3] += extra_db
            decision = policy.select(vehicles, contexts, measured=powers_db)
            used = vehicles, decision.index[:, :3].argmax(axis=1)
            policy.update(vehicles, contexts[used], rate(powers_db[used]))
        vehicles, contexts, _ = period(60)
        for _ in range(26):  # after so many periods the exact variant asks for news of a station
            decision = policy.select(vehicles + COUNT, contexts)
        return decision.mean[:, 3].mean()

    assert forecast_for_a_newcomer(8.0) > forecast_for_a_newcomer(-8.0) + 1.0


@every
@pytest.mark.parametrize("mark", [0.0, 2147483647.0, -np.inf])
def test_a_placeholder_is_left_out_and_counted(kind, mark):
    marked, blank = trained(kind), trained(kind)
    where = np.arange(4) == 2
    with pytest.warns(RuntimeWarning, match=f"left out {COUNT} of the measurements"):
        decision, _ = step(marked, 60, lambda powers, t: np.where(where, mark, powers - 90))
    assert_same(decision, step(blank, 60, lambda powers, t: np.where(where, np.nan, powers - 90))[0])
    assert marked.dropped["measurements"] == COUNT


def test_a_zero_among_ratios_in_decibels_is_a_power():
    policy = DKUCB()
    vehicles, contexts, _ = period(0)
    policy.select(vehicles, contexts, measured=np.tile([-6, 0, 1, 12], (COUNT, 1)))
    assert policy.dropped["measurements"] == 0


@every
def test_bad_arguments_are_refused_before_anything_changes(kind):
    policy, twin = variant(kind), variant(kind)
    vehicles, contexts, powers_db = period(0)
    with pytest.raises(InputError, match=r"measured powers of shape \(16, 4\)"):
        policy.select(vehicles, contexts, measured=powers_db[:, :3])
    with pytest.raises(InputError, match="share"):
        policy.to_measure(vehicles, contexts, share=20)
    assert_same(step(policy, 0)[0], step(twin, 0)[0])


@every
def test_measurements_cost_bytes_and_the_wire_changes_nothing(kind):
    plain, direct = variant(kind), variant(kind)
    wired = variant(kind, transport=lambda messages: messages)
    for t in range(8):
        step(plain, t, nothing)
        assert_same(step(direct, t, share=0.5)[0], step(wired, t, share=0.5)[0], tolerance=1e-9)
    assert wired.communication.bytes_shared == direct.communication.bytes_shared
    if kind == "dk-ucb-aware":  # in the others, a measurement leaves its vehicle only as a sample
        assert direct.communication.bytes_shared > plain.communication.bytes_shared


def test_stations_in_a_process_of_their_own_use_the_measurements():
    stations = Side(AwareUCB)

    def transport(messages):
        stations.bandit.deliver(messages)
        return stations.flush()

    assert late_regret(AwareUCB(transport=transport), periods=40) < 0.4 * unmeasured_regret("dk-ucb-aware")
    assert stations.bandit.learned["measurement_trust"] > 0.6


@every
@pytest.mark.parametrize("lossy", [False, True])
def test_a_bandit_that_is_saved_between_a_choice_and_its_reward_goes_on_exactly(kind, lossy, tmp_path):
    def transport():
        return LossyTransport(loss=0.2) if lossy else None

    policy = variant(kind, transport=transport())
    late_regret(policy, periods=8, share=0.5)
    vehicles, contexts, powers_db = period(8)
    decision = policy.select(vehicles, contexts, measured=powers_db - 90)
    policy.save(tmp_path / "bandit.npz")
    loaded = type(policy).load(tmp_path / "bandit.npz", transport=transport())
    for one in (policy, loaded):
        one.update(vehicles, decision.context, rate(powers_db[vehicles, decision.choice]))
    for t in range(9, 13):
        assert_same(step(policy, t, share=0.5)[0], step(loaded, t, share=0.5)[0])


@every
def test_rewards_that_come_late_still_show_what_measurements_are_worth(kind):
    policy, waiting, regrets = variant(kind), [], []
    for t in range(60):
        vehicles, contexts, powers_db = period(t)
        decision = policy.select(vehicles, contexts, measured=powers_db)
        earned = rate(powers_db[vehicles, decision.choice])
        waiting.append((vehicles, decision.context, earned))
        regrets.append(np.mean(rate(powers_db.max(axis=1)) - earned))
        if t >= 3:
            policy.update(*waiting.pop(0))
    assert np.mean(regrets[30:]) < 0.25 * unmeasured_regret(kind)


@every
def test_a_removed_station_leaves_no_measurement_behind(kind):
    def forecast(extra_db):
        policy = trained(kind)
        vehicles, contexts, powers_db = period(60)
        powers_db[:, 3] += extra_db
        policy.select(vehicles, contexts, measured=powers_db - 90)
        policy.remove_stations([3])
        return policy.select(*period(61)[:2]).mean[:, 3]

    np.testing.assert_allclose(forecast(10.0), forecast(-10.0), atol=0.05)


class Plain(Policy):
    def score(self, vehicles, contexts, mask):
        return (
            np.zeros(mask.shape)
            if self.given_measurements is None
            else np.nan_to_num(self.given_measurements)
        )


def test_a_users_policy_finds_its_measurements():
    vehicles, contexts, powers_db = period(0)
    choice = Plain().select(vehicles, contexts, measured=powers_db).choice
    np.testing.assert_array_equal(choice, powers_db.argmax(axis=1))


@pytest.mark.parametrize("build", [Plain, DKUCB])
@pytest.mark.parametrize("share", [0.0, 0.2, 1.0])
def test_the_share_holds_on_average_even_for_one_vehicle(build, share):
    policy, asked = build(), []
    mask = np.array([[True, True, True, False]])
    for t in range(300):
        vehicles, contexts = square.period(t, 1)
        asked.append(policy.to_measure(vehicles, contexts, mask, share))
        policy.select(vehicles, contexts, mask)
    assert not np.any(asked, axis=0)[~mask].any()
    assert np.sum(asked) / (3 * len(asked)) == pytest.approx(share, abs=0.03 * (0 < share < 1))


@every
def test_asking_what_to_measure_changes_nothing(kind):
    asked, twin = trained(kind), trained(kind)
    for t in range(60, 63):
        first, second = (asked.to_measure(*period(t)[:2]) for _ in range(2))
        np.testing.assert_array_equal(first, second)
        asked.to_measure([999], period(t)[1][:1], share=1.0)
        assert_same(step(asked, t)[0], step(twin, t)[0])


def test_measurements_go_where_the_choice_is_in_doubt_and_the_vehicle_is_weak():
    # Each vehicle is parked, and has these powers at two stations of its own.
    powers_db = np.array([[35.0, 5.0], [35.0, 34.0], [1.0, 0.0]])
    vehicles = np.arange(3)
    contexts = np.zeros((3, 2, 5))
    contexts[..., 0] = np.arange(6).reshape(3, 2)
    contexts[..., 2] = 50.0
    policy = DKUCB(compact=True, distance_prior=False)
    policy.warm_start(np.tile(contexts.reshape(6, 5), (50, 1)), np.tile(rate(powers_db).ravel(), 50))
    decision = policy.select(vehicles, contexts)
    policy.update(vehicles, decision.context, rate(powers_db[vehicles, decision.choice]))
    policy.select(vehicles, contexts)
    assert policy.to_measure(vehicles, contexts, share=1 / 3).sum(axis=1).tolist() == [0, 0, 2]
    assert policy.to_measure(vehicles, contexts, share=2 / 3).sum(axis=1).tolist() == [0, 2, 2]
