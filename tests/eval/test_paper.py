import json

import pytest

from eval import figures, measuring, tune
from eval.paper.experiments import COMPACT, STAY_BONUSES, experiments
from eval.paper.results import Results
from mmkernel.errors import InputError
from tests.sim.town import grid_town
from tests.sweep.conftest import InThisProcess

SMALL = """
max_distance_m = 180
stations.count = 6
traffic.trip_m = 300
radio.model = "umi"
"""


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("mmkernel.sweep.runner.LocalPool", InThisProcess)
    (tmp_path / "small.toml").write_text(SMALL)
    town = grid_town().save(tmp_path / "town.osm")
    return ["--config", str(tmp_path / "small.toml"), "--map", town, "--periods", "6", "--out", str(tmp_path)]


def test_figures_share_runs():
    plan, results = experiments(("helsinki",), (20, 30, 40), seeds=3), Results(None, {}, 512)
    cells = figures.wanted_cells(results, [plan["power"], plan["sharing"], plan["bytes"]], ["dk-ucb"])
    assert len({cell.key for cell in cells}) == 3 * 4 * 3  # powers, thresholds, seeds
    with pytest.raises(InputError, match="no policy gauss"):
        figures.wanted_cells(results, [plan["power"]], ["gauss"])


def test_measurements_are_reported_as_ratios_to_an_a3_that_measures_everything(small, tmp_path):
    assert measuring.main([*small, "--part", "shares", "--seeds", "1"]) == 0
    runs = [json.loads(path.read_text()) for path in (tmp_path / "cells").iterdir()]
    rates = {
        (run["policy"]["kind"], run["policy"]["measure_share"]): run["summary"]["mean_rate_bps"]
        for run in runs
    }
    table = (tmp_path / "shares.md").read_text(encoding="utf-8")
    assert f"| tuned A3 | 100% | {rates['a3-sinr', 1] / 1e6:.1f} |" in table
    assert f"| {COMPACT} | 0% | {rates[COMPACT, 0] / rates['a3-sinr', 1]:.3f} |" in table
    assert "not finished" not in table
    assert (tmp_path / "measured-share.png").exists()


def test_the_table_reports_what_is_finished(small, tmp_path):
    chosen = ["--figure", "fairness", "--policy", "a3", COMPACT, "--seeds", "1"]
    assert figures.main([*small, *chosen]) == 0
    runs = [json.loads(path.read_text()) for path in (tmp_path / "cells").iterdir()]
    assert all(bool(run["policy"].get("stay_bonus")) <= bool(run["settings"]["handover_s"]) for run in runs)
    runs = [run for run in runs if run["settings"]["radio"]["scheduler"] == "round-robin"]
    plain = [run for run in runs if run["policy"].get("offset_db", 1.69) == 1.69]
    plain = [run for run in plain if run["policy"].get("utility") != "fair"]
    assert {run["policy"].get("load_db") for run in runs} == {None, 0, 6.94, 10.4}
    paid = {run["policy"]["kind"]: run for run in plain}
    assert paid[COMPACT]["policy"]["stay_bonus"] == STAY_BONUSES[COMPACT]
    names = "mean_rate_bps", "geometric_mean_rate_bps", "p5_rate_bps"
    ratios = " | ".join(
        f"{paid[COMPACT]['summary'][name] / paid['a3']['summary'][name]:.3f}" for name in names
    )
    _, round_robin = (tmp_path / "fairness.md").read_text(encoding="utf-8").split("round robin | a3 |")
    assert f"|  | {COMPACT} | {ratios} |" in round_robin
    assert "| linucb | – | – | – | – | – | – | – | 0 |" in (tmp_path / "policies.md").read_text(
        encoding="utf-8"
    )
    assert round_robin in (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 5


@pytest.mark.parametrize("learner", tune.SPACES)
def test_proposals_are_valid_seeded_and_narrow_round_the_best(learner):
    space = tune.SPACES[learner]
    first, again, other = (tune.propose(learner, space, None, 0, 5, seed) for seed in (0, 0, 1))
    assert first == again != other
    name, axis = next(iter(space.items()))
    for options in tune.propose(learner, space, tune.Trial(first[3], 0, 0, 0, 0, 0), 2, 5, seed=0):
        assert tune.policy_options(tune.entry(learner, 0)["kind"], options).items() >= options.items()
        assert abs(axis.place(options[name]) - axis.place(first[3][name])) < 0.26


def test_every_learner_gets_the_same_budget_on_tuning_seeds(small, tmp_path):
    tune.main([*small, "--learner", "linucb", "sd-cc-ucb", "--trials", "5", "--rounds", "2"])
    for learner in ("linucb", "sd-cc-ucb"):
        stored = json.loads((tmp_path / f"{learner}.json").read_text())
        assert len(stored["tried"]) == 5
        assert stored["winner"] == min(stored["tried"], key=lambda trial: trial["cumulative_regret"])
    seeds = {json.loads(path.read_text())["settings"]["seed"] for path in (tmp_path / "cells").iterdir()}
    assert seeds == {100}


def test_a_form_of_a3_is_tuned_for_its_geometric_mean(small, tmp_path):
    tune.main(
        [*small, "--learner", "a3-sinr-load", "--fair", "--round-robin", "--trials", "6", "--rounds", "1"]
    )
    stored = json.loads((tmp_path / "a3-sinr-load.json").read_text())
    assert stored["winner"] == max(stored["tried"], key=lambda trial: trial["geometric_mean_rate_bps"])
    runs = [json.loads(path.read_text()) for path in (tmp_path / "cells").iterdir()]
    assert {(run["policy"]["measure"], run["settings"]["radio"]["max_bits_per_hz"]) for run in runs} == {
        ("sinr", 7.4)
    }


def test_with_a_cost_the_bonus_is_tuned_for_rate(small, tmp_path):
    command = [*small, "--learner", "linucb", "--only", "stay_bonus", "--trials", "3", "--rounds", "1"]
    with pytest.raises(InputError, match="needs --handover-s"):
        tune.main(command)
    tune.main([*command, "--handover-s", "0.5"])
    stored = json.loads((tmp_path / "linucb.json").read_text())
    assert list(stored["winner"]["options"]) == ["stay_bonus"]
    assert stored["winner"] == max(stored["tried"], key=lambda trial: trial["mean_rate_bps"])
