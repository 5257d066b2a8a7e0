import json
import subprocess
import sys

import pandas as pd
import pytest

from mmkernel.cli import main
from tests.logs.drives import street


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
