import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from mmkernel.cli import main
from tests.coverage.drives import POWERS
from tests.logs.drives import street
from tests.logs.exports import PHONE_RATE, export


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drive = street(30).assign(pci=[1] * 10 + [None] * 5 + [2] * 15, speed=43.2, heading=90)
    drive = drive.assign(rsrp=drive.rsrp.where(drive.pci > 0))
    drive.to_csv("drive.csv", index=False)
    drive.drop(columns=["lat", "lon"]).to_csv("modem.csv", index=False)
    drive.to_csv("bare.csv", index=False, header=False)
    pd.DataFrame({"pci": [1, 2], "lat": 47.001, "lon": 11.0}).to_csv("masts.csv", index=False)


def test_the_report_as_json(capsys):
    assert main(["inspect", "modem.csv", "--track", "drive.csv", "--stations", "masts.csv", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["rows"], report["stations"], report["dropped"]["no service"]["rows"]) == (25, 2, 5)
    assert (report["units"]["rate"], report["units"]["speed"]) == ("dBm", "km/h")
    assert [(own["rows"], own["position"]) for own in report["by_station"]] == [
        (10, [11, 47.001]),
        (15, [11, 47.001]),
    ]
    assert report["time"] == {"first": "2025-03-18 10:00:00", "last": "2025-03-18 10:00:29", "span_s": 29}
    assert report["space"]["size_m"] == [348, 0]


def test_the_report_in_words_needs_no_torch():
    code = "import sys; from mmkernel.cli import main; main(['inspect', 'drive.csv']); "
    code += "print('torch' in sys.modules)"
    text = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, encoding="utf-8", check=True
    ).stdout
    for words in (
        "2 stations, 0 with a position",
        "degrees clockwise from north",
        "348 m by 0 m",
        "5: no service",
    ):
        assert words in text
    assert text.endswith("False\n")


def test_errors_point_to_it_and_it_shows_the_columns(capsys):
    assert main(["fit", "bare.csv", "--out", "params.json"]) == 1
    assert "mmkernel inspect" in capsys.readouterr().err
    assert main(["inspect", "bare.csv"]) == 1
    shown = capsys.readouterr().err
    assert "43.2, 43.2" in shown and "--column rate=" in shown and "mmkernel inspect" not in shown


def test_a_track_is_not_overwritten(capsys):
    assert main(["fit", "modem.csv", "--track", "drive.csv", "--out", "drive.csv"]) == 1
    assert "one of this command's files" in capsys.readouterr().err


def inspected(capsys, *arguments):
    assert main(["inspect", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def assert_the_last_line_reads_it_alike(capsys, path, *flags):
    assert main(["inspect", path, *flags]) == 0
    pasted = shlex.split(capsys.readouterr().out.splitlines()[-1])
    guessed, stated = inspected(capsys, path, *flags), inspected(capsys, path, *pasted)
    assert pasted[0] == "--no-guess" and pasted == guessed["options"]
    for report in (guessed, stated):
        del report["notices"], report["options"]
    assert stated == guessed


@pytest.mark.parametrize(
    "arguments",
    [
        "drive.csv --stations masts.csv --where 'station != 2' --missing speed=-5 --carrier-ghz 3.5",
        "modem.csv --track drive.csv --track-offset-s 1 --no-repair outages",
        "bare.csv --column rate=5 --column lat=2 --column lon=3 --column time=1",
        "events.csv --hold position=3",
        "odd.csv",
    ],
)
def test_it_ends_with_options_that_read_the_log_alike(capsys, arguments):
    export(PHONE_RATE).to_csv("events.csv", index=False)
    odd = "Serving PCI, it's;RSRP [dBm];Time;Node+ID;CellID\n1;-80,5;01/02/2024 10:00;Süd;1\n"
    Path("odd.csv").write_text(odd, encoding="cp1252")
    assert_the_last_line_reads_it_alike(capsys, *shlex.split(arguments))


def test_the_options_for_public_logs(capsys, public_data):
    files = ("nemo/flight-60m.csv", "gnettrack/Orange_log.txt", "cicv/arterial_n78_v50_run01.txt")
    for file in files:
        assert_the_last_line_reads_it_alike(capsys, str(public_data / "logs" / file))


def test_files_that_differ_get_no_one_line_of_options(capsys):
    street(5).rename(columns={"rsrp": "RSRP (dBm)"}).to_csv("other.csv", index=False)
    assert inspected(capsys, "drive.csv", "other.csv")["options"] is None
    assert main(["inspect", "drive.csv", "other.csv"]) == 0
    assert "inspect each alone" in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.parametrize(
    "command",
    [
        "inspect drive.csv",
        "inspect drive.csv --json",
        "fit drive.csv --out fitted.json --kernel-only --max-epochs 1",
        "predict drive.csv --log drive.csv --params params.json --out predicted.csv",
        "coverage --log drive.csv --params params.json --out map --cell-m -1",
        "replay drive.csv --policy nearest",
    ],
)
def test_a_large_loss_of_rows_comes_first(capsys, command):
    POWERS.save("params.json")
    pd.read_csv("masts.csv")[1:].to_csv("masts.csv", index=False)
    main([*command.split(), "--stations", "masts.csv"])
    out, err = capsys.readouterr()
    assert (err or out).startswith(
        "Warning: 10 of the 25 rows with a reward (40%) were lost, all of them for"
    )
    assert "Note: 10 of the 25" not in out + err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hold station=soon", "number of seconds"),
        ("--hold station=-1", "the time for which the station holds"),
        ("--hold rate=2", "'rate' cannot be held"),
        ("--repair everything", "unknown repair 'everything'"),
        ("--repair asu --no-repair asu", "both --repair and --no-repair"),
        ("--no-guess", "nothing is guessed; pass --column rate=NAME"),
    ],
)
def test_misused_options_are_explained(capsys, flags, cause):
    assert main(["inspect", "drive.csv", *flags.split()]) == 1
    assert cause in capsys.readouterr().err
