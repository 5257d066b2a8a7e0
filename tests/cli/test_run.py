import gzip
import io
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mmkernel.cli import main
from mmkernel.fitting import Params
from mmkernel.io import load_state, save_state
from mmkernel.logs import read_log
from mmkernel.sim import Run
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
    names = {"summary.json", "far.py_Far.csv", "random.csv", "map.png", "regret.png", "rate.png"}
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
    assert policies["nearest"] == {"kind": "nearest"}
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
