"""What the shell does for every variant."""

import copy

import numpy as np
import pytest
import torch

from mmkernel.bandit import CompactSettings, ExactSettings
from mmkernel.bandit.aware import AwareSettings, AwareUCB
from mmkernel.bandit.registry import make_policy
from mmkernel.bandit.shell.outliers import OutlierFilter
from mmkernel.errors import InputError
from tests.bandit import toy
from tests.bandit.aware import square
from tests.bandit.toy import every


@every
@pytest.mark.parametrize("damage", [(0, -1), (0, 0.5), (1, np.nan), (2, np.inf), (3, 1e300)])
def test_a_damaged_context_is_as_if_it_were_off_the_mask(kind, damage):
    told, untold = make_policy(kind), make_policy(kind)
    for policy in (told, untold):
        square.play(policy, range(3))
    (vehicles, contexts), mask = square.period(3), np.ones((6, 4), bool)
    mask[2, 1] = mask[4] = False
    contexts[~mask, damage[0]] = damage[1]
    with pytest.warns(RuntimeWarning, match="5 of the contexts.*vehicle 2"):
        decision = untold.select(vehicles, contexts)
    toy.assert_same(decision, told.select(vehicles, contexts, mask))
    assert decision.choice[4] == -1 and untold.dropped["contexts"] == 5


@every
def test_a_damaged_reward_is_as_if_it_had_never_come(kind):
    told, untold = make_policy(kind), make_policy(kind)
    vehicles, contexts = square.period(0)
    chosen, _ = (policy.select(vehicles, contexts).context for policy in (told, untold))
    told.update(vehicles[1:], chosen[1:], [1.0, 2, 3, 4, 5])
    with pytest.warns(RuntimeWarning, match="vehicle 0: rewards must be finite"):
        untold.update(vehicles, chosen, [np.nan, 1, 2, 3, 4, 5])
    toy.assert_same(told.select(*square.period(1)), untold.select(*square.period(1)))


@every
def test_a_vehicle_that_takes_a_departed_ones_id_inherits_nothing(kind):
    means = []
    for newcomer in (5, 7):
        policy = make_policy(kind)
        square.play(policy, range(20), transform=lambda rewards: rewards - 3 * (np.arange(6) == 5))
        policy.remove_vehicles([5])
        means.append(policy.select([0, 1, 2, 3, 4, newcomer], square.period(20)[1]).mean)
    np.testing.assert_allclose(*means, atol=1e-9)


@every
def test_torch_runs_on_one_thread_and_the_users_setting_is_restored(kind, request):
    seen, before = set(), torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(3)
    policy = toy.variant(kind, transport=lambda messages: seen.add(torch.get_num_threads()) or messages)
    square.play(policy, range(2))
    with pytest.raises(InputError):
        policy.select([0], "no contexts")
    assert (seen, torch.get_num_threads()) == ({1}, 3)


@pytest.mark.parametrize(
    ("settings", "name", "value"),
    [
        (ExactSettings, "station_window", 7.5),
        (ExactSettings, "alpha", "high"),
        (CompactSettings, "inducing_points", True),
        (CompactSettings, "prefetch", "off"),
        (AwareSettings, "tracking", None),
        (AwareSettings, "stay_bonus", -1.0),
    ],
)
def test_settings_are_checked_when_built_directly(settings, name, value):
    with pytest.raises(InputError, match=name):
        settings(**{name: value})


@pytest.mark.parametrize(("value", "real"), [(-5000.0, True), (65535.0, False), (2.0**31 - 1, False)])
def test_a_value_that_keeps_coming_is_real_unless_it_is_an_integers_limit(value, real):
    screen, generator = OutlierFilter(8.0), np.random.default_rng(0)
    screen.judge(generator.uniform(10, 30, 100))
    verdicts = [screen.judge(np.append(generator.uniform(10, 30, 5), value)).admitted[-1] for _ in range(8)]
    assert verdicts == [False] * 3 + [real] * 5


@every
def test_the_index_is_what_the_choice_maximised_and_score_gives_it(kind):
    policy = make_policy(kind, {"stay_bonus": 0.5})
    square.play(policy, range(10))
    (vehicles, contexts), mask = square.period(10), np.arange(4) != np.arange(6)[:, None]
    serving = policy.staying.serving(vehicles)
    index, _, _ = copy.deepcopy(policy).score(vehicles, contexts, mask)
    decision = policy.select(vehicles, contexts, mask, time=9)  # as score leaves the clock
    assert (np.nanmax(decision.index, axis=1) == decision.index[vehicles, decision.choice]).all()
    assert (np.isnan(decision.index) == ~mask).all()
    assert ((decision.index > index + 1e-9) == (mask & (np.arange(4) == serving[:, None]))).all()


@every
def test_a_subclass_may_score_and_learn_in_its_own_way(kind):
    class Contrary(type(make_policy(kind))):
        def score(self, vehicles, contexts, mask):
            return -super().score(vehicles, contexts, mask)[0]

        def learn(self, vehicles, contexts, rewards):
            super().learn(vehicles, contexts, -rewards)

    policy = Contrary()
    square.play(policy, range(4))
    assert policy.select(*square.period(4)).index.min() > 0


def test_the_aware_variant_takes_its_settings_as_keywords(tmp_path):
    policy = AwareUCB(AwareSettings(rounds=2), utility="sum", kernel="none", distance_scale=40)
    policy.save(tmp_path / "saved")
    for one in (policy, AwareUCB.load(tmp_path / "saved")):
        assert one.settings == AwareSettings(rounds=2, utility="sum", kernel="none")
        assert one.learned["distance_scale"] == pytest.approx(0.4)
    for keywords, cause in [
        ({"utilty": 1}, "did you mean utility"),
        ({"distance_scale": -1}, "distance_scale"),
    ]:
        with pytest.raises(InputError, match=cause):
            AwareUCB(**keywords)
