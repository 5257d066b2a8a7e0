from types import SimpleNamespace

import numpy as np
import pytest

from mmkernel.bandit.registry import make_policy
from mmkernel.errors import InputError

PLAIN = {"offset_db": 3, "time_to_trigger_s": 0, "filter_coefficient": 0}


def drive(levels, period_s=1.0, **options):
    """The stations that one vehicle uses, given each period's dB by station."""
    policy, used = make_policy("a3", PLAIN | options), []
    for now in levels:
        stations, decibels = np.array([[*now, -1]]), np.array([[*now.values(), -np.inf]])
        policy.begin_period(np.array([7]), period_s)
        choice = policy.associate(SimpleNamespace(stations=stations, signal_w=10 ** (decibels / 10)))
        used.append(stations[0, choice[0]])
    return used


def test_a_neighbour_must_pass_the_offset_in_whatever_column_it_stands():
    levels = [{4: 0, 9: -1}, {9: 2.9, 4: 0}, {4: 0, 9: 3.1}, {9: 0, 4: 2.9}]
    assert drive(levels) == [4, 4, 9, 9]


def test_the_timer_starts_again_when_the_condition_breaks():
    levels = [{0: 0, 1: gap} for gap in (-1, 5, 5, 0, 5, 5, 5, 5)]
    assert drive(levels, period_s=0.1, time_to_trigger_s=0.256) == [0, 0, 0, 0, 0, 0, 1, 1]
    assert drive(levels, period_s=1.0, time_to_trigger_s=0.256)[:2] == [0, 1]


def test_each_neighbour_has_its_own_timer():
    levels = [{0: 0, 1: -9, 2: -9}, {0: 0, 1: 5, 2: -9}, {0: 0, 1: -9, 2: 5}, {0: 0, 1: 9, 2: 5}]
    assert drive(levels, time_to_trigger_s=1) == [0, 0, 0, 2]


@pytest.mark.parametrize("period_s", [0.02, 0.2])
def test_the_filter_delays_a_step_by_the_same_time_at_any_period(period_s):
    # With k = 4 the gap to the new level halves every 200 ms: from 16 dB to under 3 dB in 483 ms.
    levels = [{0: 0, 1: -10}] + [{0: 0, 1: 6}] * 40
    assert drive(levels, period_s, filter_coefficient=4).index(1) == np.ceil(0.483 / period_s)


def test_a_lost_station_is_replaced_at_once():
    levels = [{0: 9, 1: 0, 2: 0}, {1: 0, 2: 1}, {}, {1: 1, 2: 0}]
    assert drive(levels, time_to_trigger_s=60) == [0, 2, -1, 1]


def test_it_must_be_told_the_vehicles():
    with pytest.raises(InputError, match="begin_period"):
        make_policy("a3").associate(SimpleNamespace(stations=np.array([[0]]), signal_w=np.ones((1, 1))))


def two_stations(policy, signal_db, interference_db=(0, 0)):
    """The choices of vehicles that each hear stations 0 and 1."""
    signal_w = 10 ** (np.array(signal_db) / 10)
    floors = np.broadcast_to(10 ** (np.array(interference_db) / 10), signal_w.shape)
    stations = np.tile([0, 1], (len(signal_w), 1))
    policy.begin_period(np.arange(len(signal_w)), 1.0)
    links = SimpleNamespace(
        stations=stations, signal_w=signal_w, noise_w=1e-9, interference_w=lambda _: floors
    )
    return policy.associate(links).tolist()


@pytest.mark.parametrize(("measure", "used"), [("power", [0, 0, 0]), ("sinr", [0, 1, 0])])
def test_sinr_is_this_periods_signal_over_last_periods_interference(measure, used):
    policy = make_policy("a3", PLAIN | {"measure": measure})
    assert [two_stations(policy, [[5, 0]], floor)[0] for floor in ((9, 0), (0, 0), (0, 0))] == used


@pytest.mark.parametrize(("load_db", "used"), [(2.4, [0, 0, 0, 0]), (2.6, [0, 0, 0, 1])])
def test_load_counts_for_each_doubling_of_users_also_after_a_restart(load_db, used):
    policy, restored = (make_policy("a3", PLAIN | {"load_db": load_db}) for _ in range(2))
    signal_db = [[20, 0]] * 3 + [[2, 0]]  # the last needs 2 dB and the offset of 3, from two doublings
    assert two_stations(policy, signal_db) == [0, 0, 0, 0]
    restored.load_state_dict(policy.state_dict())
    assert two_stations(restored, signal_db) == used


def test_a_networks_own_coefficient_refers_to_its_own_interval():
    # At 28 GHz, k = 4 halves the gap every 480 ms: from 16 dB to under 3 dB in 1,159 ms.
    levels = [{0: 0, 1: -10}] + [{0: 0, 1: 6}] * 80
    assert drive(levels, 0.02, filter_coefficient=4, filter_interval_s=0.48).index(1) == np.ceil(1.159 / 0.02)


def test_a_link_that_is_not_measured_keeps_its_value_for_a_while():
    # The nearest station has averaged -2 dB when it fades once, and is then measured no more.
    levels = [{0: 0, 1: -10}] * 19 + [{0: -40, 1: -10}] + [{0: np.nan, 1: -10}] * 20
    used = drive(levels, stale_s=4)
    usual_db = (-40 + np.mean([-2, -10])) / 21
    back_after_s = 4 * np.log((usual_db + 40) / (usual_db + 10 - 3))
    assert used[19:].index(0) == np.ceil(back_after_s) == 9


def on_a_share(policy, signal_db, share):
    """What it measures and chooses in each period, given ``periods × V × C`` levels with NaN for padding."""
    measured, choices = [], []
    for now_db in signal_db:
        stations = np.where(np.isnan(now_db), -1, np.arange(now_db.shape[1]))
        policy.begin_period(np.arange(len(now_db)), 1.0)
        measured.append(policy.to_measure(stations, share))
        signal_w = np.where(measured[-1], 10 ** (now_db / 10), np.nan)
        choices.append(policy.associate(SimpleNamespace(stations=stations, signal_w=signal_w)))
    return np.array(measured), np.array(choices)


def shadowed(periods, vehicles):
    """Four links for each vehicle, which fall by 8 dB a rank and wander by 15 dB over ten periods."""
    rng = np.random.default_rng(0)
    levels_db = [rng.normal(0, 15, (vehicles, 4))]
    for _ in range(periods - 1):
        levels_db.append(0.9 * levels_db[-1] + rng.normal(0, 15 * np.sqrt(1 - 0.9**2), (vehicles, 4)))
    return np.array(levels_db) - 8 * np.arange(4) - 70


@pytest.mark.parametrize("vehicles", [1, 7])
@pytest.mark.parametrize("share", [0, 0.05, 0.37, 0.99, 1])
def test_the_share_is_met_to_within_one_measurement(share, vehicles):
    signal_db = shadowed(50, vehicles)
    signal_db[::3, 0, 1:] = signal_db[::5, -1] = np.nan
    usable = np.isfinite(signal_db)
    measured, choices = on_a_share(make_policy("a3"), signal_db, share)
    assert measured.sum() == pytest.approx(share * usable.sum(), abs=1.001)
    assert not measured[~usable].any()
    np.testing.assert_array_equal(choices >= 0, usable.any(axis=2))


def test_it_gains_from_every_share_and_from_choosing_what_to_measure():
    signal_db = shadowed(150, 20)

    def mean_db(policy, share):
        _, choices = on_a_share(policy, signal_db, share)
        return np.take_along_axis(signal_db, choices[..., None], axis=2).mean()

    by_share = [mean_db(make_policy("a3"), share) for share in (0, 0.05, 0.2, 0.5, 1)]
    assert by_share == sorted(by_share)
    by_lot, rng = make_policy("a3"), np.random.default_rng(1)
    by_lot.to_measure = lambda stations, share: rng.random(stations.shape) < share
    assert by_share[2] > mean_db(by_lot, 0.2) + 0.5


def test_on_a_share_it_goes_on_alike_after_a_restart():
    signal_db = shadowed(30, 3)
    policy, restored = make_policy("a3"), make_policy("a3")
    on_a_share(policy, signal_db[:11], 0.13)
    restored.load_state_dict(policy.state_dict())
    np.testing.assert_equal(*(on_a_share(one, signal_db[11:], 0.13) for one in (policy, restored)))


def test_the_named_forms_take_options_too():
    policy = make_policy("a3-sinr-load", {"offset_db": 1, "measure_share": 0.2})
    assert (policy.settings.measure, policy.settings.offset_db, policy.measure_share) == ("sinr", 1, 0.2)
    assert policy.settings.load_db > 0 == make_policy("a3-sinr").settings.load_db
