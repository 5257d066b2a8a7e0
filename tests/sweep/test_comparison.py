"""The stores here hold made-up results, whose means and differences are known."""

import io
import json
import math

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

from mmkernel import __version__
from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.sweep import Comparison, Store, plan_cells
from mmkernel.sweep.cells import FORMAT, VERSION

RATE = "mean_rate_bps"
BASE = {"seeds": [1, 2, 3], "policies": ["linucb", "nearest"]}
HALF_WIDTH = 4.3027 / math.sqrt(3)  # of three values that lie 1 apart


def rate_mbps(cell):
    """Seeds lie 100 apart and a decibel is worth 1. linucb gains its alpha, and 1 more in each seed."""
    seed = cell.world["seed"]
    gain = cell.policy["alpha"] + seed if cell.policy["kind"] == "linucb" else 0
    return 100 * seed + cell.world["radio"]["power_dbm"] + gain


def fill(store, cells):
    for cell in cells:
        summary = {RATE: 1e6 * rate_mbps(cell), "starved_share": None}
        parts = {"settings": cell.world, "policy": cell.policy, "summary": summary, "world": {}, "curves": {}}
        store.save(
            cell, {"format": FORMAT, "version": VERSION, "mmkernel": __version__, "key": cell.key, **parts}
        )


@pytest.fixture
def compare(tmp_path):
    def compare(changes, finished=lambda cell: True, **options):
        cells = plan_cells(BASE | changes, tmp_path)
        fill(Store(tmp_path), filter(finished, cells))
        return Comparison(cells, Store(tmp_path), **{"measures": [RATE], **options})

    return compare


def alphas(*values):
    return {"policies.linucb.alpha": list(values)}


def curves(figure):
    """By label, the x values and the means in the first panel."""
    bars = figure.axes[0].containers
    return {bar.get_label(): np.array(bar.lines[0].get_data(), float).tolist() for bar in bars}


def printed(comparison, width):
    console = Console(file=io.StringIO(), width=width)
    console.print(comparison)
    return [" ".join(line.split()) for line in console.file.getvalue().splitlines()]


def test_pairing_takes_the_seeds_own_spread_out_of_a_difference(compare):
    comparison = compare({"grid": {"radio.power_dbm": [20, 30], **alphas(5)}}, baseline="nearest")
    nearest = comparison.means().query("policy == 'nearest'")
    assert nearest["radio.power_dbm"].tolist() == [20, 30]
    np.testing.assert_allclose(nearest["mean"], [220e6, 230e6])
    np.testing.assert_allclose(nearest["high"] - nearest["mean"], 100e6 * HALF_WIDTH, rtol=1e-4)
    differences = comparison.differences()[["low", "mean", "high"]] / 1e6
    np.testing.assert_allclose(differences, [[7 - HALF_WIDTH, 7, 7 + HALF_WIDTH]] * 2, rtol=1e-4)


def test_a_seed_counts_once_and_only_where_it_has_a_value(compare):
    comparison = compare(
        {"grid": [alphas(5), {"radio.power_dbm": [30], **alphas(5)}]},
        finished=lambda cell: (cell.label, cell.world["seed"]) != ("nearest", 1),
        baseline="nearest",
        measures=[RATE, "starved_share"],
    )
    assert comparison.means()["seeds"].tolist() == [3, 0, 2, 0]
    assert comparison.differences()["seeds"].tolist() == [2, 0]
    np.testing.assert_array_equal(comparison.differences()["mean"], [7.5e6, np.nan])


def test_policies_share_the_axis_of_an_option_and_the_rest_lie_flat(compare):
    policies = {"linucb": {}, "other": {"kind": "linucb"}, "nearest": {}}
    grid = {**alphas(4, 2), "policies.other.alpha": [2, 4, 8]}
    comparison = compare({"policies": policies, "grid": grid}, baseline="linucb")
    assert comparison.means()["policy"].tolist() == ["linucb"] * 2 + ["other"] * 3 + ["nearest"]
    figures = comparison.figures()
    assert list(figures) == ["alpha", "alpha-difference"]
    assert curves(figures["alpha"]) == {"linucb": [[2, 4], [234, 236]], "other": [[2, 4, 8], [234, 236, 240]]}
    (flat,) = (line for line in figures["alpha"].axes[0].lines if line.get_label() == "nearest")
    assert flat.get_ydata() == [230, 230]
    assert curves(figures["alpha-difference"]) == {
        "other": [[2, 4], [0, 0]],
        "nearest (only the baseline is swept)": [[2, 4], [-4, -6]],
    }
    assert comparison.differences().query("policy == 'nearest'")["baseline.alpha"].tolist() == [4, 2]


def test_the_bars_span_the_interval(compare):
    (figure,) = compare({"policies": ["nearest"], "grid": {"radio.power_dbm": [20, 30]}}).figures().values()
    (bars,) = figure.axes[0].collections
    reach = 100 * HALF_WIDTH
    np.testing.assert_allclose(bars.get_segments()[1], [[30, 230 - reach], [30, 230 + reach]], atol=0.01)


def test_each_setting_is_drawn_with_the_others_held(compare):
    figures = compare(
        {"grid": [{"radio.power_dbm": [20, 30], "handover_s": [0, 0.1]}, alphas(5, 6)]}
    ).figures()
    assert list(figures) == [
        "radio.power_dbm-handover_s=0",
        "radio.power_dbm-handover_s=0.1",
        "handover_s-radio.power_dbm=20",
        "handover_s-radio.power_dbm=30",
        "alpha-radio.power_dbm=30-handover_s=0",
    ]
    drawn = curves(figures["radio.power_dbm-handover_s=0"])
    assert len(drawn) == 2
    assert drawn["nearest"] == [[20, 30], [220, 230]]


@pytest.mark.parametrize(
    ("grid", "ticks"),
    [
        ({}, ["linucb", "nearest"]),
        ({"doppler": ["radial", "paper"]}, ["radial", "paper"]),
        ({"policies.sd-cc-ucb.cell_hz": [math.inf, 500, 20]}, ["20", "500", "inf"]),
        ({"stations.file": ["a/sites.csv", "b/sites.csv"]}, ["a/sites.csv", "b/sites.csv"]),
        ({"policies": [{"mine": {"kind": "random"}}, {"mine": {"kind": "nearest"}}]}, ["random", "nearest"]),
    ],
)
def test_values_that_are_no_numbers_get_a_tick_each(compare, tmp_path, grid, ticks):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "sites.csv").write_text(folder)
    policies = {"policies": ["sd-cc-ucb"]} if grid else {}
    (figure,) = compare({**policies, "grid": grid}).figures().values()
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ticks


def test_a_setting_that_would_take_dozens_of_figures_is_left_out_aloud(compare, caplog):
    grid = {"radio.power_dbm": list(range(20, 29)), "handover_s": [0, 0.1]}
    figures = compare({"seeds": [1], "policies": ["nearest"], "grid": grid}).figures()
    assert [name.partition("-")[0] for name in figures] == ["radio.power_dbm"] * 2
    assert "Nothing is drawn against handover_s, which would take 9 figures" in caplog.text


def test_the_tables_fit_the_terminal(compare):
    comparison = compare({"grid": alphas(5)}, baseline="nearest")
    assert {"nearest 3 230.0 ±248.4", "linucb 5 3 +7.0 ±2.5"} <= set(printed(comparison, 80))
    narrow = printed(comparison, 28)
    assert narrow[narrow.index("linucb 3 +7.0") + 1] == "alpha = 5 ±2.5"


def test_the_command_writes_its_report_and_keeps_labels_as_text(tmp_path, capsys):
    label = r"=_[red]$\nonsense$/../x"
    config = BASE | {"policies": {label: {"kind": "nearest"}, "linucb": {"alpha": 5}}}
    fill(Store(tmp_path), plan_cells(config))
    (tmp_path / "study.json").write_text(json.dumps(config))
    command = ["sweep", str(tmp_path / "study.json"), "--out", str(tmp_path), "--measure", RATE]
    assert main([*command, "--baseline", label, "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert [(row["policy"], row["mean"]) for row in document["differences"]] == [("linucb", 7e6)]
    report = tmp_path / "study-report"
    assert sorted(document["report"]) == sorted(map(str, report.iterdir()))
    assert pd.read_csv(report / "means.csv")["policy"].tolist() == [f"'{label}", "linucb"]
    assert (report / "policy.png").read_bytes().startswith(b"\x89PNG")
    pdf = (report / "policy-difference.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--baseline", "a3"], "baseline must be one of linucb, nearest"), (["--measure", "rate"], RATE)],
)
def test_a_bad_baseline_or_measure_is_refused_before_anything_runs(tmp_path, capsys, options, message):
    (tmp_path / "study.json").write_text(json.dumps(BASE))
    assert main(["sweep", str(tmp_path / "study.json"), "--out", str(tmp_path / "out"), *options]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_report_that_cannot_be_written_is_an_input_error(compare, tmp_path):
    (tmp_path / "report").touch()
    with pytest.raises(InputError, match="cannot write"):
        compare({}).save(tmp_path / "report")


def test_the_foot_credits_a_map_and_says_what_seeds_mean_for_a_log(compare, tmp_path):
    rows = [f"{time},1,{time},30,{station},{-70 - time}" for time in range(4) for station in "ab"]
    (tmp_path / "scans.csv").write_text("\n".join(["time,vehicle,x,y,station,rsrp", *rows]))
    (tmp_path / "sites.csv").write_text("station,x,y\na,0,0\nb,90,0")
    files = {"channel_log": {"file": "scans.csv"}, "stations": {"file": "sites.csv"}}
    of_a_log = " ".join(printed(compare(files), 80))
    assert "All seeds play the same log" in of_a_log and "OpenStreetMap" not in of_a_log
    assert "OpenStreetMap" in " ".join(printed(compare({}), 80))
