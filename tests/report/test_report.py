import json
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from mmkernel.bandit.policy import Communication
from mmkernel.report import summarise, write_outputs
from mmkernel.report.plots import map_figure, rate_figure
from mmkernel.report.table import summary_table
from mmkernel.sim import simulate
from tests.sim.conftest import map_cache, town_file  # noqa: F401
from tests.sim.town import small_settings


@pytest.fixture
def run(request):
    return lambda **changes: simulate(small_settings(request.getfixturevalue("town_file"), **changes))


def test_metrics_are_per_decision(run):
    result = run()
    nearest = result.policies["nearest"]
    result.policies["chatty"] = replace(
        nearest, syncs=np.full(20, 2), communication=Communication(40, 0, 8, 2)
    )
    metrics = summarise(result)["policies"]
    assert metrics["nearest"]["mean_rate_bps"] == pytest.approx(nearest.log[:, -1].mean())
    assert (metrics["nearest"]["sync_rate"], metrics["nearest"]["sharing_efficiency"]) == (0, None)
    assert (metrics["chatty"]["sync_rate"], metrics["chatty"]["sharing_efficiency"]) == (
        40 / len(nearest.log),
        0.75,
    )


def test_pictures_show_the_run(run):
    result = run()
    log = result.policies["random"].log
    axes = map_figure(result, "random").axes[0]
    links = np.array(next(c for c in axes.collections if c.get_label() == "Association").get_segments())
    np.testing.assert_allclose(np.linalg.norm(links[:, 0] - links[:, 1], axis=1), log[log[:, 0] == 19, 4])
    assert "OpenStreetMap" in axes.texts[0].get_text()
    curve = rate_figure(result).axes[0].lines[1].get_ydata()
    assert curve[-1] == pytest.approx(log[log[:, 0] >= 18, -1].mean() / 1e6)


def test_labels_stay_text_and_files_stay_in_the_folder(run, tmp_path):
    labels = ["../up", "[/bold]$\\x$", "A", "a"]
    result = run(policies={label: {"kind": "nearest"} for label in labels})
    write_outputs(result, tmp_path / "out")
    assert {path.name for path in (tmp_path / "out").glob("*.csv")} == {
        "up.csv",
        "bold_x.csv",
        "A.csv",
        "a_.csv",
    }
    console = Console(record=True, width=120)
    console.print(summary_table(summarise(result)))
    assert labels[1] in console.export_text()


def test_empty_roads_give_a_valid_report(run, tmp_path):
    write_outputs(run(periods=1, traffic={"arrival_rate": 1e-6}), tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["policies"]["nearest"]["mean_rate_bps"] is None
    assert summary_table(summary).row_count == 2
