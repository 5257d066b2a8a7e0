"""Contexts with a height, a beam or a band after the five columns, in the exact and compact variants."""

import json
from pathlib import Path

import numpy as np
import pytest
from gpytorch.kernels import RBFKernel

from mmkernel import DKUCB, AwareUCB, MmWaveKernel, fit, read_log
from mmkernel.bandit import LossyTransport
from mmkernel.bandit.network.messages import DATAGRAM_BYTES, decode
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings
from mmkernel.kernels import DistanceKernel
from tests import reference
from tests.bandit import toy
from tests.bandit.loopback import RemoteEnd
from tests.bandit.wide import (
    COLUMNS,
    HEIGHT,
    HERTZ_AS_LABEL,
    LABEL,
    NOISE,
    SEVERAL,
    TILT,
    Stations,
    bandit_for,
    gaussian,
    index_kernel,
    kernel_for,
    places,
    plain,
    rbf,
)

pytestmark = pytest.mark.filterwarnings("ignore:Sparse invariant checks")

RELEASE = Path(__file__).parents[2] / "release" / "0.3.0"
SMOOTH = [HEIGHT, TILT]


def widened(contexts, columns, seed=0):
    rng = np.random.default_rng(seed)
    return np.dstack([contexts, *(rng.choice(values, contexts.shape[:-1]) for values, _, _ in columns)])


def rows(count, columns, seed=0):
    return widened(reference.contexts(count, stations=1, seed=seed)[None], columns, seed)[0]


def gram(a, b, columns):
    matrix = reference.gram(a[:, :5], b[:, :5])
    for at, (_, _, formula) in enumerate(columns, 5):
        matrix = matrix * formula(a[:, at, None], b[:, at])
    return matrix


def assert_dense(decision, x, y, queries, columns, noise=NOISE):
    """The decision has the posterior of a dense GP on the standardised rewards."""
    cross = gram(x, queries, columns)
    solved = np.linalg.solve(gram(x, x, columns) + noise * np.eye(len(x)), cross)
    np.testing.assert_allclose(decision.mean[0], y.mean() + solved.T @ (y - y.mean()), atol=2e-3)
    np.testing.assert_allclose(decision.std[0], y.std() * np.sqrt(1 - (cross * solved).sum(0)), atol=2e-3)


def period(t):
    vehicles, contexts, mask, rewards = toy.period(t, spacing=0.5)
    contexts = widened(contexts, SMOOTH, seed=t)
    return vehicles, contexts, mask, rewards + contexts[..., 5] - contexts[..., 6] / 5


def step(bandit, t, measures=False):
    vehicles, contexts, mask, rewards = period(t)
    measured = None
    if measures:
        measured = np.where(bandit.to_measure(vehicles, contexts, mask, share=0.5), 3 * rewards, np.nan)
    decision = bandit.select(vehicles, contexts, mask, measured)
    bandit.update(vehicles, decision.context, rewards[np.arange(len(vehicles)), decision.choice])
    return decision


# Posteriors.


@toy.both
@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
def test_the_posterior_after_a_warm_start_is_that_of_a_dense_gp(compact, columns):
    x = rows(40, columns)
    y = reference.rewards(x)
    queries = rows(9, columns, seed=1)
    bandit = bandit_for(compact, columns, **plain(compact))
    bandit.warm_start(x[1:], y[1:])
    bandit.update([0], x[:1], y[:1])
    assert_dense(bandit.select([0], queries[None]), x, y, queries, columns)


@toy.both
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_vehicle_has_the_samples_of_others(compact, dtype):
    x = rows(30, SEVERAL)
    y = reference.rewards(x)
    queries = rows(9, SEVERAL, seed=1)
    bandit = bandit_for(compact, dtype=dtype, transport=lambda sent: sent, **plain(compact))
    for vehicle in range(3):
        bandit.update(np.full(10, vehicle), x[vehicle::3], y[vehicle::3])
    assert_dense(bandit.select([2], queries[None]), x, y, queries, SEVERAL)


@pytest.mark.parametrize("name", ["index", "label", "hertz as a label", "hertz"])
def test_a_cell_of_many_samples_keeps_its_band_exactly(name):
    columns = COLUMNS[name]
    cells = np.array([[0, 0.5, 40, 0, 0, band] for band in columns[0][0]])
    y = np.array([1.0, 5.0, 2.0])
    bandit = bandit_for(True, columns, half_life=1e9, **plain(True))
    for _ in range(7):
        bandit.update(np.zeros(39, int), np.tile(cells, (13, 1)), np.tile(y, 13))
        decision = bandit.select([0], cells[None])
    assert_dense(decision, cells, y, cells, columns, noise=NOISE / 91 + 1e-4)


@pytest.mark.parametrize("name", ["index", "label", "hertz as a label"])
def test_a_crowded_summary_merges_places_before_bands(name):
    columns = COLUMNS[name]
    values = columns[0][0]
    x = rows(600, columns)
    bandit = bandit_for(True, columns, inducing_points=12)
    bandit.warm_start(x, 10.0 * np.searchsorted(values, x[:, 5]))
    bandit.select([0], x[None, :1])
    stations = bandit._algorithm.stations
    summary = stations.summary[0, : stations.summary_size[0]]
    assert set(summary[:, -1]) == set(values)
    np.testing.assert_allclose(summary[:, 4], 10.0 * np.searchsorted(values, summary[:, -1]))


def test_more_labels_than_cells_are_merged_and_stay_finite():
    columns = [(np.arange(-20, 20), *LABEL[1:])]
    x = rows(200, columns)
    bandit = bandit_for(True, columns, inducing_points=1)
    bandit.warm_start(x, reference.rewards(x))
    assert np.isfinite(bandit.select([0], x[None, :5]).index).all()


@toy.both
def test_it_finds_the_best_beam_of_a_station_that_is_listed_once_for_each(compact):
    contexts = np.array([[[7, 0.5, 40, 0, 0, beam] for beam in range(32)]], float)
    rewards = -80 + 10 * gaussian(np.arange(32), 21, 3.0)
    bandit = DKUCB(places() * rbf(3.0), compact=compact, noise=0.01, alpha=0.2, **plain(compact))
    for _ in range(30):
        decision = bandit.select([0], contexts)
        bandit.update([0], decision.context, rewards[decision.choice])
    assert decision.mean.argmax() == 21
    assert rewards[decision.choice] > rewards.max() - 1
    assert decision.station == [7]
    assert decision.context[0, 5] == decision.choice[0]


@toy.both
def test_a_fit_gives_its_kernel_with_the_own_column(compact):
    x = rows(60, [HEIGHT])
    y = 10 + 3 * np.sin(2 * x[:, 5])
    kernel = MmWaveKernel(None, 500.0, None, None, active_dims=range(5)) * DistanceKernel(
        1.0, active_dims=[5]
    )
    result = fit(x, y, kernel=kernel.double(), refine=False, holdout=0, settings=FitSettings(max_epochs=2))
    bandit = DKUCB.from_fit(result, compact=compact, sync_threshold=0)
    bandit.warm_start(x[1:], y[1:])
    bandit.update([0], x[:1], y[:1])
    queries = np.array([[0, 0.5, 120, 0, 0, height] for height in (1.2, 2.4, 3.8)])
    expected = 10 + 3 * np.sin(2 * queries[:, 5])
    np.testing.assert_allclose(bandit.select([0], queries[None]).mean[0], expected, atol=1.0)


@toy.both
def test_measurements_go_with_own_columns(compact):
    bandit = bandit_for(compact, SMOOTH)
    for t in range(14):
        step(bandit, t, measures=True)
    vehicles, contexts, mask, rewards = period(14)
    wanted = bandit.to_measure(vehicles, contexts, mask, share=0.5)
    assert abs(wanted.sum() - mask.sum() / 2) <= 1
    assert not wanted[~mask].any()
    unaided = bandit_for(compact, SMOOTH)
    unaided.load_state_dict(bandit.state_dict())
    informed = bandit.select(vehicles, contexts, mask, np.where(wanted, 3 * rewards, np.nan))
    guessed = unaided.select(vehicles, contexts, mask)
    assert (
        np.abs(informed.mean - rewards)[wanted].mean() < 0.9 * np.abs(guessed.mean - rewards)[wanted].mean()
    )


# Messages.


@toy.both
def test_a_transport_changes_nothing_and_its_bytes_are_counted(compact):
    carried = []
    direct = bandit_for(compact, SMOOTH)
    encoded = bandit_for(compact, SMOOTH, transport=lambda sent: carried.extend(sent) or sent)
    for t in range(5):
        toy.assert_same(step(direct, t), step(encoded, t), 1e-9)
    assert direct.communication.bytes_shared == sum(map(len, carried))
    assert {(data[2], len(decode(data).table) > 0) for data in carried} == {(1, False), (2, True)}


@toy.both
def test_stations_in_another_process_store_each_sample_once_and_pass_it_on(compact):
    x = rows(12, SEVERAL)
    y = reference.rewards(x)
    stations = RemoteEnd(compact, end=Stations)
    try:
        for vehicle in range(3):
            side = toy.Side(bandit_for, compact, **plain(compact))
            side.bandit.update(np.full(4, vehicle), x[vehicle::3], y[vehicle::3])
            replies, stored = stations.turn(0, [message.hex() for message in 2 * side.flush()])
            side.bandit.deliver([bytes.fromhex(reply) for reply in replies])
    finally:
        stations.kill()
    assert stored == len(x)
    assert_dense(side.bandit.select([2], x[None]), x, y, x, SEVERAL)


def test_long_replies_fit_a_datagram():
    carried = []
    bandit = bandit_for(False, sync_threshold=0, transport=lambda sent: carried.extend(sent) or sent)
    x = rows(1100, SEVERAL)
    bandit.warm_start(x, reference.rewards(x))
    bandit.update([0], x[:1], [0.0])
    assert 0.99 * DATAGRAM_BYTES < max(map(len, carried)) <= DATAGRAM_BYTES


@toy.both
@pytest.mark.parametrize(("sent", "read"), [(0, 1), (1, 0), (2, 1)])
def test_a_message_of_another_width_is_refused(compact, sent, read):
    sender = toy.Side(bandit_for, compact, SEVERAL[:sent])
    sender.bandit.update([0], rows(1, SEVERAL[:sent]), [1.0])
    receiver = bandit_for(compact, SEVERAL[:read])
    with pytest.raises(InputError, match=f"have {5 + sent} columns: the kernel here reads {5 + read}"):
        receiver.deliver(sender.flush())
    assert receiver.dropped["mismatched"] == 1
    assert toy.stored(receiver) == 0


@pytest.mark.parametrize("variant", ["exact", "compact"])
def test_messages_with_no_own_columns_keep_the_bytes_of_version_1(variant):
    recorded = json.loads((RELEASE / f"{variant}-messages.json").read_text())
    messages = [bytes.fromhex(message) for message in recorded["requests"] + recorded["replies"]]
    assert any(len(decode(message).table) for message in messages)
    assert [decode(message).encode() for message in messages] == messages


# Saving.


@toy.both
def test_a_loaded_bandit_goes_on_exactly(compact, tmp_path):
    def lossy():
        return LossyTransport(0.1, 0.1, 0.1, max_delay=3, seed=0)

    bandit = bandit_for(compact, SMOOTH, transport=lossy())
    for t in range(6):
        step(bandit, t, measures=True)
    bandit.save(tmp_path / "bandit.npz")
    loaded = DKUCB.load(tmp_path / "bandit.npz", kernel_for(SMOOTH), transport=lossy())
    for t in range(6, 9):
        toy.assert_same(step(bandit, t, measures=True), step(loaded, t, measures=True))


@pytest.mark.parametrize(
    ("saved", "given"),
    [
        (places() * rbf(1.5), places() * rbf(1.6)),
        (places() * rbf(1e10), places() * rbf(1.1e10)),
        (places() * index_kernel(), places() * index_kernel((0.1, 0.6, -0.5))),
        (places() * rbf(1.5), places() * rbf(1.5) * rbf(1.5, column=6)),
        (places() * rbf(1.5), places()),
    ],
    ids=["height", "hertz", "index", "wider", "narrower"],
)
def test_another_kernel_on_the_own_columns_is_refused_on_loading(saved, given, tmp_path):
    DKUCB(saved).save(tmp_path / "bandit.npz")
    with pytest.raises(InputError, match="learned with another kernel"):
        DKUCB.load(tmp_path / "bandit.npz", given)


# Errors.


@pytest.mark.parametrize(("compact", "read", "given"), [(False, 0, 1), (True, 1, 0), (False, 1, 2)])
def test_each_call_refuses_another_width(compact, read, given):
    bandit = bandit_for(compact, SEVERAL[:read])
    bandit.update([0], rows(1, SEVERAL[:read]), [1.0])
    x = rows(2, SEVERAL[:given])
    calls = [
        lambda: bandit.select([0], x[None]),
        lambda: bandit.to_measure([0], x[None]),
        lambda: bandit.update([0, 1], x, [1.0, 2.0]),
        lambda: bandit.warm_start(x, [1.0, 2.0]),
    ]
    for call in calls:
        with pytest.raises(InputError, match=f"have {5 + given} columns, not {5 + read}. .*active_dims"):
            call()
    assert toy.stored(bandit) == 1


def test_a_column_that_the_kernel_skips_is_named():
    with pytest.raises(InputError, match="does not read column 5,"):
        DKUCB(places() * rbf(1.0, column=6))


def test_a_kernel_that_takes_any_width_has_five_columns_unless_it_names_more():
    x = rows(2, [HEIGHT])
    with pytest.raises(InputError, match=r"have 6 columns, not 5.* active_dims"):
        DKUCB(places() * RBFKernel()).select([0], x[None])
    assert DKUCB(places() * RBFKernel(active_dims=range(6))).select([0], x[None]).context.shape == (1, 6)


def test_a_log_is_refused_for_lack_of_the_own_columns():
    with pytest.raises(InputError, match="a log lacks the kernel's own columns"):
        bandit_for(True).warm_start(read_log(RELEASE / "drive.csv"))


def test_the_aware_variant_refuses_a_wide_kernel_and_wide_contexts():
    with pytest.raises(InputError, match=r"the kernel reads 6 columns.* use DKUCB"):
        AwareUCB(kernel=kernel_for([HEIGHT]))
    with pytest.raises(InputError, match=r"have 6 columns, not 5.* use DKUCB"):
        AwareUCB().select([0], rows(2, [HEIGHT])[None])


# The test of drift.


def report(bandit, values, level, periods, seed):
    """Vehicles at four places report rewards near a ``level``, with these ``values`` in the own column."""
    rng = np.random.default_rng(seed)
    for _ in range(periods):
        x = np.array([[0, angle, 50, 0, 0, rng.choice(values)] for angle in range(4)], float)
        bandit.update(np.arange(4), x, level + x[:, 1] + rng.normal(0, 0.5, 4))


@pytest.mark.parametrize(
    ("compact", "column", "usual", "other"),
    [
        (False, HEIGHT, [1.4, 1.5], [3.9, 4.0]),
        (True, TILT, [-1.0], [-12.0]),
        (True, HERTZ_AS_LABEL, [28e9], [39e9]),
    ],
    ids=["height", "negative", "label"],
)
def test_rewards_that_differ_by_an_own_column_are_no_drift_but_a_change_is(compact, column, usual, other):
    bandit = bandit_for(compact, [column], sync_threshold=0)
    report(bandit, usual, 20, periods=8, seed=0)
    report(bandit, other, 60, periods=8, seed=1)
    report(bandit, usual, 20, periods=2, seed=2)
    assert bandit.forgotten["drift"] == 0
    report(bandit, usual, 0, periods=3, seed=3)
    assert bandit.forgotten["drift"] == 1
    report(bandit, other, 0, periods=3, seed=4)  # it has started afresh for every value
    assert bandit.forgotten["drift"] == 1


def test_a_removed_station_leaves_no_forecast_for_any_value():
    bandit = bandit_for(True, [HEIGHT], sync_threshold=0)
    report(bandit, [1.0, 4.0], 20, periods=3, seed=0)
    assert len(bandit._supervisor._drift) > 1
    bandit.remove_stations([0])
    assert len(bandit._supervisor._drift) == 0
