"""The page "Comparing your own idea" leads to its figures, here in a small town and a few periods."""

import re
import shlex
from pathlib import Path

import pandas as pd

from mmkernel.cli import main
from tests.sim.town import grid_town
from tests.sweep.conftest import InThisProcess

PAGE = (Path(__file__).parents[2] / "docs" / "compare.md").read_text(encoding="utf-8")
WALKTHROUGH, _ = PAGE.split("## Larger studies")
SMALL = 'periods = 3\nmap.source = "town.osm"\nstations.count = 4\ntraffic.trip_m = 200\nradio.model = "umi"'


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", WALKTHROUGH, re.DOTALL | re.MULTILINE)


def test_the_study_runs_as_the_page_gives_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("mmkernel.sweep.runner.LocalPool", InThisProcess)
    grid_town().save(tmp_path / "town.osm")
    (tmp_path / "strongest.py").write_text(*blocks("python"))
    (study,) = blocks("toml")
    (tmp_path / "study.toml").write_text(study.replace("periods = 200", SMALL).replace(", 3, 4, 5]", "]"))

    assert main(shlex.split(blocks("sh")[-1])[1:]) == 0
    mine = pd.read_csv("out/sweeps/study.csv").query("policy == 'mine' and seed == 1")
    assert mine["measured_share"].is_monotonic_increasing and mine["measured_share"].iloc[-1] == 1
    assert mine["mean_rate_bps"].nunique() > 1
    figures = {f"measure_share{kind}.{suffix}" for kind in ("", "-difference") for suffix in ("png", "pdf")}
    assert {path.name for path in Path("out/sweeps/study-report").iterdir()} == {
        *figures,
        "means.csv",
        "differences.csv",
    }
