import gzip
import io
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mmkernel.cli import main
from mmkernel.fitting import Params
from mmkernel.geo import MapSettings, to_lon_lat
from mmkernel.io import load_state, save_state
from mmkernel.logs import read_log
from mmkernel.sim import Run
from mmkernel.sim.layout import load_layout
from mmkernel.sim.stations import StationSettings
from tests.release import scenario
from tests.sim.town import Town, grid_town
from tests.sim.traffic.drives import NET, fcd_xml, floating_cars, two_cars

CONFIG = """
periods = 12
device = "cpu"
policies = ["nearest", "random"]
map.source = "town.osm"
stations.count = 6
traffic.trip_m = 300
radio.model = "umi"
"""
PLUGIN = """
from mmkernel.bandit.policy import Policy

class Far(Policy):
    def score(self, vehicles, contexts, mask):
        print("scoring")
        return contexts[..., 2]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command on a small town; give its status, standard output and standard error."""
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    grid_town().save(tmp_path / "town.osm")
    Town().save(tmp_path / "empty.osm")
    (tmp_path / "run.toml").write_text(CONFIG)
    (tmp_path / "far.py").write_text(PLUGIN)
    return lambda options="": (main(["run", "--config", "run.toml", *options.split()]), *capsys.readouterr())


@pytest.fixture
def ctrl_c(monkeypatch):
    """Press Ctrl-C in the middle of the sixth period."""
    step = Run.step

    def interrupted(self):
        if self.periods_done == 5:
            signal.raise_signal(signal.SIGINT)
        step(self)

    return lambda: monkeypatch.setattr(Run, "step", interrupted)


def metrics(output):
    return {label: {**values, "seconds": 0} for label, values in json.loads(output)["policies"].items()}


def test_a_run_shows_progress_and_a_table(run):
    status, out, err = run()
    assert status == 0
    assert "12/12" in err
    assert all(word in out for word in ("nearest", "random", "Regret", "OpenStreetMap"))


def test_the_table_prints_on_an_ascii_terminal(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
        assert run()[0] == 0
    assert b"OpenStreetMap" in terminal.buffer.getvalue()


def test_the_folder_holds_logs_pictures_and_a_summary_that_repeats_the_run(run, monkeypatch):
    _, out, _ = run(
        "--out out --json --seed 3 --arrival-rate 0.5 --stations 5 --policy far.py:Far --policy random"
    )
    summary = json.loads(out)
    names = {
        "summary.json",
        "far.py_Far.csv",
        "random.csv",
        "map.png",
        "regret.png",
        "rate.png",
        "distribution.png",
    }
    assert {path.name for path in Path("out").iterdir()} == names
    assert json.loads(Path("out/summary.json").read_text()) == summary
    assert summary["settings"]["traffic"]["arrival_rate"] == 0.5
    assert (summary["settings"]["traffic"]["trip_m"], summary["world"]["stations"]) == (300, 5)
    assert (
        Path("out/random.csv")
        .read_text()
        .startswith("time,vehicle,station,angle,distance,doppler,count,rate\n")
    )
    assert read_log("out/random.csv").rewards.mean() == pytest.approx(metrics(out)["random"]["mean_rate_bps"])
    monkeypatch.chdir("out")
    assert metrics(run("--config summary.json --json")[1]) == metrics(out)


def test_fitted_parameters_reach_the_dk_ucb_policies_alone(run):
    fitted = {"angle": "tapered", "angle_width": 1.5, "distance_scale": 33.0, "doppler_scale": None}
    Params(**fitted, count_scale=4.0, outputscale=8.0, noise=2.0).save("params.json")
    _, out, _ = run("--params params.json --policy dk-ucb --policy dk-ucb-compact --policy nearest --json")
    policies = json.loads(out)["settings"]["policies"]
    for label in ("dk-ucb", "dk-ucb-compact"):
        assert policies[label].items() >= {**fitted, "noise": 0.25}.items()
        assert metrics(out)[label]["bytes_shared"] > 0
    assert policies["nearest"] == {"kind": "nearest", "measure_share": 0}
    assert "this run has none" in run("--params params.json")[2]
    fit, plain = (run(f"{flag} --policy dk-ucb-aware --json")[1] for flag in ("--params params.json", ""))
    assert json.loads(fit)["settings"]["policies"]["dk-ucb-aware"]["distance_scale"] == 33.0
    assert metrics(fit)["dk-ucb-aware"] != metrics(plain)["dk-ucb-aware"]


@pytest.mark.parametrize("out", ["", "--out out"])
def test_ctrl_c_then_resume_equals_an_uninterrupted_run(run, ctrl_c, out, tmp_path):
    handler = signal.getsignal(signal.SIGINT)  # a background job starts with the signal ignored
    whole = run("--json")[1]
    ctrl_c()
    status, printed, err = run(f"--json {out}")
    assert (status, printed) == (130, "")
    assert "Stopped after 6 of 12 periods" in err
    assert signal.getsignal(signal.SIGINT) is handler
    status, _, err = run(f"--json {out} --resume --seed 1")
    assert status == 1
    assert ("seed was 0 and is now 1" if out else "no checkpoint for these settings") in err
    assert metrics(run(f"--json {out} --resume")[1]) == metrics(whole)
    assert not [path for path in tmp_path.rglob("*.npz") if "checkpoint" in str(path.relative_to(tmp_path))]


def test_resume_finds_a_checkpoint_that_version_1_named(run, tmp_path):
    release = Path(__file__).parents[1] / "release" / "0.1.0"
    shutil.copy(release / "town.osm", tmp_path)
    stored = tmp_path / "cache" / "checkpoints" / "0123456789abcdef.npz"
    stored.parent.mkdir(parents=True)
    stored.write_bytes(gzip.decompress((release / "checkpoint.npz.gz").read_bytes()))
    state = load_state(stored, "mmkernel-checkpoint", 1)
    state["run"]["keep_logs"], state["run"]["map"]["source"] = False, str(tmp_path / "town.osm")
    state["tracks"] = {label: {**track, "log": None} for label, track in state["tracks"].items()}
    save_state(stored, "mmkernel-checkpoint", 1, state)
    Path("run.toml").write_text(json.dumps(scenario.RUN))
    assert "no checkpoint" in run("--resume --seed 77")[2]
    assert run("--resume")[0] == 0
    assert not stored.exists()


def test_a_run_on_recorded_traffic_ends_with_the_file(run):
    Path("fcd.xml").write_text(fcd_xml(floating_cars(two_cars())))
    Path("net.xml").write_text(NET)
    _, out, err = run("--traffic fcd.xml --net net.xml --periods 50 --handover-s 0.1 --json")
    summary = json.loads(out)
    assert (summary["settings"]["periods"], summary["settings"]["handover_s"]) == (21, 0.1)
    assert summary["world"]["decisions"] == 21 + 17
    assert "Note: The traffic in fcd.xml ends after 21 periods" in err
    Path("summary.json").write_text(out)
    assert metrics(run("--config summary.json --json")[1]) == metrics(out)


def test_ctrl_c_says_when_a_policy_cannot_be_saved(run, ctrl_c):
    ctrl_c()
    status, _, err = run("--policy far.py:Far")
    assert status == 1
    assert "Far has no state_dict" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bogus", "No such option"),
        ("--periods many", "--periods"),
        ("--periods 0", "periods must be"),
        ("--seed -1", "seed must be"),
        ("--arrival-rate nan", "arrival_rate must be"),
        ("--traffic absent.xml", "absent.xml: No such file"),
        ("--traffic town.osm", "<osm> document"),
        ("--traffic fcd.xml --arrival-rate 1", "random trips"),
        ("--net net.xml", "add --traffic"),
        ("--handover-s 2", "at most period_s"),
        ("--device tpu", "device must be"),
        ("--policy psychic", "unknown policy"),
        ("--map absent.osm", "absent.osm: No such file"),
        ("--map empty.osm", "no roads"),
        ("--bbox 1,2,3", "four numbers"),
        ("--stations absent.csv", "absent.csv"),
        ("--config absent.toml", "cannot read absent.toml"),
        ("--params absent.json", "absent.json"),
        ("--out town.osm", "it is a file"),
        ("--resume", "no checkpoint"),
    ],
)
def test_bad_input_gets_one_line(run, options, message):
    status, out, err = run(options)
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mmkernel", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--arrival-rate" in done.stdout
    assert not {"numpy", "torch", "pandas"} & set(done.stderr.split())


def regret(out):
    return json.loads(out)["policies"]["dk-ucb-compact"]["cumulative_regret"]


@pytest.fixture
def logged(run):
    """The rows of a network's log, with the masts in metres and the map's origin."""
    run("--policy a3 --periods 200 --seed 5 --out old")
    city, scene = load_layout(MapSettings("town.osm"), StationSettings(6))
    return pd.read_csv("old/a3.csv"), scene.stations_m[:, :2], city.origin


def as_a_drive_test(rows, masts_m, origin):
    seen = rows.distance.to_numpy()[:, None] * np.column_stack([np.cos(rows.angle), np.sin(rows.angle)])
    lon, lat = to_lon_lat(masts_m[rows.station] + seen, origin).T
    return rows[["time", "vehicle", "station"]].assign(lat=lat, lon=lon, throughput_mbps=rows.rate / 1e6)


def test_a_warm_start_from_a_runs_own_log_or_a_drive_test(run, logged):
    rows, masts_m, origin = logged
    drive = as_a_drive_test(*logged)
    drive.to_csv("drive.csv", index=False)
    drive.assign(station=drive.station.map("cell {}".format)).to_csv("named.csv", index=False)
    sites = pd.DataFrame(to_lon_lat(masts_m, origin), columns=["lon", "lat"])
    sites.assign(station=[f"cell {at}" for at in range(6)]).to_csv("sites.csv", index=False)
    rows.assign(angle=np.degrees(rows.angle)).rename(columns={"rate": "got"}).to_csv(
        "degrees.csv", index=False
    )
    command = "--policy dk-ucb-compact --policy a3 --periods 30 --json"
    cold = regret(run(command)[1])
    for flags in (
        "old/a3.csv",
        "drive.csv",
        "named.csv --stations sites.csv",
        "degrees.csv --column rate=got",
    ):
        status, out, err = run(f"{command} --warm-start {flags}")
        assert status == 0 and f"Learned from {len(rows):,} rows" in err
        assert regret(out) < 0.9 * cold
        assert json.loads(out)["world"]["warm_start"]["censoring"] > 0.5
    assert "As given, 0%" in run(f"{command} --warm-start old/a3.csv --censoring 0")[2]


def test_a_warm_start_that_lost_many_rows_says_so_first(run, logged):
    rows = logged[0][:200]
    rows.assign(distance=rows.distance.mask(rows.index < 50)).to_csv("holes.csv", index=False)
    err = run("--policy dk-ucb-compact --periods 1 --warm-start holes.csv")[2]
    assert err.lstrip().startswith("Warning: 50 of the 200 rows with a reward (25%) were lost")


def test_a_log_of_elsewhere_is_refused(run, logged):
    rows, drive = logged[0], as_a_drive_test(*logged)
    for table, cause in [
        (drive.assign(lat=drive.lat + 1), "another place"),
        (rows.assign(station=rows.station + 50), "match none"),
        (rows.assign(angle=-rows.angle, distance=1.6 * rows.distance), "another place"),
        (rows.drop(columns="angle"), "needs positions"),
    ]:
        table.to_csv("bad.csv", index=False)
        status, _, err = run("--policy dk-ucb --warm-start bad.csv")
        assert status != 0 and cause in err and "bad.csv" in err
    assert "no log" in run("--censoring 1")[2]


def test_a_warm_run_resumes_as_if_it_had_not_stopped(run, logged, ctrl_c, monkeypatch):
    command = "--policy dk-ucb-compact --policy dk-ucb-aware --warm-start old/a3.csv --json --out new"
    whole, step = run(command)[1], Run.step
    ctrl_c()
    assert run(command)[0] == 130
    monkeypatch.setattr(Run, "step", step)
    resumed = run(f"{command} --resume")[1]
    assert metrics(resumed) == metrics(whole)
    assert json.loads(resumed)["world"]["warm_start"] == json.loads(whole)["world"]["warm_start"]
