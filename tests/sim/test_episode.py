from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from mmkernel.bandit import Policy
from mmkernel.bandit.registry import make_policy
from mmkernel.bandit.rivals import Nearest
from mmkernel.errors import InputError
from mmkernel.report import summarise
from mmkernel.sim import Episode, Player, Run, World, WorldWarning, simulate
from mmkernel.sim.warm import WarmStartSettings
from tests.sim.town import grid_town, small_settings

PLUGINS = """
import numpy as np
from mmkernel.bandit import Policy

class Plain(Policy):
    def score(self, vehicles, contexts, mask):
        return np.zeros(mask.shape)

class ByAttribute(Plain):
    measure_share = 0.3

class InConstructor(Plain):
    def __init__(self):
        super().__init__()
        self.measure_share = 0.4

class ByArgument(Plain):
    def __init__(self, measure_share=0.5):
        super().__init__()
        self.told = measure_share
"""


class Strongest(Policy):
    """Takes the strongest that it measured, and keeps what it was shown."""

    def __init__(self, share):
        super().__init__()
        self.measure_share = share
        self.shown = []

    def score(self, vehicles, contexts, mask):
        self.shown.append(self.given_measurements)
        return np.nan_to_num(self.given_measurements, nan=-999)

    def state_dict(self):
        return {}

    def load_state_dict(self, state):
        pass


class Released(Nearest):
    """As one could write it before there were measurements."""

    def select(self, vehicles, contexts, mask=None, *, time=None):
        return super().select(vehicles, contexts, mask, time=time)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    town = grid_town().save(tmp_path_factory.mktemp("town") / "town.osm")
    radio = {"model": "umi", "measurement_error_db": 3}
    return World(small_settings(town, periods=12, period_s=0.5, handover_s=0.2, radio=radio))


def played(world, **policies):
    return simulate(world.settings, world=world, policies=policies)


def test_a_loop_of_ones_own_earns_what_a_run_does(world):
    policy, episode, earned = Strongest(0.5), Episode(6), []
    for index in range(world.settings.periods):
        period = world.period(index)
        seen = episode.observe(period)
        wanted = policy.to_measure(seen.vehicles, seen.contexts, seen.mask, 0.5)
        decision = policy.select(seen.vehicles, seen.contexts, seen.mask, episode.measure(period, wanted))
        earned.extend(episode.act(period, decision.choice).rates_bps)
    run = played(world, one=Strongest(0.5)).policies["one"]
    np.testing.assert_array_equal(earned, run.log[:, -1])
    assert run.handovers.sum() > 0
    assert run.measured_share == episode.measurements / episode.candidates == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "options"), [("a3", {"time_to_trigger_s": 0.64}), ("dk-ucb-aware", {"footprints": True})]
)
def test_a_player_takes_the_timing_and_the_layout_from_the_world(world, kind, options):
    player = Player(make_policy(kind, options), stations=6)
    earned = [player.step(world.period(index)).rates_bps for index in range(world.settings.periods)]
    run = played(world, one=make_policy(kind, options)).policies["one"]
    np.testing.assert_array_equal(np.concatenate(earned), run.log[:, -1])


def test_a_player_says_that_it_gives_no_warm_start(world):
    warm = World(replace(world.settings, warm_start=WarmStartSettings(file="drive.csv")))
    with pytest.warns(WorldWarning, match=r"start from drive\.csv"):
        Player(Nearest(), stations=6).step(warm.period(0))


def test_a_measurement_is_the_power_in_dbm_with_an_error_that_all_policies_share(world):
    everything, some = Strongest(1), Strongest(0.3)
    played(world, everything=everything, some=some)
    errors_db = []
    for index, (whole, part) in enumerate(zip(everything.shown, some.shown, strict=True)):
        period = world.period(index)
        errors_db.extend(whole[period.mask] - 10 * np.log10(1000 * period.links.signal_w[period.mask]))
        np.testing.assert_array_equal(part[np.isfinite(part)], whole[np.isfinite(part)])
        assert np.isnan(whole[~period.mask]).all()
    assert len(set(errors_db)) == len(errors_db)
    standard_error = 3 / np.sqrt(len(errors_db))
    assert [np.mean(errors_db), np.std(errors_db)] == pytest.approx([0, 3], abs=4 * standard_error)


def test_measurements_and_their_count_resume_exactly(world, tmp_path):
    first, second = (Run(world.settings, world=world, policies={"one": Strongest(0.4)}) for _ in range(2))
    for _ in range(5):
        first.step()
    first.save(tmp_path / "run.npz")
    second.restore(tmp_path / "run.npz")
    while not second.finished:
        second.step()
    resumed, whole = second.result().policies["one"], played(world, one=Strongest(0.4)).policies["one"]
    np.testing.assert_array_equal(resumed.log, whole.log)
    assert resumed.measured_share == whole.measured_share


def test_the_summary_tells_what_was_really_measured(world):
    class Greedy(Strongest):
        def to_measure(self, vehicles, contexts, mask=None, share=0.2):
            return np.ones_like(mask)

    result = played(world, greedy=Greedy(0.1), released=Released(), shown=make_policy("max-snr"))
    shares = {label: one["measured_share"] for label, one in summarise(result)["policies"].items()}
    assert shares == {"greedy": 1, "released": 0, "shown": 1}


def test_choosing_what_to_measure_is_the_policys_time(world):
    seconds = [
        Player(policy, 6, clock=count().__next__).step(world.period(0)).seconds
        for policy in (Nearest(), Strongest(0.5))
    ]
    assert seconds == [2, 3]


def test_a_share_that_a_policy_cannot_live_on_is_refused(world):
    released = Released()
    released.measure_share = 0.2
    with pytest.raises(InputError, match="select takes no measurements"):
        played(world, one=released)
    with pytest.raises(InputError, match="shown the whole channel"):
        make_policy("wcs", {"measure_share": 0.5})
    for share in (-0.1, 20, "all", None):
        with pytest.raises(InputError, match="policy nearest: measure_share must be"):
            make_policy("nearest", {"measure_share": share})


def test_bad_choices_and_requests_are_refused(world):
    episode, period = Episode(6), world.period(0)
    candidates = period.mask.sum(axis=1)
    for choice in (candidates, candidates[1:] * 0, candidates * 0.0, candidates * 0 - 2):
        with pytest.raises(InputError, match="a candidate's index"):
            episode.act(period, choice)
    for wanted in (period.mask[0], period.mask.astype(int), None):
        with pytest.raises(InputError, match="bools, one for each candidate"):
            episode.measure(period, wanted)


@pytest.mark.parametrize(
    ("name", "default"), [("Plain", 0), ("ByAttribute", 0.3), ("InConstructor", 0.4), ("ByArgument", 0.5)]
)
def test_a_users_class_has_its_own_share_unless_the_option_is_given(world, tmp_path, name, default):
    (tmp_path / "mine.py").write_text(PLUGINS)
    kind = f"{tmp_path / 'mine.py'}:{name}"
    for options, share in (({}, default), ({"measure_share": 0}, 0), ({"measure_share": 0.9}, 0.9)):
        completed = replace(world.settings, policies={"": {"kind": kind, **options}}).policies[""]
        policy = make_policy(completed.pop("kind"), completed)
        assert policy.measure_share == getattr(policy, "told", share) == share


def test_a3_meets_the_same_errors_and_knows_only_what_it_measured(world):
    eager = {"offset_db": 0, "time_to_trigger_s": 0, "filter_coefficient": 0}
    spy = make_policy("a3-sinr", {"measure_share": 0.25})
    shown, associate = [], spy.associate
    spy.associate = lambda links: shown.append(links) or associate(links)
    result = played(world, a3=make_policy("a3", eager), noisy=Strongest(1), spy=spy).policies
    np.testing.assert_array_equal(result["a3"].log, result["noisy"].log)
    known = np.concatenate([np.isfinite(links.signal_w[links.stations >= 0]) for links in shown])
    assert known.mean() == result["spy"].measured_share == pytest.approx(0.25, abs=0.005)
    with pytest.raises(InputError, match="shown no rates"):
        shown[0].rates(np.zeros(len(shown[0].stations), int))
