import json

import pytest

from mmkernel import __version__
from mmkernel.cli import main
from mmkernel.compat.options import _FORMER_BEHAVIOUR
from mmkernel.sweep import Store, plan_cells
from mmkernel.sweep.cells import FORMAT, key_of

BASE = {"periods": 2, "policies": ["linucb"]}


def store_as(version, config, folder, rate=1e6):
    """Leave a sweep's cells as a version would that knew neither handovers nor linucb's ridge."""
    (folder / "cells").mkdir(exist_ok=True)
    for cell in plan_cells(config, folder):
        world, policy = (
            {k: v for k, v in part.items() if k not in ("handover_s", "ridge")} for part in cell.inputs
        )
        key = key_of((world, policy), 1, version)
        summary = {"mean_rate_bps": rate, "cumulative_regret": 0.0, "bytes_shared": 0}
        parts = {"settings": world, "policy": policy, "summary": summary, "world": {}, "curves": {}}
        record = {"format": FORMAT, "version": 1, "mmkernel": version, "key": key, **parts}
        (folder / "cells" / f"{policy['kind']}.{key}.json").write_text(json.dumps(record))


def found(folder, **changes):
    return Store(folder).load(plan_cells(BASE | changes, folder)[0]) is not None


def test_the_newest_other_version_stands_in_and_is_announced_once(tmp_path, caplog):
    config = BASE | {"seeds": [1, 2]}
    store_as("0.0.9", config, tmp_path, rate=9)
    store_as("0.0.10", config, tmp_path, rate=10)
    table = Store(tmp_path).table(plan_cells(config))
    assert table[["mmkernel", "mean_rate_bps"]].to_numpy().tolist() == [["0.0.10", 10]] * 2
    assert table["handover_rate"].isna().all()
    (message,) = caplog.messages
    assert "computed by mmkernel 0.0.10" in message
    assert Store(tmp_path, refresh=True).table(plan_cells(config)).empty


def test_a_result_never_stands_in_for_other_settings(tmp_path, monkeypatch):
    store_as("0.0.1", BASE, tmp_path)
    ridge = plan_cells(BASE)[0].policy["ridge"]
    assert found(tmp_path, handover_s=0) and found(tmp_path, policies={"linucb": {"ridge": ridge}})
    for change in ({"handover_s": 0.1}, {"seed": 1}, {"radio": {"power_dbm": 20}}):
        assert not found(tmp_path, **change)
    for options in ({"alpha": 9}, {"ridge": 9}):
        assert not found(tmp_path, policies={"linucb": options})

    monkeypatch.setitem(_FORMER_BEHAVIOUR, "linucb", {"ridge": 9})
    assert found(tmp_path) and found(tmp_path, policies={"linucb": {"ridge": 9}})
    assert not found(tmp_path, policies={"linucb": {"ridge": ridge}})


def test_an_edited_input_file_loses_its_old_results(tmp_path):
    (tmp_path / "sites.csv").write_text("x,y\n0,0\n")
    store_as("0.0.1", BASE | {"stations": {"file": "sites.csv"}}, tmp_path)
    assert found(tmp_path, stations={"file": "sites.csv"})
    (tmp_path / "sites.csv").write_text("x,y\n0,1\n")
    assert not found(tmp_path, stations={"file": "sites.csv"})


@pytest.mark.usefixtures("in_this_process")
def test_the_command_keeps_versions_apart_and_refreshes_on_request(config, tmp_path, capsys):
    config |= {"policies": ["nearest"], "periods": 2}
    store_as("0.0.1", config | {"seeds": [1]}, tmp_path)
    (tmp_path / "study.json").write_text(json.dumps(config))
    command = ["sweep", str(tmp_path / "study.json"), "--out", str(tmp_path), "--measure", "mean_rate_bps"]
    assert main(command) == 0
    rows = [line.split()[:3] for line in capsys.readouterr().out.splitlines() if "nearest" in line]
    assert rows == [["nearest", "0.0.1", "1"], ["nearest", __version__, "1"]]
    assert main([*command, "--refresh", "--json"]) == 0
    assert [row["mmkernel"] for row in json.loads(capsys.readouterr().out)["results"]] == [__version__] * 2
    assert len(list((tmp_path / "cells").iterdir())) == 3
