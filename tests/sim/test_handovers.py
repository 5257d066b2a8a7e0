from dataclasses import replace

import numpy as np
import pytest

from mmkernel.bandit.rivals import Nearest, Random
from mmkernel.errors import InputError
from mmkernel.io import load_state, save_state
from mmkernel.report import summarise
from mmkernel.sim import Run, World, simulate
from mmkernel.sim.run import FORMAT, VERSION
from tests.sim.town import small_settings


def changes_in(log):
    """Whether each row is a handover, and whether a ping-pong, by a plain loop."""
    visits, flags = {}, []
    for time, vehicle, station in log[:, :3]:
        past = visits.setdefault(vehicle, [(station, time)])
        changed = station != past[-1][0]
        flags.append((changed, len(past) > 1 and past[-2][0] == station and time - past[-1][1] < 1.001))
        past += [(station, time)] * int(changed)
    return np.transpose(flags)


@pytest.mark.parametrize(("period_s", "max_distance_m"), [(1.0, 180), (0.2, 180), (2.0, 70)])
def test_rates_of_handover_match_a_plain_loop(town_file, period_s, max_distance_m):
    result = simulate(small_settings(town_file, period_s=period_s, max_distance_m=max_distance_m))
    for label, metrics in summarise(result)["policies"].items():
        expected = changes_in(result.policies[label].log).mean(axis=1)
        assert [metrics["handover_rate"], metrics["ping_pong_rate"]] == pytest.approx(expected)
    assert metrics["handover_rate"] > metrics["ping_pong_rate"]
    assert (metrics["ping_pong_rate"] > 0) == (period_s <= 1)


def test_a_handover_costs_its_share_of_the_period_in_reward_and_in_regret(town_file):
    rewards = []

    class Listener(Random):
        def learn(self, vehicles, contexts, earned):
            rewards.extend(earned)

    settings = small_settings(town_file, period_s=0.5)
    free = simulate(settings).policies["random"]
    paid = simulate(replace(settings, handover_s=0.1), policies={"": Listener()}).policies[""]
    np.testing.assert_allclose(paid.log[:, -1], free.log[:, -1] * np.where(changes_in(free.log)[0], 0.8, 1))
    np.testing.assert_array_equal(rewards, paid.log[:, -1])
    np.testing.assert_allclose(
        paid.regret_bps - free.regret_bps, free.rate_sum_bps - paid.rate_sum_bps, atol=1
    )


@pytest.mark.parametrize("handover_s", [-0.1, 1.5, float("nan")])
def test_a_handover_must_fit_in_a_period(town_file, handover_s):
    with pytest.raises(InputError, match="handover_s must be"):
        small_settings(town_file, handover_s=handover_s)


def test_a3_without_delays_is_max_snr_and_hands_over_less_with_them(town_file):
    eager = {"kind": "a3", "offset_db": 0, "time_to_trigger_s": 0, "filter_coefficient": 0}
    policies = {"eager": eager, "max-snr": {}, "a3": {"offset_db": 6}}
    eager, strongest, a3 = simulate(small_settings(town_file, policies=policies)).policies.values()
    np.testing.assert_array_equal(eager.log, strongest.log)
    assert 0 < a3.handovers.sum() < eager.handovers.sum()


def test_a_policy_that_takes_a_layout_is_given_it(town_file):
    class Surveyor(Nearest):
        def set_layout(self, stations_m, footprints):
            self.layout = stations_m, footprints

    policy, world = Surveyor(), World(small_settings(town_file))
    Run(world.settings, world=world, policies={"": policy})
    assert policy.layout[0] is world.scene.stations_m and policy.layout[1] is world.scene.buildings


@pytest.mark.parametrize("keep_logs", [True, False])
def test_a_version_1_checkpoint_has_its_handovers_counted_or_unknown(town_file, tmp_path, keep_logs):
    settings, path = small_settings(town_file, period_s=0.3), tmp_path / "checkpoint.npz"
    run = Run(settings, keep_logs=keep_logs)
    for _ in range(11):
        run.step()
    run.save(path)
    state = load_state(path, FORMAT, VERSION)
    del state["run"]["handover_s"]
    for track in state["tracks"].values():
        del track["handovers_known"], track["player"]["attachments"]
        track["series"] = track["series"][list(track["series"].dtype.names[:-2])]
    save_state(path, FORMAT, 1, state)

    for _ in range(2):  # the second time from today's format
        (run := Run(settings, keep_logs=keep_logs)).restore(path)
        run.save(path)
    while not run.finished:
        run.step()
    resumed, whole = (summarise(one)["policies"]["random"] for one in (run.result(), simulate(settings)))
    unknown = {} if keep_logs else {"handover_rate": None, "ping_pong_rate": None}
    assert resumed | {"seconds": 0} == whole | {"seconds": 0} | unknown
