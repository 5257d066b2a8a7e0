from dataclasses import replace

import pytest

from mmkernel.bandit.rivals import Random
from mmkernel.errors import InputError
from mmkernel.io import write_json
from mmkernel.report import summarise
from mmkernel.sim import Run, World, WorldWarning, read_config, simulate
from tests.sim.town import grid_town, small_settings


class Mine:
    """Passes for the channel or the traffic that it wraps."""

    def __init__(self, part):
        self._part = part

    def __getattr__(self, name):
        return getattr(self._part, name)


class MyWorld(World):
    pass


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    return World(small_settings(grid_town().save(tmp_path_factory.mktemp("town") / "town.osm"), periods=3))


@pytest.mark.parametrize(
    ("make", "own"),
    [
        (lambda one: World(one.settings, channel=Mine(one.channel)), {"channel": f"{__name__}.Mine"}),
        (lambda one: World(one.settings, traffic=Mine(one.traffic)), {"traffic": f"{__name__}.Mine"}),
        (lambda one: MyWorld(one.settings), {"world": f"{__name__}.MyWorld"}),
        (lambda one: World(replace(one.settings, seed=5, handover_s=0.1)), {"world_settings": "seed = 5"}),
    ],
)
def test_a_summary_names_a_world_of_ones_own_and_is_not_repeated_on_ours(stock, tmp_path, make, own):
    summary = summarise(simulate(stock.settings, world=make(stock)))
    assert summary["world"]["own"] == own
    write_json(tmp_path / "summary.json", summary)
    with pytest.raises(InputError, match=next(iter(own.values()))):
        read_config(tmp_path / "summary.json")


def test_a_channel_that_stood_in_for_one_period_is_named_even_after_a_restart(stock, tmp_path):
    world = World(stock.settings)
    run, ours = Run(stock.settings, world=world), world.channel
    world.channel = Mine(ours)
    run.step()
    world.channel = ours
    run.step()
    run.save(tmp_path / "run.npz")
    resumed = Run(stock.settings, world=stock)
    assert resumed.result().report["own"] == {}
    resumed.restore(tmp_path / "run.npz")
    assert resumed.result().report["own"] == {"channel": f"{__name__}.Mine"}


def test_ready_made_policies_are_named_and_warned_of(stock, tmp_path):
    result = simulate(stock.settings, world=stock, policies={"lucky": Random(seed=7)})
    write_json(tmp_path / "summary.json", summarise(result))
    with pytest.warns(WorldWarning, match=r"lucky = mmkernel.*\.Random"):
        assert read_config(tmp_path / "summary.json")["periods"] == 3
