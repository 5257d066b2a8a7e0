"""A lost link, Ctrl-C and a kernel of the wrong size leave a bandit that works, and a user who knows."""

import copy
import signal
import sys
import warnings

import numpy as np
import pytest

from mmkernel import DKUCB, AwareUCB, MmWaveKernel
from mmkernel.bandit.network.messages import DATAGRAM_BYTES, Kind, decode
from tests import district, reference
from tests.bandit import toy
from tests.bandit.aware import square
from tests.bandit.toy import every

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Link:
    def __init__(self):
        self.up, self.longest = True, 0

    def __call__(self, messages):
        self.longest = max([self.longest, *map(len, messages)])
        return messages if self.up else []


@every
def test_a_vehicle_that_is_cut_off_earns_as_its_nearest_station_would_and_recovers(kind):
    bandit = toy.variant(kind, transport=(link := Link()))
    nearest = np.array(
        [
            (rates * mask).max(1) - rates[range(8), x[..., 2].argmin(1)]
            for x, mask, rates in map(district.period, range(100))
        ]
    )
    district.regrets(bandit, range(5))
    link.up = False
    with pytest.warns(RuntimeWarning, match="no station has answered"):
        regrets = district.regrets(bandit, range(5, 100))
    assert regrets[-60:].mean() <= nearest[-60:].mean() + 1e-9
    link.up = True
    with warnings.catch_warnings(action="ignore"):  # until each vehicle has asked again
        district.regrets(bandit, range(100, 105))
    assert not bandit.state_dict()["vehicles"]["unanswered"].any()


def test_a_quote_stands_in_for_three_periods():
    policy = AwareUCB(transport=(link := Link()))
    square.play(policy, range(5))
    link.up = False
    quoted = [np.isfinite(policy.select(*square.period(t)).mean).all() for t in range(5, 10)]
    assert quoted == [True] * 3 + [False] * 2


@every
@pytest.mark.filterwarnings("ignore:no station has answered")
def test_a_backlog_goes_in_datagrams_and_all_of_it_arrives(kind):
    options = {"window": 4000} if kind == "dk-ucb-aware" else {"sync_threshold": 0.0}
    bandit = toy.variant(kind, transport=(link := Link()), adaptive=False, **options)
    x, rng = reference.contexts(1, stations=1), np.random.default_rng(0)
    link.up = False
    count = 1500 if kind == "dk-ucb" else 2500
    bandit.update(np.zeros(count), x.repeat(count, axis=0), rng.normal(500, 50, count))
    link.up = True
    for _ in range(3):
        bandit.update([0], x, [500.0])
    assert toy.stored(bandit) == count + 3
    assert 40_000 < link.longest <= DATAGRAM_BYTES


def test_a_long_reply_comes_in_parts():
    replies, x = [], reference.contexts(1500, stations=1)
    bandit = toy.bandit(sync_threshold=0.0, transport=lambda sent: replies.extend(map(decode, sent)) or sent)
    bandit.warm_start(x, reference.rewards(x))
    for row in range(3):
        bandit.update([0], x[row, None], reference.rewards(x)[row, None])
    assert [len(one.table) for one in replies if one.kind is Kind.SAMPLES] == [1024, 476, 0]


def test_a_summary_that_cannot_fit_a_datagram_draws_a_warning():
    bandit, x = (
        toy.bandit(True, inducing_points=1400, transport=lambda sent: sent),
        reference.contexts(1300, stations=1),
    )
    bandit.warm_start(x, reference.rewards(x))
    with pytest.warns(RuntimeWarning, match="inducing_points"):
        bandit.select([0], x[None, :1])


def lines_of_a_period(bandit, interrupt_at=None):
    """Play a period, with Ctrl-C at one of the package's lines. Returns how many ran."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        lines += event == "line"
        if event == "line" and lines == interrupt_at:
            signal.raise_signal(signal.SIGINT)
        return trace if "mmkernel" in frame.f_code.co_filename else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        toy.step(bandit, 8, spacing=1)
    finally:
        sys.settrace(before)
    return lines


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@every
@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_takes_effect_between_calls(kind):
    sound = toy.variant(kind)
    toy.regret(sound, 0, 8, spacing=1)
    only_chosen, whole = copy.deepcopy(sound), copy.deepcopy(sound)
    only_chosen.select(*toy.period(8, 1)[:3])
    lines = lines_of_a_period(whole)
    possible = [one.select(*toy.period(9, 1)[:3]).mean for one in (copy.deepcopy(sound), only_chosen, whole)]
    for line in np.linspace(1, lines - 20, 12).astype(int):
        with pytest.raises(KeyboardInterrupt):
            lines_of_a_period(bandit := copy.deepcopy(sound), line)
        (resumed := toy.variant(kind)).load_state_dict(bandit.state_dict())
        means = resumed.select(*toy.period(9, 1)[:3]).mean
        assert any(np.allclose(means, one, equal_nan=True) for one in possible)


@every
@pytest.mark.usefixtures("ctrl_c")
def test_a_second_ctrl_c_leaves_a_transport_that_hangs(kind):
    def transport(messages):
        while hangs:
            signal.raise_signal(hangs.pop())
        return messages

    bandit, hangs = toy.variant(kind, transport=transport), [signal.SIGINT] * 3
    with pytest.raises(KeyboardInterrupt):
        toy.step(bandit, 0)
    assert len(hangs) == 1
    hangs.clear()
    toy.regret(bandit, 1, 4)
    assert toy.stored(bandit) > 0


@pytest.mark.parametrize("build", [DKUCB, lambda kernel: AwareUCB(kernel=kernel)], ids=["dk-ucb", "aware"])
@pytest.mark.parametrize(("metres", "fault"), [(1.0, None), (100.0, "spread over"), (1e-3, "near from far")])
def test_a_kernel_of_another_size_than_the_contexts_draws_one_warning(build, metres, fault, recwarn):
    bandit = build(MmWaveKernel("tapered", 50.0))
    for t in range(0, 240, 8):
        contexts, mask, _ = district.period(t)
        bandit.select(range(8), contexts * [1, 1, metres, 1, 1], mask)
    said = [str(one.message) for one in recwarn if one.category is RuntimeWarning]
    assert [fault in text for text in said] == [True] * (fault is not None)
