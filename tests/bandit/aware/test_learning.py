import numpy as np
import pytest
import shapely

from mmkernel import AwareUCB, MmWaveKernel
from mmkernel.bandit import LossyTransport
from mmkernel.bandit.registry import make_policy
from tests.bandit.aware.square import STATIONS_M, aware, period, play, rates, samples


def late_regret(policy, **options):
    return play(policy, range(120), **options)[1][60:].mean()


@pytest.fixture(scope="module")
def blind_regret():
    return late_regret(aware(interferers=0))


def test_it_learns_interference_from_contexts_and_rewards_alone(blind_regret):
    assert late_regret(make_policy("dk-ucb-aware")) < 0.4 * blind_regret


def test_it_still_does_on_a_network_that_mishandles_a_fifth_of_the_messages(blind_regret):
    policy = aware(LossyTransport(loss=0.1, repeat=0.05, delay=0.05))
    assert late_regret(policy) < 0.8 * blind_regret
    assert policy.dropped["repeated"] > 0 and policy.dropped["stale"] > 0


def test_it_loses_nothing_where_vehicles_do_not_interfere():
    nearest = late_regret(make_policy("nearest"), interference=0)
    blind, full = (
        np.mean([late_regret(aware(interferers=heard), interference=0, count=count) for count in (5, 6, 7)])
        for heard in (0, 12)
    )
    assert full < blind + 0.02 < 0.2 * nearest


def test_the_unit_of_the_rewards_changes_no_choice():
    plain, scaled = (play(aware(), range(25), transform=lambda y, k=k: y * k)[0] for k in (1, 2.0**30))
    assert (plain == scaled).all()


def test_it_learns_from_the_decibels_of_one_vehicle():
    options = {"count": 1, "transform": lambda rewards: 3 * rewards - 130}
    assert late_regret(aware(), **options) < 0.3 * late_regret(make_policy("nearest"), **options)


def test_it_learns_what_a_handover_costs_and_makes_fewer():
    policy = aware()
    weighed, unweighed = (
        play(one, range(100), handover=0.3)[0] for one in (policy, aware(weigh_handovers=False))
    )
    assert 0.12 < policy.learned["handover_share"] < 0.35  # it starts from 0, and the run is short
    assert np.count_nonzero(np.diff(weighed, axis=0)) < 0.95 * np.count_nonzero(np.diff(unweighed, axis=0))


def test_a_log_teaches_it_before_the_first_period():
    contexts = np.concatenate([period(t)[1] for t in range(500, 530)])
    taught = aware()
    taught.warm_start(contexts.reshape(-1, 5), rates(contexts, 0).ravel())
    assert taught.communication.bytes_shared == 0
    warm, cold = (play(policy, range(8), interference=0)[1].mean() for policy in (taught, aware()))
    assert warm < 0.3 * cold


def test_footprints_turn_a_newcomer_from_a_hidden_station_only_if_asked_for():
    vehicles, contexts = period(0, count=1)  # at (25, 0), equally far from stations 1 and 3
    means = []
    for wanted in (False, True):
        policy = aware(footprints=wanted)
        policy.set_layout(STATIONS_M, [shapely.box(35, -50, 65, -20)])
        means.append(policy.select(vehicles, contexts).mean[0])
    assert means[0][1] == pytest.approx(means[0][3], abs=1e-3)
    assert means[1][1] < 0.5 * means[1][3]


def test_a_late_reward_teaches_what_a_prompt_one_does():
    prompt, late = aware(tracking=False), aware(tracking=False)
    vehicles, contexts = period(0)
    chosen = [policy.select(vehicles, contexts).context for policy in (prompt, late)]
    for t in (1, 2):
        late.select(*period(t))
    for policy, rows in zip((prompt, late), chosen, strict=True):
        policy.update(vehicles, rows, 5.0 + vehicles)
    assert len(samples(late)["slots"]) == 6 and not samples(late)["unknown"].any()
    np.testing.assert_equal(samples(late), samples(prompt))


def test_the_compact_variant_tunes_itself_to_a_short_field():
    policy = make_policy("dk-ucb-compact", {"self_tuning": True, "noise": 5.0})
    fixed = make_policy("dk-ucb-compact", {"noise": 5.0})
    tuned, untuned = (play(one, range(220), interference=0)[1][150:].mean() for one in (policy, fixed))
    assert tuned < 0.8 * untuned


def test_the_default_kernel_tunes_itself_to_a_rough_field_and_a_users_stays_fixed():
    own = AwareUCB(kernel=MmWaveKernel("tapered", 40.0, None, None, angle_width=0.5))
    policies, generator = [aware(), aware(self_tuning=False), own], np.random.default_rng(0)
    before = [policy.learned["distance_scale"] for policy in policies]
    for policy in policies:
        contexts = np.zeros((400, 5))
        contexts[:, 2] = generator.uniform(30, 200, 400)
        for _ in range(2):
            policy.warm_start(contexts, 10 + 3 * np.sin(15 * np.log(contexts[:, 2])))
    tuned, *fixed = (policy.learned["distance_scale"] for policy in policies)
    assert tuned < 0.5 * before[0] and fixed == before[1:]
