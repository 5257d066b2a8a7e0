import importlib
import json
import math
from pathlib import Path

import numpy as np
import pytest

from mmkernel.errors import InputError
from mmkernel.sweep.job import run_job
from tests.sim.town import grid_town

SMALL = """
max_distance_m = 180
stations.count = 6
traffic.trip_m = 300
radio.model = "umi"
"""


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "eval")
    return importlib.import_module


class InThisProcess:
    """A pool that spares each test the start of a worker."""

    def __init__(self, size):
        self.size = 1

    def submit(self, job):
        self.job = job

    def collect(self):
        return self.job, run_job(self.job)

    def close(self):
        pass


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("mmkernel.sweep.runner.LocalPool", InThisProcess)
    (tmp_path / "small.toml").write_text(SMALL)
    town = grid_town().save(tmp_path / "town.osm")
    return ["--config", str(tmp_path / "small.toml"), "--map", town, "--periods", "6", "--out", str(tmp_path)]


def test_the_interval_is_student_s(script):
    mean, half = script("paper.results").interval([1, 2, 3])
    assert (mean, half) == (2, pytest.approx(4.3027 / math.sqrt(3), rel=1e-4))
    assert np.isnan(script("paper.results").interval([1])[1])


def test_figures_share_runs(script):
    plan = script("paper.experiments").experiments(("helsinki",), (20, 30, 40))
    results = script("paper.results").Results(None, {"periods": 5}, 512)
    cells = script("figures").wanted_cells(
        results, [plan["power"], plan["sharing"], plan["bytes"]], ["dk-ucb"]
    )
    assert len({cell.key for cell in cells}) == 3 * 4 * 3  # powers, thresholds, seeds
    with pytest.raises(InputError, match="no policy gauss"):
        script("figures").wanted_cells(results, [plan["power"]], ["gauss"])


def test_the_table_reports_what_is_finished(script, small, tmp_path):
    chosen = ["--figure", "targets", "--policy", "wcs", "dk-ucb-compact", "--seeds", "1"]
    assert script("figures").main([*small, *chosen]) == 0
    runs = [json.loads(path.read_text()) for path in (tmp_path / "cells").iterdir()]
    busy = [run for run in runs if run["settings"]["traffic"]["arrival_rate"] == 0.7]
    rate = {run["policy"]["kind"]: run["summary"]["mean_rate_bps"] for run in busy}
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert f"arrival rate 0.7, Town | ≥ 0.95 | {rate['dk-ucb-compact'] / rate['wcs']:.3f} | 1 |" in text
    assert "| Regret ÷ dk-ucb, Town | ≤ 0.5 | – | 0 | – |" in text
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_proposals_are_valid_seeded_and_narrow_round_the_best(script):
    tune = script("tune")
    for learner, space in tune.SPACES.items():
        first = tune.propose(learner, [], 0, 5, seed=0)
        assert first == tune.propose(learner, [], 0, 5, seed=0) != tune.propose(learner, [], 0, 5, seed=1)
        past = [tune.Trial(options, abs(index - 3), 0, 0, 0) for index, options in enumerate(first)]
        for options in tune.propose(learner, past, 2, 5, seed=0):
            assert tune.policy_options(learner, options).items() >= options.items()
            assert (
                abs(space["alpha"].place(options["alpha"]) - space["alpha"].place(first[3]["alpha"])) < 0.26
            )


def test_every_learner_gets_the_same_budget_on_tuning_seeds(script, small, tmp_path):
    script("tune").main([*small, "--learner", "linucb", "sd-cc-ucb", "--trials", "5", "--rounds", "2"])
    for learner in ("linucb", "sd-cc-ucb"):
        stored = json.loads((tmp_path / f"{learner}.json").read_text())
        assert len(stored["tried"]) == 5
        assert stored["winner"] == min(stored["tried"], key=lambda trial: trial["cumulative_regret"])
    assert {json.loads(path.read_text())["settings"]["seed"] for path in (tmp_path / "cells").iterdir()} == {
        100
    }
