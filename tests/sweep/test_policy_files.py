"""A sweep notices a change in what a user's policy imports, or names in an option."""

import json
import os

import pytest

from mmkernel.sweep import Store, plan_cells, run_cells
from mmkernel.sweep.cells import POLICY_FILES, key_of

POLICY = """
from pathlib import Path
from helper import SIGN
from mmkernel.bandit import Policy

class Mine(Policy):
    def __init__(self, weights="", prior=Path("prior.txt"), trace=""):
        super().__init__()
        self.weights = weights
        if trace:
            with open(trace, "a") as file:
                file.write("built")

    def score(self, vehicles, contexts, mask):
        return SIGN * float(Path(self.weights).read_text()) * contexts[..., 2]

class Declared(Mine):
    output_options = ["trace"]
"""


@pytest.fixture(autouse=True)
def _folders(tmp_path, monkeypatch):
    """The working folder, with the config's and the policy's inside it."""
    monkeypatch.chdir(tmp_path)
    for folder in ("config", "code", "model/deep"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "code/policy.py").write_text(POLICY)
    (tmp_path / "code/helper.py").write_text("SIGN = 1")
    (tmp_path / "w.txt").write_text("-1")


def plan(config=None, name="Mine", **options):
    policies = {"mine": {"kind": f"../code/policy.py:{name}", **options}}
    return plan_cells({**(config or {}), "seeds": [1], "policies": policies}, "config")


@pytest.mark.parametrize(
    ("weights", "file"),
    [
        ("w.txt", "w.txt"),
        ("beside.txt", "config/beside.txt"),
        ("beside.txt", "code/beside.txt"),
        ({"actors": [3, "w.txt"]}, "w.txt"),
        ("model", "model/deep/layer.bin"),
        ("ppo", "ppo.zip"),
        ("", "prior.txt"),
        ("", "code/helper.py"),
    ],
)
def test_the_key_follows_the_content(tmp_path, weights, file):
    keys = []
    for text in ("SIGN = 1", "SIGN = 2", "SIGN = 1"):
        (tmp_path / file).write_text(text)
        keys.append(plan(weights=weights)[0].key)
    assert keys[0] == keys[2] != keys[1]


@pytest.mark.parametrize(
    "text",
    ["", ".", "..", "/", "config", "x" * 5000, "a\0b", "~nobody-at-all", os.devnull],
    ids=lambda text: ascii(text[:20]),
)
def test_other_text_names_nothing(tmp_path, text):
    assert list(plan(weights=text)[0].files) == [str(tmp_path / "code/helper.py")]


def test_a_huge_folder_is_passed_over_aloud(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("mmkernel.sweep.policy_files.MAX_FILES", 1)
    for name in "ab":
        (tmp_path / "model" / name).touch()
    plan(weights="model")
    assert "Changes there go unseen" in caplog.text


@pytest.mark.usefixtures("in_this_process")
def test_a_result_from_weights_that_changed_meanwhile_is_not_used_again(config, tmp_path, caplog):
    store = Store("out")
    (cell,) = plan(config, weights="w.txt")
    (tmp_path / "w.txt").write_text("1")  # the farthest station, under the nearest's key
    assert run_cells([cell], store) == {}
    assert "w.txt changed while the sweep ran" in caplog.text
    farthest = store.load(cell)["summary"]["mean_rate_bps"]
    (tmp_path / "w.txt").write_text("-1")
    run_cells([cell], store)
    assert store.load(cell)["summary"]["mean_rate_bps"] > farthest
    assert store.load(cell)["files"] == cell.files


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize(("name", "runs"), [("Mine", 2), ("Declared", 1)])
def test_a_policy_may_write_a_file_that_it_names(config, tmp_path, name, runs):
    for _ in range(2):
        assert run_cells(plan(config, name, weights="w.txt", trace="trace.txt"), Store("out")) == {}
    assert (tmp_path / "trace.txt").read_text() == "built" * runs


@pytest.mark.parametrize(("version", "survives_a_new_date"), [(3, False), (4, True)])
def test_another_release_s_result_stands_in_until_the_weights_change(tmp_path, version, survives_a_new_date):
    (cell,) = plan(weights="w.txt")
    world, policy = cell.inputs
    policy = {name: value for name, value in policy.items() if version == 4 or name != POLICY_FILES}
    key = key_of((world, policy), version, "0.3.0")
    parts = {"settings": cell.world, "policy": cell.policy, "summary": {}, "world": {}, "curves": {}}
    record = tmp_path / "cells" / f"plugin.{key}.json"
    record.parent.mkdir()
    record.write_text(
        json.dumps({"format": "mmkernel-cell", "version": version, "mmkernel": "0.3.0", "key": key, **parts})
    )

    def found():
        return Store(tmp_path).load(plan(weights="w.txt")[0]) is not None

    later = record.stat().st_mtime + 10
    assert found()
    os.utime("w.txt", (later, later))
    assert found() == survives_a_new_date
    (tmp_path / "w.txt").write_text("1")
    os.utime("w.txt", (later, later))
    assert not found()
