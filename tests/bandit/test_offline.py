import warnings
from functools import cache

import numpy as np
import pytest

from mmkernel import AwareUCB, read_log
from mmkernel.bandit import Policy, with_params
from mmkernel.bandit.registry import make_policy
from mmkernel.errors import InputError
from mmkernel.fitting import Params
from tests.district import MASTS, MASTS_M, on_the_map, period, regrets, table

every = pytest.mark.parametrize("kind", ["dk-ucb", "dk-ucb-compact", "dk-ucb-aware"])
bounded = pytest.mark.parametrize("kind", ["dk-ucb-compact", "dk-ucb-aware"])
SHARE = {"dk-ucb": 0.95, "dk-ucb-compact": 0.7, "dk-ucb-aware": 0.7}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@cache
def logged():
    return read_log(table())


@cache
def cold(kind):
    return regrets(make_policy(kind)).mean()


@cache
def cold_at_last(kind):
    return regrets(make_policy(kind), range(300))[200:].mean()


def warmed(kind, log=None, **options):
    policy = make_policy(kind)
    policy.warm_start(logged() if log is None else log, **options)
    return policy


@every
def test_a_networks_log_lowers_the_first_regret(kind):
    assert regrets(warmed(kind)).mean() < SHARE[kind] * cold(kind)


def test_it_is_the_passed_over_stations_that_do_it():
    censored, as_is = (regrets(warmed("dk-ucb-compact", censoring=share)).mean() for share in (None, 0))
    assert censored < 0.7 * as_is


def test_the_report_says_what_was_assumed_and_progress_ends_at_its_total():
    calls = []
    report = make_policy("dk-ucb-aware").warm_start(logged(), progress=lambda *call: calls.append(call))
    assert report.rows == 2400 and report.censoring > 0.85 and "taken to be the best" in str(report)
    assert calls == [(done, len(calls)) for done in range(1, len(calls) + 1)]


@bounded
def test_positions_names_and_stations_that_have_gone(kind):
    masts = np.r_[MASTS, 60 + 60j]
    rows, stations = on_the_map(table(masts=masts).query("station != 8"), masts)
    log = read_log(
        rows.assign(station=rows.station.map("c{}".format)),
        stations=stations.assign(station=[f"c{at}" for at in range(10)]),
    )
    report = (policy := make_policy(kind)).warm_start(log, stations=[f"c{at}" for at in range(9)])
    assert "'c9'" in str(report) and "c9" not in report.stations and report.stations["c4"] == 4
    assert regrets(policy).mean() < 0.9 * cold(kind)


def test_names_that_are_numbers_are_ids_though_some_are_missing():
    report = make_policy("dk-ucb").warm_start(read_log(table().query("station != 1")))
    assert report.stations["4"] == 4 and "number that names it" in str(report)


@every
@pytest.mark.parametrize(
    "unit", [lambda mbps: 1e6 * mbps, lambda mbps: mbps / 1e3, lambda mbps: mbps / 30 - 110]
)
def test_rewards_in_another_unit_than_the_log(kind, unit):
    policy = warmed(kind)
    with pytest.warns(RuntimeWarning, match="another unit"):
        assert regrets(policy, unit=unit).mean() < SHARE[kind] * cold(kind)
    contexts, mask, rates = period(1040)
    decision = policy.select(np.arange(8), contexts, mask)
    forecast, truth = (part[np.arange(8), decision.choice].mean() for part in (decision.mean, rates))
    assert unit(0.7 * truth) < forecast < unit(1.3 * truth)


@bounded
def test_a_log_of_decibels_teaches_a_bandit_of_rates(kind):
    policy = warmed(kind, read_log(table().assign(rate=lambda rows: rows.rate / 30 - 110)))
    with pytest.warns(RuntimeWarning, match="another unit"):
        assert regrets(policy).mean() < 0.8 * cold(kind)


def test_a_bandit_that_has_run_converts_the_log_at_once():
    policy = make_policy("dk-ucb-compact")
    regrets(policy, range(3), lambda mbps: 1e6 * mbps)
    assert "multiplied by 1e+06" in str(policy.warm_start(logged()))


@every
@pytest.mark.parametrize("before", [0, 1, 5])
def test_it_survives_save_and_load_at_any_stage(kind, before, tmp_path):
    policy, bits = warmed(kind), lambda mbps: 1e6 * mbps
    with warnings.catch_warnings(action="ignore"):
        regrets(policy, range(before), bits)
        policy.save(tmp_path / "warm.npz")
        loaded = type(policy).load(tmp_path / "warm.npz")
        assert regrets(loaded, range(before, 12), bits) == pytest.approx(
            regrets(policy, range(before, 12), bits)
        )


@every
def test_what_reaches_the_vehicles_is_counted(kind):
    sent = []
    for policy in (warmed(kind), make_policy(kind)):
        regrets(policy, range(1))
        sent.append(policy.communication.bytes_shared)
    assert sent[0] > 2 * sent[1]


@every
def test_a_moved_mast_starts_afresh(kind):
    policy = warmed(kind, read_log(table(masts=MASTS + 70j * (np.arange(9) == 4))))
    with pytest.warns(RuntimeWarning, match="station 4 is not where"):
        assert regrets(policy).mean() < cold(kind)


@every
@pytest.mark.parametrize("gain", [0.5, 1.6])
def test_a_stale_log_washes_out(kind, gain):
    stale = read_log(table(gains=np.where(np.arange(9) % 3 == 1, gain, 1.0)))
    warm = regrets(warmed(kind, stale), range(300))[200:].mean()
    # A station that the log shows in only two places cannot prove a shift, and is unlearned slowly.
    slow = gain == 0.5 and kind != "dk-ucb"
    assert warm < 1.1 * cold_at_last(kind) + (18 if slow else 10)


def test_the_aware_variant_takes_interferers_from_the_logs_times():
    for count, crowd in ((8, 7), (1, 0)):
        state = warmed("dk-ucb-aware", read_log(table(60, count))).state_dict()
        samples = state["station_side"]["learner"]["samples"]
        assert ((samples["seen"][:, 5, 1:] > -1).sum(axis=1) == crowd).all()
        assert (samples["unknown"] == (count == 1)).all()
    log = read_log(rows := table(1))
    policy = make_policy("dk-ucb-aware")
    policy.warm_start(read_log(on_the_map(rows)[0], stations=on_the_map(rows)[1]), censoring=0)
    samples = policy.state_dict()["station_side"]["learner"]["samples"]
    seen = samples["seen"][np.abs(samples["reward"] - log.rewards[0]).argmin()]
    assert np.sort(100 * np.exp(seen[1, :8])) == pytest.approx(
        np.sort(period(0)[0][:, rows.station[0], 2]), rel=1e-4
    )


@every
def test_a_station_takes_a_bounded_draw(kind):
    policy = warmed(kind, read_log(table(400, 40)))
    state = policy.state_dict()
    held = {
        "dk-ucb": lambda: [len(entry["log"]) for _, entry in state["stations"]],
        "dk-ucb-compact": lambda: [entry["progress"][0] for _, entry in state["stations"]],
        "dk-ucb-aware": lambda: state["station_columns"]["held"],
    }[kind]()
    assert max(held) == {"dk-ucb": 128, "dk-ucb-compact": 512, "dk-ucb-aware": 1024}[kind]


@every
@pytest.mark.parametrize(
    ("log", "options", "cause"),
    [
        (lambda: read_log(table().assign(station=lambda rows: rows.station + 100)), {}, "match none"),
        (logged, {"stations": ["north", "south"]}, "match none"),
        (logged, {"stations": "012"}, "must list"),
        (logged, {"censoring": 2}, "censoring"),
        (lambda: "drive.csv", {}, "takes a Log"),
    ],
)
def test_a_refused_log_changes_nothing(kind, log, options, cause):
    policy = make_policy(kind)
    regrets(policy, range(2))
    before = policy.state_dict()
    with pytest.raises(InputError, match=cause):
        policy.warm_start(log(), **options)
    np.testing.assert_equal(policy.state_dict(), before)


def test_a_layout_refuses_a_log_of_another_place():
    policy = make_policy("dk-ucb-aware")
    policy.set_layout(np.random.default_rng(0).uniform(-400, 400, (9, 2)))
    before = policy.state_dict()
    with pytest.raises(InputError, match="another place"):
        policy.warm_start(logged())
    np.testing.assert_equal(policy.state_dict(), before)
    policy.set_layout(MASTS_M + 5000)
    assert policy.warm_start(logged()).rows == 2400


def test_a_users_policy_gets_rows_through_its_own_methods():
    class Mine(Policy):
        def score(self, vehicles, contexts, mask):
            return contexts[..., 0]

        def learn(self, vehicles, contexts, rewards):
            self.rewards = rewards

    (policy := Mine()).warm_start(logged())
    assert set(logged().rewards) < set(policy.rewards)


@pytest.mark.parametrize("kind", ["dk-ucb", "dk-ucb-compact"])
def test_a_fit_brings_its_slope_and_keeps_the_exploration(kind):
    scales = {"distance_scale": 80.0, "doppler_scale": None, "count_scale": None}
    params = Params(angle="projected", **scales, outputscale=3.0, noise=1.0, distance_slope=-2 * np.log(10))
    usual, fitted = (make_policy(kind, options).settings for options in ({}, with_params(kind, {}, params)))
    assert fitted.distance_slope == pytest.approx(-1)
    assert fitted.alpha**2 / fitted.noise == pytest.approx(usual.alpha**2 / usual.noise)
    assert with_params(kind, {"alpha": 3.0}, params)["alpha"] == 3.0
    assert ("angle" in with_params(kind, {}, params)) == (kind == "dk-ucb")


def test_the_slope_lowers_the_prior_of_far_stations():
    policy = make_policy("dk-ucb", {"distance_slope": -1.0, "prior_level": 1.0})
    policy.update([0, 0], [[20, 0, 50, 0, 0]] * 2, [3.0, 5.0])
    contexts = period(0)[0][:1]
    distances = contexts[0, :, 2]
    assert policy.select([0], contexts).mean[0] == pytest.approx(4 - np.log(distances / distances.min()))


@every
@pytest.mark.parametrize("rows", ["index == 0", "station == 4", "time == 0"])
def test_a_tiny_log_is_taken_as_it_is(kind, rows):
    policy = make_policy(kind)
    assert policy.warm_start(read_log(table(20).query(rows))).censoring == 0
    assert np.isfinite(regrets(policy, range(3))).all()


@bounded
def test_garbage_in_a_log_spoils_nothing_though_it_repeats(kind):
    rows = table()
    log = read_log(rows.assign(rate=rows.rate.mask(rows.index % 300 == 5, 7.3e7)))
    with pytest.warns(RuntimeWarning, match="garbage"):
        policy = warmed(kind, log)
    assert regrets(policy).mean() < 0.7 * cold(kind)


def test_the_aware_variant_keeps_a_log_through_a_transport_and_a_later_layout():
    policy = AwareUCB(transport=lambda messages: messages)
    policy.warm_start(logged())
    policy.set_layout(MASTS_M + 300)
    assert (policy.state_dict()["station_side"]["surroundings"]["tracks"] == 0).sum() > 100
    assert regrets(policy).mean() < 0.7 * cold("dk-ucb-aware") and not any(policy.dropped.values())
