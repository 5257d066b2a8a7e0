"""`python -m eval.device` at a tiny size, on the CPU and on a make-believe accelerator."""

import json
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

from eval.benchmarks.fleet import City
from eval.benchmarks.models import matern
from eval.device import checks, command, machine, plan, stock, timings, worker, workloads
from eval.device.worker import Call, Outcome, Worker
from eval.processes import ROOT
from mmkernel import DKUCB


@pytest.fixture
def run(tmp_path, capsys):
    """Runs the tiny command, and returns its status, its tables and its JSON."""

    def run(*arguments, prepare=None):
        path = tmp_path / "new" / "device.json"
        status = command.main(["--tiny", "--threads", "1", "--out", str(path), *arguments], prepare)
        return status, capsys.readouterr().out, json.loads(path.read_text("utf-8"))

    return run


@pytest.fixture
def in_process(monkeypatch):
    """Spares a new process its imports."""
    monkeypatch.setattr(Worker, "run", lambda self, call, limit_s: worker._attempt(call))


def test_on_the_cpu_all_is_checked_and_timed(run, in_process):
    status, tables, document = run("--device", "cpu")
    assert status == 0 and document["passed"], tables
    assert "No GPU was measured" in tables and "13 of 13 checks passed" in tables
    assert {check["work"] for check in document["checks"]} == set(plan.WORKS)
    assert len(document["timings"]) == 4 * 13
    assert all(timing["value"] > 0 for timing in document["timings"])
    for check in document["checks"]:
        first_gap = next(iter(check["value"].values()))["gap"]
        assert first_gap > 1e-10 if check["dtype"] == "float32" else first_gap < 1e-10, check


def test_on_an_accelerator_all_is_checked_and_timed(run):
    works = [work for work in plan.WORKS if work != "fit"]  # Lightning knows only real accelerators
    install = Call("tests.bandit.accelerator:install")
    status, tables, document = run(
        "--device", "remote:0", "--dtype", "float32", "--only", *works, prepare=install
    )
    assert status == 0, tables
    assert "Device: remote:0" in tables and "6 of 6 checks passed" in tables
    assert [timing["status"] for timing in document["timings"]] == ["done"] * 4 * 6


@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (lambda values: values * 1.01, "**0.01, failed** (at most 0.0001)"),
        (lambda values: values * np.nan, "**not finite, failed**"),
        (lambda values: values.double(), "asked for float32 on cpu, got torch.float64"),
        (lambda values: 1 / 0, "Failed (ZeroDivisionError: division by zero): Gram matrix, 40 rows (float32"),
    ],
    ids=["wrong", "nan", "other dtype", "raises"],
)
def test_a_fault_is_shown_and_the_rest_goes_on(run, in_process, monkeypatch, spoil, shown):
    sound = workloads.gram

    def gram(place, *arguments):
        step = sound(place, *arguments)
        return step if place.dtype == "float64" else lambda: spoil(step())

    monkeypatch.setattr(workloads, "gram", gram)
    status, tables, document = run("--device", "cpu", "--only", "gram", "likelihood")
    assert status == 1 and not document["passed"]
    assert shown in tables and "3 of 4 checks passed" in tables


def test_a_bandit_that_is_loaded_wrongly_fails(monkeypatch):
    monkeypatch.setattr(DKUCB, "load", lambda path, device: DKUCB(device=device))
    findings = checks.bandit(plan.EXACT, 6, 2, "cpu", "float64", 1)
    assert [name for name, found in findings.items() if not found["passed"]] == [
        "Saved and loaded, against unbroken"
    ]


@pytest.mark.parametrize(("short_of_time", "expected"), [("timings", 0), ("checks", 1)])
def test_what_was_skipped_is_named_and_only_a_check_is_missed(run, monkeypatch, short_of_time, expected):
    def attempt(self, call, limit_s):
        return worker.OUT_OF_TIME if short_of_time in call.function else worker._attempt(call)

    monkeypatch.setattr(Worker, "run", attempt)
    status, tables, document = run("--device", "cpu", "--only", "gram")
    assert status == expected
    assert "- Skipped (the time budget ran out): Gram matrix, 40 rows (" in tables
    assert {entry["status"] for entry in document[short_of_time]} == {"skipped"}


def test_a_worker_outlives_an_error_a_crash_and_a_hang():
    with closing(Worker(budget_s=600)) as one:
        assert one.run(Call("math:sqrt", (-1,)), 60).reason.startswith("ValueError")
        assert one.run(Call("os:_exit", (7,)), 60).reason == "its process ended with status 7"
        assert one.run(Call("time:sleep", (600,)), 0.01).status == "stopped"
        assert one.run(Call("math:sqrt", (4,)), 60) == Outcome("done", 2.0)


def test_the_budget_cuts_a_call_short(monkeypatch):
    monkeypatch.setattr(worker, "LEAST_SECONDS", 0.01)
    with closing(Worker(budget_s=0.2)) as one:
        assert one.run(Call("time:sleep", (600,)), 600) == worker.OUT_OF_TIME
        assert one.run(Call("math:sqrt", (4,)), 600) == worker.OUT_OF_TIME


def test_the_clock_waits_for_the_device_before_and_after_a_step(monkeypatch):
    events = []
    monkeypatch.setattr(torch.accelerator, "synchronize", lambda device: events.append(str(device)))
    monkeypatch.setattr(machine, "time", SimpleNamespace(perf_counter=lambda: events.append("clock") or 0.0))
    timings.timed(machine.Place(torch.device("cuda:1"), "float32"), lambda: events.append("step"))
    assert events == ["cuda:1", "clock", "step", "cuda:1", "clock"]


def test_threads_are_set_and_given_back():
    before = torch.get_num_threads()
    with machine.running_on("cpu", "float64", before + 1):
        assert torch.get_num_threads() == before + 1
        assert {pool["num_threads"] for pool in threadpool_info()} == {before + 1}
    assert torch.get_num_threads() == before


def test_the_stock_bandit_is_a_gp_on_each_stations_newest_samples(monkeypatch):
    monkeypatch.setattr(stock, "WINDOW", 12)
    city, kernel, samples = City(24), matern().double(), []
    bandit = stock.CentralUCB(machine.Place(workloads.CPU, "float64"), 8, reward_scale=1e8)
    for period in map(city.period, range(4)):
        decision = workloads.play(bandit, city, period)
        samples.append(np.c_[decision.context, period[1][city.vehicles, decision.choice] / 1e8])
    samples, offered = torch.tensor(np.concatenate(samples)), city.period(4)[0]
    counts = samples[:, 0].long().bincount()
    assert counts.min() < 12 < counts.max()

    for query, index in zip(
        torch.tensor(offered[0]), bandit.select(city.vehicles, offered).index[0], strict=True
    ):
        own = samples[samples[:, 0] == query[0]][-12:]
        joint = kernel(torch.cat([query[None], own[:, :5]])).to_dense().detach()
        weights = torch.linalg.solve(joint[1:, 1:] + workloads.NOISE * torch.eye(len(own)), joint[0, 1:])
        assert index == pytest.approx(float(weights @ own[:, 5] + (1 - weights @ joint[0, 1:]).sqrt()))


def test_bad_options_get_one_line(in_process, capsys, tmp_path):
    assert command.main(["--device", "cuda:99", "--out", str(tmp_path / "device.json")]) == 2
    assert "error: cannot start: device cuda:99 was asked for" in capsys.readouterr().err
    ran = subprocess.run(
        [sys.executable, "-m", "eval.device", "--budget", "0"], cwd=ROOT, capture_output=True, text=True
    )
    assert ran.returncode == 2 and "--budget must be above 0" in ran.stderr
