import json
import subprocess
import sys

import pytest

from mmkernel import load_params
from mmkernel.bandit.registry import policy_options
from mmkernel.errors import InputError
from tests.fitting.draws import TRUTH


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_round_trips(tmp_path, encoding):
    path = tmp_path / "params.json"
    TRUTH.save(path)
    path.write_text(path.read_text(), encoding=encoding)
    assert load_params(path) == TRUTH


def test_loading_needs_neither_lightning_nor_pandas(tmp_path):
    TRUTH.save(tmp_path / "params.json")
    code = "import sys, mmkernel; mmkernel.load_params('params.json').kernel(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert {"lightning", "pandas", "matplotlib"}.isdisjoint(loaded)


@pytest.mark.parametrize("kind", ["dk-ucb", "dk-ucb-compact"])
def test_the_policies_take_the_fitted_values(kind):
    options = policy_options(kind, TRUTH.policy_options())
    assert (options["angle"], options["angle_width"], options["noise"]) == ("tapered", 2.0, 0.5 / 9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not in the mmkernel-params format"),
        ({"version": 5}, "reads up to 4"),
        ({"noise": 0}, "noise must be above 0"),
        ({"noise": float("nan")}, "noise must be a finite number"),
        ({"distance_scale": "60"}, "distance_scale must be a number"),
        ({"count_scale": 0.5}, "count_scale must be above 1"),
        ({"angle_width": 4}, "at most 3.14"),
        ({"angle": "projected"}, "tapered angle form alone"),
        ({"nosie": 1}, "unknown key nosie; did you mean noise"),
        ({"stations": [{"name": "a", "id": 0}]}, "stations.mean is missing"),
        ({"stations": [{"name": "a", "id": id_, "mean": 0} for id_ in (0, 1)]}, "same name"),
        ({"frame": []}, "frame must be"),
    ],
)
def test_a_bad_value_is_named(tmp_path, change, message):
    (tmp_path / "params.json").write_text(json.dumps(TRUTH.to_dict() | change))
    with pytest.raises(InputError, match=message):
        load_params(tmp_path / "params.json")


@pytest.mark.parametrize(
    "content", [None, b"", b'{"format": ', b"\x80\x04\x95", pytest.param(b"[" * 100_000, id="deep")]
)
def test_an_unreadable_file_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "params.json").write_bytes(content)
    with pytest.raises(InputError, match=r"params\.json"):
        load_params(tmp_path / "params.json")
