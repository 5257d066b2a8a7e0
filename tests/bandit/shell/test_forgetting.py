"""When a station forgets, how that is seen, and that nothing of a removed one is left."""

import numpy as np
import pytest

from mmkernel import read_log
from mmkernel.bandit.shell.drift import DriftTest
from tests import district
from tests.bandit import toy
from tests.bandit.aware import square
from tests.bandit.toy import every

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def samples(rng, count, shift=0.0, noise=1.0, time=0.0):
    angle, distance = rng.uniform(-3, 3, count), rng.uniform(40, 200, count)
    rewards = 4 * np.sin(angle) + shift + rng.normal(0, noise, count)
    return np.column_stack([angle, distance, 0 * angle, 0 * angle, rewards, np.full(count, time)])


@pytest.mark.parametrize(
    ("change", "earliest", "latest"),
    [({}, None, None), ({"shift": 5.0}, 4, 20), ({"shift": -5.0}, 4, 20), ({"noise": 12.0}, 1, 12)],
    ids=str,
)
def test_a_log_is_the_first_forecast(change, earliest, latest):
    rng, drift, station = np.random.default_rng(0), DriftTest(), np.array([5])
    drift.expect(station.repeat(1000), samples(rng, 1000), np.zeros(1000, bool))
    alarms = [t for t in range(300) if len(drift.test(station, samples(rng, 1, **change, time=t)))]
    assert not alarms if earliest is None else earliest <= alarms[0] <= latest


def test_a_dead_station_that_comes_back_has_changed_though_the_others_vary_widely():
    rng, drift, dead = np.random.default_rng(0), DriftTest(), np.array([5])
    for _ in range(30):
        drift.test(np.array([1]), samples(rng, 1, shift=10))
    drift.test(dead, np.array([[0.0, 50, 0, 0, 1e-6, 0]]))
    assert drift.test(dead, np.array([[2.0, 90, 0, 0, 10, 1]])) == dead


def test_one_outage_is_no_change_but_one_reward_after_none_is():
    rng, drift, station = np.random.default_rng(0), DriftTest(), np.array([5])
    drift.test(station.repeat(300), samples(rng, 300, shift=20))
    drift.test(station.repeat(300), samples(rng, 300, shift=20))
    assert not len(drift.test(station, samples(rng, 1)))
    drift, nothing = DriftTest(), np.array([[0.0, 50, 0, 0, 0, 0]])
    for _ in range(3):
        assert not len(drift.test(station, nothing))
    assert drift.test(station, np.array([[0.0, 50, 0, 0, 7, 3]])) == station
    assert drift.still_hold(station.repeat(2), np.vstack([nothing, nothing + 3])).tolist() == [False, True]


@pytest.mark.parametrize("kind", ["dk-ucb-compact", "dk-ucb-aware"])
def test_a_start_at_the_cap_keeps_what_a_log_taught(kind):
    def rate(distance):
        return np.minimum(600.0, 1000 - 3 * distance)

    def at(distance):
        return np.column_stack([np.zeros((len(distance), 2)), distance, np.zeros((len(distance), 2))])

    # Nobody drives out to 250 m here, so by driven ground that line would look blocked.
    bandit = toy.variant(kind, **{"open_ground": False} if kind == "dk-ucb-aware" else {})
    distances = np.linspace(20, 300, 200)
    bandit.warm_start(at(distances), rate(distances))
    for distance in np.arange(60.0, 160, 2)[:, None]:
        bandit.update([0], bandit.select([0], at(distance)[None]).context, rate(distance))
    assert bandit.select([0], at([250.0])[None]).mean.item() == pytest.approx(250, abs=40)
    assert not any(bandit.forgotten.values())


@every
@pytest.mark.parametrize("adaptive", [True, False])
def test_drift_is_counted_and_can_be_switched_off(kind, adaptive, tmp_path):
    bandit = toy.variant(kind, adaptive=adaptive)
    square.play(bandit, range(5), transform=lambda rewards: 0 * rewards)
    square.play(bandit, range(5, 20))
    bandit.save(tmp_path / "saved")
    assert (bandit.forgotten["drift"] > 0) == adaptive
    assert type(bandit).load(tmp_path / "saved").forgotten == bandit.forgotten


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("dk-ucb", {}),
        ("dk-ucb-compact", {"self_tuning": True}),
        ("dk-ucb-aware", {}),
        ("dk-ucb-aware", {"transport": lambda messages: messages}),
    ],
)
def test_a_removed_stations_id_is_like_one_never_seen(kind, keywords):
    bandit = toy.variant(kind, stay_bonus=1.0, **keywords)
    for t in range(60):
        context = np.array([[t % 2, 0.3, 80, 0, 0]])
        bandit.select([0], context[None])
        bandit.update([0], context, [400 + 100 * np.sin(t / 9) - 250 * (t > 50 and t % 2)])
    bandit.remove_stations([1, 9])
    decision = bandit.select([0], [[[1, 0.3, 80, 0, 0], [7, 0.3, 80, 0, 0]]])
    for values in (decision.mean, decision.std, decision.index):
        assert values[0, 0] == pytest.approx(values[0, 1], rel=1e-6)
    assert bandit.forgotten["removed"] == 1


@every
def test_ids_that_are_shifted_draw_a_warning_with_the_remedy(kind):
    rows, stations = district.on_the_map(district.table(60))
    log = read_log(rows.assign(station=rows.station + 1), stations=stations.assign(station=range(1, 10)))
    bandit = toy.variant(kind)
    bandit.warm_start(log)
    contexts, _, _ = district.period(0, count=1)
    with pytest.warns(RuntimeWarning, match="nor is any other.*stations=log.station_names"):
        for _ in range(6):
            bandit.select([0], contexts, np.isin([range(9)], [5, 6]))
    assert bandit.forgotten["moved"] == 2


def test_ids_that_never_come_up_draw_one_too():
    bandit = toy.variant("dk-ucb-compact")
    bandit.warm_start(read_log(district.table(60).assign(station=lambda rows: rows.station + 100)))
    with pytest.warns(RuntimeWarning, match="no reward so far.*stations="):
        district.regrets(bandit, range(16))


@every
def test_a_log_without_masts_says_so_and_is_dropped_once_it_proves_useless(kind):
    rows, _ = district.on_the_map(district.table(60))
    bandit = toy.variant(kind)
    with pytest.warns(UserWarning, match="no masts.*stations=FILE"):
        report = bandit.warm_start(read_log(rows.assign(x=rows.x + 4e5, y=rows.y + 6e6)))
    with pytest.warns(RuntimeWarning, match="without its masts"):
        district.regrets(bandit, range(8))
    assert bandit.forgotten["moved"] == len(report.stations)
