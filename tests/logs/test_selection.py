"""Several files, compressed files, wide tables, conditions and marks."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st

from mmkernel.context import DISTANCE
from mmkernel.errors import InputError
from mmkernel.logs import Frame, options, read_log
from tests.logs.drives import said, table

TEXT = b"station,distance,rate\na,10,1.5\nb,20,2.5\n"


def zipped(*names):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, TEXT)
    return packed.getvalue()


def tarred():
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("drive.csv")
        member.size = len(TEXT)
        archive.addfile(member, io.BytesIO(TEXT))
    return packed.getvalue()


PACKED = {
    **{module.__name__: module.compress(TEXT) for module in (gzip, bz2, lzma)},
    **{"zstd": pa.compress(TEXT, "zstd", asbytes=True), "tar": tarred()},
    "zip": zipped("logs/drive.csv", "__MACOSX/logs/._drive.csv"),
}


@pytest.mark.parametrize("name", PACKED)
def test_compressed_files_are_read_whole_or_refused(tmp_path, name):
    (path := tmp_path / "drive").write_bytes(PACKED[name])
    assert read_log(path).rewards.tolist() == [1.5, 2.5]
    path.write_bytes(PACKED[name][:-9])
    with pytest.raises(InputError, match="cut short"):
        read_log(path)


def test_archives_of_several_files_and_of_too_much_are_refused(tmp_path, monkeypatch):
    (path := tmp_path / "drive").write_bytes(zipped("a.csv", "b.csv"))
    with pytest.raises(InputError, match="holds 2 files"):
        read_log(path)
    path.write_bytes(gzip.compress(TEXT * 1000))
    monkeypatch.setattr(options, "MAX_BYTES", 2000)
    with pytest.raises(InputError, match="the limit is 2,000"):
        read_log(path)


def test_files_are_joined_whatever_their_wording(tmp_path):
    first, second = tmp_path / "monday.csv", tmp_path / "tuesday.csv"
    first.write_text("time,cell,distance,rsrp,lap\n1,b,10.5,-70,1\n2,c,x,-71,1\n3,b,20,-72,2\n")
    second.write_text("Lap;RSRP (dBm);Station;Distance (km);Timestamp\n7;-80,5;a;0,5;9\n")
    log = read_log([first, second])
    assert log.contexts[:, [0, DISTANCE]].tolist() == [[1, 10.5], [1, 20], [0, 500]]
    assert (log.rewards.tolist(), log.lines.tolist()) == ([-70, -72, -80.5], [2, 4, 2])
    assert log.file.tolist() == log.drive.tolist() == [0, 0, 1]
    assert log.column("lap").tolist() == ["1", "2", "7"]
    assert log.column("station").tolist() == ["b", "b", "a"]
    assert log.dropped == {f"{first}: 'distance' is not a finite number": (3,)}
    assert read_log([first, second], columns={"station": "file"}).station_names == (
        "monday.csv",
        "tuesday.csv",
    )
    assert read_log([first, second], where="file == tuesday.csv").rewards.tolist() == [-80.5]
    with pytest.raises(InputError, match="no column 'driver'"):
        log.column("driver")
    with pytest.raises(InputError, match="given twice"):
        read_log([first, second, first])


def test_files_share_ids_and_reference_points_but_not_tracks():
    one = table(time=[0, 1], pci=7, earfcn=100, x=[4e5, 4e5 + 10], y=0)
    log = read_log([one, one.assign(earfcn=6300), one.assign(x=one.x + 20)])
    assert log.station_names == ("7/100", "7/6300")
    assert log.contexts[:, DISTANCE].tolist() == [15, 5, 5, 5, 5, 15]
    assert log.velocity_m_s[:, 0].tolist() == [0, 10] * 3
    assert log.vehicle.tolist() == [0, 0, 1, 1, 2, 2]


def test_files_that_do_not_belong_together_are_refused_or_pointed_out():
    one = pd.DataFrame({"cell": ["a"], "lat": 1.0, "lon": 2.0, "throughput_mbps": 5})
    for other, cause in (
        (one.rename(columns={"throughput_mbps": "rsrp"}), "but 'rsrp' in DataFrame 2"),
        (one.rename(columns={"throughput_mbps": "throughput_kbps"}), "but 'throughput_kbps'"),
        (one.rename(columns={"lat": "y", "lon": "x"}), "positions in one way"),
        (one.drop(columns="cell"), "DataFrame 2 has no station column"),
    ):
        with pytest.raises(InputError, match=cause):
            read_log([one, other])
    assert said(read_log([one.assign(users=3), one]), "DataFrame 2 gives no count")


@pytest.mark.parametrize(
    ("header", "unheard", "stations"),
    [
        ("WAP01,WAP02", "100", ("WAP01", "WAP02")),
        ("rsrp_17,rsrp_18", "", ("17", "18")),
        ("ap1_rssi,ap2_rssi", "0", ("ap1", "ap2")),
        ("RSSI A (dBm),RSSI B (dBm)", "n/a", ("A", "B")),
        ("17,18", "2147483647", ("17", "18")),
        ("0a:00:00:00:00:01,0a:00:00:00:00:02", "-110", ("0a:00:00:00:00:01", "0a:00:00:00:00:02")),
    ],
)
def test_wide_tables_give_what_long_ones_do(tmp_path, header, unheard, stations):
    path = tmp_path / "scan.csv"
    path.write_text(f"{header},x,y\n-60,{unheard},0,0\n-65,-75,4,0\n{unheard},-70,10,0\n")
    log = read_log(path)
    assert (log.station_names, log.lines.tolist()) == (stations, [2, 3, 3, 4])
    assert log.rewards.tolist() == [-60, -65, -75, -70]
    assert log.contexts[:, [0, DISTANCE]].tolist() == [[0, 2], [0, 2], [1, 3], [1, 3]]


def test_wide_columns_can_be_named_and_the_frame_keeps_them():
    scans = pd.DataFrame({"time": [0, 1], "mill": [5.0, 6.0], "pier": [7.0, None]})
    with pytest.raises(InputError, match="--wide"):
        read_log(scans)
    log = read_log(scans, wide="mill,pier")
    assert (log.station_names, log.rewards.tolist()) == (("mill", "pier"), [5, 7, 6])
    assert read_log(scans, frame=Frame.from_dict(log.frame.to_dict())).rewards.tolist() == [5, 7, 6]
    assert read_log([scans, scans.assign(time=[5, 6])], wide="mill,pier").rewards.tolist() == [5, 7, 6] * 2
    masts = pd.DataFrame({"name": ["mill", "pier"], "x": [3, 4], "y": 0})
    assert read_log(scans.assign(x=0, y=0), stations=masts).contexts[:, DISTANCE].tolist() == [3, 4, 3]
    with pytest.raises(InputError, match="fits no column"):
        read_log(scans, wide="WAP*")


def test_columns_of_neighbours_take_their_ids_and_distances_from_beside_them():
    scans = pd.DataFrame({"PCI": [7, 8], "RSRP": [-70, -71], "N1_PCI": [8, 9], "N1_RSRP": [-80, -81]})
    assert read_log(scans).rewards.tolist() == [-70, -71]
    log = read_log(scans.assign(dist=[1, 2], N1_dist=[3, 4]), wide="*rsrp")
    assert (log.station_names, log.rewards.tolist()) == (("7", "8", "9"), [-70, -80, -71, -81])
    assert log.contexts[:, [0, DISTANCE]].tolist() == [[0, 1], [1, 3], [1, 2], [2, 4]]


ROWS = pd.DataFrame(
    {
        "time": [f"2023-07-04 1{hour}:00:00" for hour in range(4)],
        "rate": [0, 1, 2, 3],
        "Network Mode": ["5G", "LTE", "5G NSA", ""],
        "Speed (km/h)": ["0", "12.5", "-", "40"],
        "PCI": ["7", "7.0", "8", "9"],
        "inLap": [True, False, True, False],
    }
)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("Network Mode == 5g", [0]),
        ("networkmode != '5G'", [1, 2, 3]),
        ("network_mode in (LTE, 5G NSA)", [1, 2]),
        ("`Speed (km/h)` > 1e1", [1, 3]),
        ("speed <= 12.5", [0, 1]),
        ("0 < speed <= 12.5", [1]),
        ("station = 7", [0, 1]),
        ("pci not in [7, 9]", [2]),
        ("inLap", [0, 2]),
        ("not inLap and rate > 1 or rate == 0", [0, 3]),
        ("inLap == True & (rate > 1 | rate < -1)", [2]),
        ("time >= 2023-07-04 12:00", [2, 3]),
        ("time < 11:30", [0, 1]),
        ("time == '2023-07-04T11:00:00Z'", [1]),
        ("Network Mode == ''", [3]),
    ],
)
def test_conditions(condition, rows):
    log = read_log(ROWS, where=condition)
    assert log.rewards.tolist() == rows
    assert len(log.dropped["left out by --where"]) == 4 - len(rows)


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("band == 78", "no column 'band'"),
        ("rate > fast", "needs a number or a date"),
        ("rate > 9", "no usable row: left out by --where"),
        ("(rate > 1", "a closing bracket"),
        ("rate == 'a", "quotation mark"),
        ("__import__('os').getcwd()", "no column '__import__'"),
        ("(" * 500, "nested"),
    ],
)
def test_bad_conditions_are_explained(condition, cause):
    with pytest.raises(InputError, match=cause):
        read_log(ROWS, where=condition)


WORDS = "rate time pci == < in not and ( ) , 1 1:00 ' x"


@settings(max_examples=40)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=6))
def test_any_condition_is_applied_or_refused(words):
    try:
        assert set(read_log(ROWS, where=" ".join(words)).rewards) <= {0, 1, 2, 3}
    except InputError as error:
        assert "\n" not in str(error)


def test_marks_hold_for_later_files_and_a_condition_does_not():
    rows = table(time=[-5, 1, 2, 3], rate=["4", "-5.0", "void", "0"], distance=[0, 1, 2, 3])
    assert read_log(rows, missing=[-5, "VOID"]).dropped == {"'rate' is missing": (2, 3)}
    log = read_log(rows, missing="rate=0", where="time < 1")
    later = read_log(rows, frame=Frame.from_dict(log.frame.to_dict()))
    assert later.rewards.tolist() == [4, -5]
    assert said(later, "--where 'time < 1'")
    assert read_log(table(rate=np.array([3, 7])), missing=7).rewards.tolist() == [3]
