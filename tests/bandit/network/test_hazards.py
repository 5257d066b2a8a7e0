"""Clocks that differ, restarts, garbage and threads: learning goes on, or the user is told."""

import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mmkernel import DKUCB
from mmkernel.bandit.network.messages import Kind, Message, decode
from mmkernel.bandit.shell.outliers import OutlierFilter
from mmkernel.errors import InputError
from tests import reference
from tests.bandit import toy
from tests.bandit.toy import Side, both, stored

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def drive(vehicles, stations, periods, clock=lambda t: None):
    """Two vehicles that never leave. Returns how many replies they got."""
    replies = 0
    for t in periods:
        contexts = reference.contexts(2, stations=1, seed=t)
        vehicles.bandit.select([0, 1], contexts[:, None], time=clock(t))
        vehicles.bandit.update([0, 1], contexts, 10 + np.random.default_rng(t).random(2))
        stations.bandit.deliver(vehicles.flush())
        replies += len(answers := stations.flush())
        vehicles.bandit.deliver(answers)
    return replies


def sides(count, compact, **options):
    return [Side(toy.bandit, compact, sync_threshold=0.0, **options) for _ in range(count)]


@both
@pytest.mark.parametrize("skew", [-1e9, -300.0, 300.0, 5e3])
def test_a_sender_with_another_clock_silences_nobody(compact, skew):
    stations, odd, usual = sides(3, compact)
    for t in range(4):
        for vehicles, offset in ((odd, skew), (usual, 0.0))[:: 1 if skew > 0 else -1]:
            assert drive(vehicles, stations, [t], lambda t: 1.7e9 + offset + t) >= 2  # noqa: B023
    assert stored(stations.bandit) == 16
    assert not any(stations.bandit.dropped.values())


def test_a_clock_that_jumps_ahead_leaves_the_stations_refreshing_for_the_others():
    stations, odd, usual = sides(3, True, refresh=3.0)
    drive(usual, stations, range(30), float)
    drive(odd, stations, range(2), lambda t: 29.0 + 1e6 * t)
    drive(usual, stations, range(30, 36), float)
    (_, entry), *_ = stations.bandit.state_dict()["stations"]
    assert entry["progress"][0] == 76
    assert 33 <= entry["progress"][2] <= 35


@both
def test_a_restarted_vehicle_process_is_heard_again(compact):
    stations, first, second = sides(3, compact, retention=5.0)
    drive(first, stations, range(8))
    drive(second, stations, range(8))
    assert stored(stations.bandit) == 32


@both
def test_vehicles_restored_from_an_older_save_lose_no_new_sample(compact, tmp_path):
    stations, vehicles = sides(2, compact)
    drive(vehicles, stations, range(3))
    vehicles.bandit.save(tmp_path / "saved")
    drive(vehicles, stations, range(3, 10))
    drive(Side(DKUCB.load, tmp_path / "saved"), stations, range(10, 15))
    assert stored(stations.bandit) == 30


@both
def test_vehicles_learn_from_a_station_that_restarted_with_nothing(compact):
    vehicles, first, second = sides(3, compact, **({"refresh": 0.0, "tracking_gain": 0.0} if compact else {}))
    drive(vehicles, first, range(12))
    x = reference.contexts(1, stations=1, seed=99)
    second.bandit.warm_start(x.repeat(10, axis=0), 30 + np.arange(10) / 10)
    drive(vehicles, second, range(12, 14))
    assert vehicles.bandit.select([0], x[None]).mean[0, 0] > 28


@both
def test_records_of_vehicles_that_have_gone_expire_at_the_stations(compact):
    (stations,) = sides(1, compact, retention=2.0)
    drive(*sides(1, compact, retention=2.0), stations, range(2))
    drive(*sides(1, compact, retention=2.0), stations, range(25))
    network = stations.bandit.state_dict()["network"]
    assert (len(network["sessions"]["keys"]), len(network["station_clock"]["senders"])) == (2, 1)


@both
def test_every_dropped_message_is_counted(compact):
    stations, vehicles, stranger = *sides(2, compact, retention=2.0), Side(toy.bandit, not compact)
    x = reference.contexts(1)
    stations.bandit.warm_start(x, [2.0])
    vehicles.bandit.update([5], x, [1.0])
    (request,) = vehicles.flush()
    stations.bandit.deliver([request, request])
    reply = stations.flush()[0]
    vehicles.bandit.deliver([reply, reply])
    vehicles.bandit.remove_vehicles([5])
    vehicles.bandit.deliver(reply)
    drive(vehicles, stations, range(6))
    with pytest.warns(RuntimeWarning, match="older than retention"):
        stations.bandit.deliver(request)
    for side, message in ((stations, request[1:]), (stranger, reply)):
        with pytest.raises(InputError):
            side.bandit.deliver(message)
    counts = [
        {cause: n for cause, n in one.bandit.dropped.items() if n} for one in (stations, vehicles, stranger)
    ]
    assert counts == [
        {"repeated": 1, "stale": 1, "corrupt": 1},
        {"orphaned": 1, "repeated": 1},
        {"mismatched": 1},
    ]


@pytest.mark.parametrize(("delay", "sent_at"), [(2.0, [0, 2, 4, 6]), (5.0, [0, 5])])
def test_the_resend_delay(delay, sent_at):
    vehicles = Side(toy.bandit, resend_delay=delay, sync_threshold=1e9)
    for t in range(8):
        vehicles.bandit.update([0], reference.contexts(1), [1.0], time=t)
    assert [decode(request).time for request in vehicles.flush()] == sent_at


def test_a_late_reward_is_as_old_as_its_time_says():
    vehicles, x = Side(toy.bandit), reference.contexts(1)
    vehicles.bandit.select([0], x[None], time=50.0)
    vehicles.bandit.update([0], x, [1.0], time=43.0)
    request = decode(vehicles.flush()[0])
    assert (request.time, request.table[0, -1]) == (50.0, 7.0)


@pytest.mark.parametrize(("start", "step"), [(0, 1000), (0, 100), (1.8e12, 10), (1.8e18, 1e9)])
def test_a_time_that_is_not_in_seconds_is_noticed(start, step):
    bandit, x = toy.bandit(), reference.contexts(1)[None]
    with pytest.warns(RuntimeWarning, match="milliseconds"):
        for t in range(5):
            bandit.select([0], x, time=start + step * t)


def test_pauses_and_scaled_settings_pass_without_a_word():
    x = reference.contexts(1)[None]
    for bandit, times in (
        (toy.bandit(), [0, 1, 5e4, 5e4 + 1, 1e5]),
        (toy.bandit(retention=6e5), range(0, 5000, 1000)),
    ):
        for time in times:
            bandit.select([0], x, time=time)
        assert bandit.state_dict()["network"]["clock"]["now"] == times[-1]


def test_the_clock_goes_on_after_time_steps_back():
    bandit, x = toy.bandit(), reference.contexts(1)[None]
    with pytest.warns(RuntimeWarning, match="went back"):
        for time in (9000, 10, 11, 12):
            bandit.select([0], x, time=time)
    assert bandit.state_dict()["network"]["clock"]["now"] == 9002


@both
@pytest.mark.parametrize(("garbage", "when"), [(2**31 - 1, 0), (-999.0, 14), (65535.0, 14), (1e300, 0)])
def test_a_garbage_reward_changes_nothing(compact, garbage, when):
    bandit, twin = toy.bandit(compact), toy.bandit(compact)
    for policy in (bandit, twin):
        for t in range(when):
            toy.step(policy, t, spacing=2)
    with pytest.warns(RuntimeWarning, match="garbage"):
        bandit.update([0], toy.period(0)[1][0, :1], [garbage])
    assert bandit.dropped["rewards"] == 1
    for t in range(when, when + 3):
        toy.assert_same(toy.step(bandit, t, spacing=2)[0], toy.step(twin, t, spacing=2)[0])


@both
def test_garbage_in_a_log_or_from_another_process_is_left_out(compact):
    bandit, x = toy.bandit(compact), reference.contexts(50)
    request = Message(Kind.REQUEST, 1, 0, 3, 0.0, 0, 0, 0.0, 0.0, np.array([[0, 50, 0, 0, 1e7, 0.0]]))
    with pytest.warns(RuntimeWarning, match="garbage"):
        bandit.warm_start(x, np.r_[-9999, 5 + np.arange(49) / 50])
    bandit.deliver(request.encode())
    assert (stored(bandit), bandit.dropped["rewards"]) == (49, 2)


@toy.every
def test_garbage_that_came_too_early_to_judge_is_reported_and_forgotten(kind):
    bandit, twin = toy.variant(kind), toy.variant(kind)
    x = reference.contexts(41)
    bandit.update([0], x[:1], [65535.0])
    with pytest.warns(RuntimeWarning, match="65535, was learned"):
        bandit.update(np.arange(40), x[1:], 500 + np.arange(40))
    twin.update(np.arange(40), x[1:], 500 + np.arange(40))
    assert bandit.forgotten["garbage"] == 1
    np.testing.assert_allclose(*(one.select([0], x[None, :4]).mean for one in (bandit, twin)), rtol=1e-6)


def test_the_screen_passes_long_tails_and_follows_a_real_change():
    rng = np.random.default_rng(0)
    rates = np.log2(1 + 10 ** rng.normal(0, 2, (300, 5))) * (rng.random((300, 5)) < 0.6)
    screen = OutlierFilter(8.0)
    assert all(screen.judge(row).admitted.all() for row in rates)
    assert [screen.judge(np.array([5e3 + i])).admitted[0] for i in range(6)] == [False] * 3 + [True] * 3
    assert OutlierFilter(math.inf).judge(np.array([1.0, 2.0**31 - 1])).admitted.all()


@both
def test_a_vehicle_with_no_candidate_may_stay_in_the_update(compact):
    bandit, x = toy.bandit(compact), reference.contexts(2)[:, None]
    decision = bandit.select([0, 1], x, [[False], [True]])
    bandit.update([0, 1], decision.context, decision.context[:, 2])
    assert stored(bandit) == 1


@both
def test_threads_take_turns(compact):
    bandit, interval = toy.bandit(compact, sync_threshold=0.0), sys.getswitchinterval()

    def work(first):
        for t in range(10):
            ids, x = first + np.arange(3), reference.contexts(6, seed=t).reshape(3, 2, 5)
            bandit.update(ids, bandit.select(ids, x).context, [5.0, 6.0, 7.0])
            bandit.remove_vehicles(ids[t % 3, None])

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(work, (0, 10, 20)))
    finally:
        sys.setswitchinterval(interval)
    assert stored(bandit) == 90


def test_a_transport_may_wait_for_another_thread_to_deliver():
    (stations,) = sides(1, True)
    stations.bandit.warm_start(x := reference.contexts(9, stations=1), np.full(9, 7.0))

    def transport(sent):
        stations.bandit.deliver(sent)
        receiver = threading.Thread(target=vehicles.deliver, args=(stations.flush(),), daemon=True)
        receiver.start()
        receiver.join(20)
        assert not receiver.is_alive()
        return []

    vehicles = toy.bandit(True, transport=transport)
    means = [vehicles.select([0], x[None, :1]).mean[0, 0] for _ in range(2)]
    assert means == pytest.approx([0.0, 7.0])


def test_the_memory_notice_comes_in_time_and_loses_nothing(tmp_path):
    x, limit_gb = reference.contexts(700, stations=1), 0.006
    bandit, twin = (toy.bandit(sync_threshold=0.0, memory_limit_gb=limit) for limit in (limit_gb, math.inf))
    for policy in (bandit, twin):
        policy.warm_start(x, reference.rewards(x))
        policy.update([0, 1, 2], x[:3], [1.0, 2.0, 3.0])
    queries = np.stack([x[:1]] * 3)
    with pytest.raises(RuntimeWarning, match="station_window"):
        bandit.select([0, 1, 2], queries)
    assert bandit._algorithm.contacts.bank.nbytes < limit_gb * 1e9
    toy.assert_same(bandit.select([0, 1, 2], queries), twin.select([0, 1, 2], queries))
    assert bandit._algorithm.contacts.bank.nbytes > limit_gb * 1e9
    bandit.save(tmp_path / "saved")
    windowed = DKUCB.load(tmp_path / "saved", station_window=8)
    assert (windowed.settings.station_window, stored(windowed)) == (8, 703)
