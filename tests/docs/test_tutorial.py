"""The tutorial, the page on maps and the README run from top to bottom, in one folder."""

from pathlib import Path

import numpy as np
import pytest

from eval.tutorial import DOCS, PICTURES, run_page, shortened


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
def test_the_tutorial_runs_and_its_models_learn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    names = {}
    for page in ("tutorial.md", "coverage.md"):
        text = shortened((DOCS / page).read_text(encoding="utf-8"))
        assert "```text\n\n```" not in run_page(text, names)
    assert all((tmp_path / picture).exists() for picture in [*PICTURES, "west/coverage.geojson"])
    assert np.mean(names["earned"]) > 1.5 * names["rates"].mean(axis=0).max()
    assert names["error"].square().mean().sqrt() < 0.7 * names["y"].std()
    cold, warm = (np.mean(regret[:150]) for regret in names["regrets"].values())
    assert warm < 0.8 * cold
    run_the_readme()


def run_the_readme():
    """Its Python, on the first minute of the drive. Its shell commands install the package."""
    lines = Path("drive.csv").read_text().splitlines(keepends=True)
    Path("drive.csv").write_text("".join(lines[: 1 + 6 * 30]))
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    names = {}
    run_page(readme.replace("```sh", "```text"), names)
    assert {"result", "decision", "model"} <= names.keys()


def test_output_is_refreshed_and_a_failing_command_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = "```python\nprint(1)\n```\n\nNext:\n\n```python\nprint(6 * 7)\n```\n\n```text\n{}\n```\n"
    assert run_page(page.format("stale"), {}) == page.format(42)
    with pytest.raises(RuntimeError, match="exited with 1"):
        run_page("```sh\nmmkernel replay absent.csv\n```\n", {})
