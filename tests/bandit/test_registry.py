import json
import math

import pytest

from mmkernel.bandit.policy import ChannelPolicy, Policy
from mmkernel.bandit.registry import POLICY_NAMES, make_policy, policy_options
from mmkernel.errors import InputError

PLUGIN = """
from mmkernel.bandit.policy import Policy

class Mine(Policy):
    def __init__(self, sign=1.0, *, seed):
        super().__init__()
        self.sign, self.seed = sign, seed

    def score(self, vehicles, contexts, mask):
        return self.sign * contexts[..., 2]

class Needy(Mine):
    def __init__(self, size):
        pass

class Unfinished(Policy):
    pass

class Unrelated:
    pass
"""


@pytest.fixture
def plugin(tmp_path):
    path = tmp_path / "my_policies.py"
    path.write_text(PLUGIN)
    return path


@pytest.mark.parametrize("kind", POLICY_NAMES)
def test_options_are_plain_complete_and_build_the_policy(kind):
    options = policy_options(kind, {})
    assert policy_options(kind, json.loads(json.dumps(options))) == options
    assert isinstance(make_policy(kind, options), Policy | ChannelPolicy)


def test_overrides_reach_the_policy():
    settings = make_policy("sd-cc-ucb", {"alpha": 2, "cell_hz": "inf"}).settings
    assert (repr(settings.alpha), settings.cell_hz) == ("2.0", math.inf)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("linucbb", {}, "unknown policy 'linucbb'"),
        ("nearest", {"alpha": 1}, "choose from measure_share$"),
        ("linucb", {"alfa": 1}, "unknown option alfa"),
        ("linucb", {"alpha": "much"}, "alpha must be a number"),
        ("linucb", {"alpha": True}, "alpha must be a number"),
        ("linucb", {"alpha": math.nan}, "alpha must be from"),
        ("linucb", {"harmonics": 2.5}, "whole number"),
        ("sd-cc-ucb", {"cell_m": 0}, "policy sd-cc-ucb: cell_m"),
        ("no_such_module:Mine", {}, "ModuleNotFoundError"),
        ("no_such_file.py:Mine", {}, "FileNotFoundError"),
    ],
)
def test_bad_choices_are_refused(kind, options, message):
    with pytest.raises(InputError, match=message):
        policy_options(kind, options)


def test_a_plugin_loads_from_a_file_or_a_module(plugin, monkeypatch):
    monkeypatch.syspath_prepend(plugin.parent)
    for kind in (f"{plugin}:Mine", "my_policies:Mine"):
        assert policy_options(kind, {}) == {"sign": 1.0}
        policy = make_policy(kind, {"sign": -1}, seed=7)
        assert policy.seed == 7
        assert policy.select([0], [[[0, 0, 90, 0, 0], [1, 0, 30, 0, 0]]]).station.tolist() == [1]


def test_an_edited_plugin_is_read_again(plugin):
    assert policy_options(f"{plugin}:Mine") == {"sign": 1.0}
    plugin.write_text(PLUGIN.replace("sign=1.0", "sign=2.0"))
    assert policy_options(f"{plugin}:Mine") == {"sign": 2.0}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Absent", {}, "no class named"),
        ("Unrelated", {}, "must subclass"),
        ("Unfinished", {}, "must define score"),
        ("Mine", {"sine": 1}, "unknown option sine"),
        ("Mine", {"sign": object()}, "sign must be"),
        ("Needy", {}, "needs the option 'size'"),
        ("Needy", {"size": 1}, "must call super"),
    ],
)
def test_bad_plugins_are_refused(plugin, name, options, message):
    with pytest.raises(InputError, match=message):
        make_policy(f"{plugin}:{name}", options)
