import json
import os
import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.report import summarise
from mmkernel.sim import RunSettings, World, simulate
from mmkernel.sweep import Store, plan_cells, run_cells
from mmkernel.sweep.job import run_job
from mmkernel.sweep.runner import group_jobs
from tests.sim.town import Town

PLUGINS = """
import atexit, multiprocessing, os, signal
from pathlib import Path
from mmkernel.bandit.rivals import Nearest

class Raises(Nearest):
    def learn(self, *samples):
        print("noise on standard output")
        raise RuntimeError("out of ideas")

class Dies(Nearest):
    def learn(self, *samples):
        os._exit(7)

class Tidies(Nearest):
    def __init__(self):
        super().__init__()
        if multiprocessing.parent_process():
            atexit.register(Path(__file__).with_suffix(".tidied").touch)

class StopsTheSweep(Nearest):
    '''Sends a signal to its own sweep, once, when the second seed begins.'''
    def __init__(self, number=0, seed=0):
        super().__init__()
        flag = Path(__file__).with_suffix(".sent")
        if seed == 2 and not flag.exists():
            flag.touch()
            os.kill(multiprocessing.parent_process().pid, number)
            signal.pause()
"""


@pytest.fixture
def plugins(tmp_path):
    (tmp_path / "plugins.py").write_text(PLUGINS)
    return tmp_path / "plugins.py"


class StandInRay:
    """The calls that a sweep makes to Ray. Tasks run here, the newest first, on pickled copies."""

    exceptions = SimpleNamespace(RayError=ChildProcessError)

    def __init__(self):
        self.address, self.tasks, self.losses = None, [], 0

    def is_initialized(self):
        return self.address is not None

    def init(self, address):
        self.address = address

    def shutdown(self):
        self.address = None

    def cluster_resources(self):
        return {"CPU": 4.0}

    def remote(self, **options):
        return lambda function: SimpleNamespace(remote=lambda job: self._submit(function, job))

    def _submit(self, function, job):
        self.tasks.append(pickle.dumps((function, job)))
        return len(self.tasks) - 1

    def wait(self, tasks, num_returns):
        return tasks[-num_returns:], tasks[:-num_returns]

    def get(self, task):
        if self.losses:
            self.losses -= 1
            raise ChildProcessError("a node\nleft")
        function, job = pickle.loads(self.tasks[task])
        return function(job)


@pytest.fixture
def ray(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", StandInRay())
    return sys.modules["ray"]


def untimed(store, cells):
    return store.table(cells).drop(columns="seconds")


def test_both_pools_give_what_a_plain_run_gives(config, tmp_path, ray):
    cells, local, remote = plan_cells(config), Store(tmp_path / "a"), Store(tmp_path / "b")
    assert run_cells(cells, local, workers=2) == run_cells(cells, remote, ray_address="auto") == {}
    assert (len(ray.tasks), ray.is_initialized()) == (4, False)  # each policy alone; locally they shared
    pd.testing.assert_frame_equal(untimed(local, cells), untimed(remote, cells), check_exact=True)
    plain = summarise(simulate(RunSettings.from_dict({**cells[0].world, "policies": ["sd-cc-ucb"]})))
    assert local.load(cells[0])["summary"] | {"seconds": 0} == plain["policies"]["sd-cc-ucb"] | {"seconds": 0}


@pytest.mark.skipif("MMKERNEL_RAY" not in os.environ, reason="needs a Ray cluster's address in MMKERNEL_RAY")
def test_a_real_ray_cluster_gives_what_local_processes_give(config, tmp_path):
    cells, local, remote = plan_cells(config), Store(tmp_path / "a"), Store(tmp_path / "b")
    assert run_cells(cells, local, workers=1) == {}
    assert run_cells(cells, remote, ray_address=os.environ["MMKERNEL_RAY"]) == {}
    assert len(untimed(remote, cells)) == len(cells)
    pd.testing.assert_frame_equal(untimed(local, cells), untimed(remote, cells), check_exact=True)


def test_only_new_and_damaged_cells_are_run_again(config, tmp_path, ray):
    store, cells = Store(tmp_path), plan_cells(config)
    run_cells(cells, store, ray_address="auto")
    store.path(cells[0]).write_text('{"format": "mmkernel-ce')
    store.path(cells[1]).write_bytes(store.path(cells[2]).read_bytes())
    ray.tasks.clear()
    more = plan_cells(config | {"seeds": [1, 2, 3]})
    run_cells(more, store, ray_address="auto")
    rerun = {cell.key for task in ray.tasks for cell in pickle.loads(task)[1]}
    assert rerun == {cell.key for cell in more[:2] + more[4:]}


def test_a_lost_ray_task_fails_alone(config, tmp_path, ray):
    ray.losses, cells = 1, plan_cells(config)
    failures = run_cells(cells, Store(tmp_path), ray_address="auto")
    assert list(failures.values()) == ["Ray lost the task: a node left"]
    assert len(Store(tmp_path).table(cells)) == 3


def test_ray_must_be_installed_and_running(config, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    for address, message in (("auto", "not installed"), ("local", "running Ray cluster")):
        with pytest.raises(InputError, match=message):
            run_cells(plan_cells(config), Store(tmp_path), ray_address=address)


def test_curves_are_running_totals_that_end_at_the_last_period(config, monkeypatch):
    monkeypatch.setattr("mmkernel.sweep.job.CURVE_POINTS", 7)
    cell = plan_cells(config)[0]
    curves = run_job([cell])[0]["curves"]
    full = simulate(RunSettings.from_dict({**cell.world, "policies": ["sd-cc-ucb"]})).policies["sd-cc-ucb"]
    assert curves["period"] == [3, 6, 9, 12, 15, 18, 20]
    for name in ("regret_bps", "rate_sum_bps", "syncs", "bytes_shared", "vehicles"):
        np.testing.assert_allclose(
            curves[name], [getattr(full, name)[:end].sum() for end in curves["period"]]
        )


def test_handover_costs_share_one_channel_and_give_what_separate_runs_give(config, monkeypatch):
    cells, computed = plan_cells(config | {"seeds": [1], "grid": {"handover_s": [0, 0.2]}}), []
    alone = [run_job([cell])[0] for cell in cells]
    period = World.period
    monkeypatch.setattr(World, "period", lambda world, index: computed.append(index) or period(world, index))
    (job,) = group_jobs(cells, 1)
    for one, other in zip(run_job(job), alone, strict=True):
        assert one["summary"] | {"seconds": 0} == other["summary"] | {"seconds": 0}
    assert computed == list(range(20))
    assert alone[3]["summary"]["mean_rate_bps"] < alone[1]["summary"]["mean_rate_bps"]


def test_a_file_edited_after_planning_is_not_run_under_the_old_key(config, plugins):
    cells = plan_cells(config | {"policies": [f"{plugins}:Raises"]})
    plugins.write_text(PLUGINS + "# edited")
    assert "not as it was" in run_job(cells[:1])


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.filterwarnings("error::mmkernel.sim.WorldWarning")
def test_a_notice_of_the_world_is_given_once(config, tmp_path, caplog):
    bare = Town()
    bare.way([(0, 0), (400, 0)], highway="residential")
    cells = plan_cells(config | {"periods": 1, "map": {"source": bare.save(tmp_path / "bare.osm")}})
    assert run_cells(cells, Store(tmp_path)) == {}
    assert caplog.text.count("The map has no buildings") == 1


def write_config(config, folder):
    (folder / "study.json").write_text(json.dumps(config))
    options = ["--out", str(folder / "out"), "--workers", "1", "--measure", "mean_rate_bps"]
    return ["sweep", str(folder / "study.json"), *options]


def test_failing_cells_cost_no_others(config, plugins, tmp_path, capfd):
    policies = {"=good": {"kind": "nearest"}, "plugins.py:Raises": {}, "plugins.py:Dies": {}}
    assert main([*write_config(config | {"policies": policies, "seeds": [1]}, tmp_path), "--json"]) == 1
    report = json.loads(capfd.readouterr().out)
    assert {failure["cell"]: failure["error"] for failure in report["failures"]} == {
        "plugins.py:Raises, seed 1": "RuntimeError: out of ideas",
        "plugins.py:Dies, seed 1": "the worker process died with exit code 7",
    }
    assert [row["policy"] for row in report["results"]] == ["=good"]
    assert pd.read_csv(report["csv"])["policy"].tolist() == ["'=good"]


def test_idle_workers_get_to_clean_up(config, plugins, tmp_path):
    assert main(write_config(config | {"policies": ["plugins.py:Tidies"], "seeds": [1]}, tmp_path)) == 0
    assert plugins.with_suffix(".tidied").exists()


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("number", "status"), [(9, -9), (2, 130)])
def test_a_killed_sweep_resumes(config, plugins, tmp_path, capsys, number, status):
    policies = {"[red]mine": {"kind": "plugins.py:StopsTheSweep", "number": number}}
    arguments = write_config(config | {"policies": policies}, tmp_path)
    script = "import signal, sys; from mmkernel.cli import main; "
    script += "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    # The pipes close only once the worker has gone too.
    stopped = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, timeout=300)
    assert stopped.returncode == status
    (first,) = (tmp_path / "out" / "cells").iterdir()
    kept = first.read_bytes()
    assert main(arguments) == 0
    assert first.read_bytes() == kept
    assert pd.read_csv(tmp_path / "out" / "study.csv")["seed"].tolist() == [1, 2]
    assert "[red]mine" in capsys.readouterr().out


def test_an_unusable_folder_is_refused_at_once(config, tmp_path, capsys):
    (tmp_path / "out").touch()
    assert main(write_config(config, tmp_path)) == 1
    assert "cannot write to the folder" in capsys.readouterr().err


def test_a_missing_or_empty_config_starts_nothing(tmp_path, capsys):
    assert main(["sweep"]) == main(write_config({}, tmp_path)) == 1
    assert "holds no settings" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
