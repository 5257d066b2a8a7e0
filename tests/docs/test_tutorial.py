"""The tutorial, and the page on maps that goes on from it, run from top to bottom in one folder."""

import re

import numpy as np
import pytest

from eval.tutorial import DOCS, PICTURES, run_page

QUICKER = {
    "fit": " --max-epochs 1 --where 'speed_kmh > 40'",
    "coverage": " --cell-m 30 --where 'speed_kmh > 40'",
    "replay": " --policy dk-ucb-compact",
}
"""Added to the pages' commands; ``python -m eval.tutorial`` runs them as they are written."""
FEWER_ROWS = ("slice(0, 2520, 5)", "slice(0, 2520, 13)")  # for BoTorch, whose time grows with their square


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
def test_the_tutorial_runs_and_its_models_learn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    names = {}
    for page in ("tutorial.md", "coverage.md"):
        text = (DOCS / page).read_text(encoding="utf-8").replace(*FEWER_ROWS)
        text = re.sub(r"^mmkernel (\w+).*", lambda line: line[0] + QUICKER.get(line[1], ""), text, flags=re.M)
        assert "```text\n\n```" not in run_page(text, names)
    assert all((tmp_path / picture).exists() for picture in [*PICTURES, "west/coverage.geojson"])
    assert np.mean(names["earned"]) > 1.5 * names["rates"].mean(axis=0).max()
    assert names["error"].square().mean().sqrt() < 0.7 * names["y"].std()
    cold, warm = (np.mean(regret[:150]) for regret in names["regrets"].values())
    assert warm < 0.8 * cold


def test_output_is_refreshed_and_a_failing_command_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = "```python\nprint(1)\n```\n\nNext:\n\n```python\nprint(6 * 7)\n```\n\n```text\n{}\n```\n"
    assert run_page(page.format("stale"), {}) == page.format(42)
    with pytest.raises(RuntimeError, match="exited with 1"):
        run_page("```sh\nmmkernel replay absent.csv\n```\n", {})
