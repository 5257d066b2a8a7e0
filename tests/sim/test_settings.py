import json
import math
from dataclasses import replace

import pytest

from mmkernel.errors import InputError
from mmkernel.sim import RunSettings
from mmkernel.sim.config import read_config

PLUGIN = """
from mmkernel.bandit.rivals import Nearest

class Mine(Nearest):
    def __init__(self, limit=float("inf")):
        super().__init__()
"""


def test_settings_are_complete_and_survive_strict_json(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    policies = {"mine": {"kind": f"{tmp_path / 'mine.py'}:Mine"}, "linucb": {}}
    settings = RunSettings.from_dict({"map": {"bbox": [1, 2, 3, 4]}, "policies": policies})
    plain = json.loads(json.dumps(settings.to_dict(), allow_nan=False))
    assert (plain["policies"]["mine"]["limit"], settings.policies["mine"]["limit"]) == ("inf", math.inf)
    assert len(plain["policies"]["linucb"]) > 1
    assert RunSettings.from_dict(plain) == settings == replace(settings)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"period": 5}, "unknown setting period; did you mean periods"),
        ({"traffic": {"zzz": 1}}, "unknown setting traffic.zzz; choose from arrival_rate"),
        ({"periods": 0}, "periods must be from 1 to 10000000"),
        ({"periods": 2.5}, "periods must be a whole number"),
        ({"seed": True}, "seed must be a whole number"),
        ({"period_s": 10**400}, "period_s is too large"),
        ({"traffic": {"arrival_rate": math.nan}}, "traffic.arrival_rate must be from"),
        ({"traffic": {"min_speed_kmh": 90}}, "max_speed_kmh must be from 90"),
        ({"traffic": 3}, "traffic must be a table"),
        ({"doppler": "both"}, "doppler must be one of radial, paper"),
        ({"map": {"bbox": [1, 2, 3]}}, "list of 4 numbers"),
        ({"map": {"bbox": [3, 2, 1, 4]}}, "west,south,east,north"),
        ({"map": {"source": "a.osm", "place": "b"}}, "only one of"),
        ({"map": {"source": ""}}, "is empty"),
        ({"policies": []}, "name at least one"),
        ({"policies": "nearest"}, "list of names"),
        ({"policies": {"a": {"kind": 1}}}, "kind must be text"),
        ({"policies": ["psychic"]}, "unknown policy 'psychic'"),
    ],
)
def test_bad_settings_are_named(values, message):
    with pytest.raises(InputError, match=message):
        RunSettings.from_dict({"policies": ["nearest"], **values})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_finds_files_beside_itself(tmp_path, encoding):
    text = (
        'policies = ["mine.py:Mine"]\r\n[map]\r\nsource = "töwn.osm"\r\n[stations]\r\nfile = "sites.csv"\r\n'
    )
    (tmp_path / "run.toml").write_bytes(text.encode(encoding))
    assert read_config(tmp_path / "run.toml") == {
        "policies": {"mine.py:Mine": {"kind": f"{tmp_path / 'mine.py'}:Mine"}},
        "map": {"source": str(tmp_path / "töwn.osm")},
        "stations": {"file": str(tmp_path / "sites.csv")},
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"periods = ", "not valid TOML"),
        (b"{", "not valid JSON"),
        (b"# \xe4", "not UTF-8"),
        (b'{"format": "mmkernel-summary", "version": 99}', "version 99"),
        (b'{"format": "other"}', "not in the mmkernel-summary format"),
    ],
)
def test_bad_configs(tmp_path, content, message):
    (tmp_path / "config").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "config")
