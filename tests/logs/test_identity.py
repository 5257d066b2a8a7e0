"""What names a cell, and finding it among the stations."""

import numpy as np
import pandas as pd
import pytest

from mmkernel.context import DISTANCE
from mmkernel.errors import InputError
from mmkernel.logs import Frame, read_log, read_query
from tests.logs.drives import names, said, table

UNKNOWN = 2**31 - 1


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"CellID": [2, 2, 3], "RAWCELLID": [70402, 70658, 70659]}, ["70402", "70658", "70659"]),
        ({"CellID": [2, 2, 3], "NODEHEX": ["1F", "2F", "2F"]}, ["1F/2", "2F/2", "2F/3"]),
        ({"Node": [8, 9, 9], "CellID": [2, 2, 3], "RAWCELLID": [2050, 2306, 2307]}, ["8/2", "9/2", "9/3"]),
        (
            {"PCell_Cell_ID": [9, 9, 8], "PCell_Cell_Identity": [70402, 70658, 70659]},
            ["70402", "70658", "70659"],
        ),
        ({"sector": [1, 1, 2], "PCI": [40, 43, 44]}, ["40", "43", "44"]),
        ({"Cell Identity (eNB Part)": [8, 9, 9], "Cell Identity (Cell Part)": 1}, ["8/1", "9/1", "9/1"]),
        ({"pci": [7, 7, 8], "earfcn": [100, 6300, 100]}, ["7/100", "7/6300", "8/100"]),
        ({"pci": [7, 7, 8], "earfcn": [100, 100, 6300]}, ["7", "7", "8"]),
        ({"ci": [900, 900, 901], "lac": [1, 2, 2]}, ["900/1", "900/2", "901/2"]),
        ({"eci": [70402, 70402, 70403], "tac": [1, 2, 2]}, ["70402", "70402", "70403"]),
        ({"mCi": [70402, UNKNOWN, UNKNOWN], "mPci": [7, 8, 9]}, ["7", "8", "9"]),
        ({"nci": [5 * 10**9, 2**63 - 1, 2**63 - 1], "pci": [7, 8, 9]}, ["7", "8", "9"]),
        ({"eci": [70402, None, 268435455], "pci": [7, 8, 9]}, ["7", "8", "9"]),
        ({"ci": ["70,402", "2,147,483,647", "2.15E+09"], "pci": [7, 8, 9]}, ["7", "8", "9"]),
        ({"ci": [70402, 0, 0], "pci": [0, 8, 9]}, ["0", "8", "9"]),
        ({"servingCell": [True, False, False], "ci": [4, 5, 6]}, ["4", "5", "6"]),
        ({"serving_cell": [1, 0, 0], "pci": [4, 5, 6]}, ["4", "5", "6"]),
        ({"cell": [5, -1, 6]}, ["5", "6"]),
        ({"station": ["old mill", "old\u00a0mill", "old  mill\u200b"]}, ["old mill"] * 3),
        ({"Neighbor PCI": [1, 2, 3], "Physical cell identity (NR SpCell)": 9}, ["9"] * 3),
    ],
)
def test_what_names_a_cell(columns, expected):
    drive = table(**columns, distance=5.0)
    log = read_log(drive)
    assert names(log) == expected
    assert names(read_query(drive[:1], Frame.from_dict(log.frame.to_dict()))) == expected[:1]


def test_ids_that_a_spreadsheet_rounded_are_pointed_out():
    assert said(read_log(table(cgi=["2.62011E+14", "2.62012E+14"])), "has rounded")


def test_the_id_goes_with_the_rewards_technology():
    drive = pd.DataFrame({"LTE PCI": [1, 1], "LTE RSRP": -80, "NR PCI": [5, 6], "NR RSRP": -90})
    assert names(read_log(drive, columns={"rate": "NR RSRP"})) == ["5", "6"]


def test_a_frame_of_version_1_keeps_its_names_and_its_carrier():
    stored = {"format": "mmkernel-frame", "version": 1, "station_names": ["7", "8"], "carrier_hz": 28e9}
    stored |= {"factors": [], "points": {}, "geographic": False, "estimated": False, "units": {}}
    drive = table(pci=[7, 7, 8], earfcn=[100, 6300, 100], x=0, y=9, speed=10, heading=180)
    log = read_log(drive, frame=Frame.from_dict(stored))
    assert names(log) == ["7", "7", "8"]
    assert log.contexts[:, 3] == pytest.approx(934, abs=0.1)


def test_cells_share_a_site_by_column_global_id_or_mast():
    assert read_log(table(gNB=[1, 1, 2], cell=[1, 2, 1])).sites.tolist() == [0, 0, 1]
    assert read_log(table(eci=[70401, 70402, 70657])).sites.tolist() == [0, 0, 1]
    assert read_log(table(pci=[1, 2, 3], x=2e5, y=0)).sites.tolist() == [0, 1, 2]
    masts = pd.DataFrame({"pci": [1, 2, 3], "x": [0, 9, 0], "y": 0})
    assert read_log(table(pci=[1, 2, 3], x=5, y=0), stations=masts).sites.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("log", "masts"),
    [
        ({"Serving PCI": [31, 32]}, {"gNodeB ID": [5, 6], "Cell ID": [32, 31], "PCI": [31, 32]}),
        ({"Node": [300, 301], "CellID": 2}, {"radio": "LTE", "cell": [76802, 77058]}),
        ({"eci": [76802, 77058]}, {"eNodeB ID": [300, 301], "Cell ID": 2}),
        ({"Node": [300, 301], "CellID": 2}, {"Site ID": ["000300", "000301"]}),
        ({"pci": 31, "earfcn": [100, 6300]}, {"PCI": 31, "DL EARFCN": [100, 6300]}),
        ({"cell": 900, "lac": [1, 2]}, {"area": [1, 2], "cell": 900}),
        ({"MAC": ["aa:01", "aa:02"]}, {"name": ["AA:01", "AA:02"]}),
    ],
)
def test_stations_are_found_by_the_ids_that_both_files_have(log, masts):
    read = read_log(table(**log, x=0, y=0), stations=pd.DataFrame({**masts, "x": [100, 200], "y": 0}))
    assert read.contexts[:, DISTANCE].tolist() == [100, 200]


def test_faults_in_a_table_of_stations_matter_only_where_the_log_uses_them():
    masts = pd.DataFrame({"cell": [1, 2, 2, 3, 3, 4], "x": [10, 20, 90, 30, 9e4, None], "y": 0})
    log = read_log(table(cell=[1, 3], x=0, y=0), stations=masts)
    assert log.contexts[:, DISTANCE].tolist() == [10, 30]
    assert said(log, "the one near its rows")
    for cell, cause in (
        (2, "lines 2, 3: a second position"),
        (4, "line 6: 'x' is missing"),
        (5, "ids such as '1'"),
    ):
        with pytest.raises(InputError, match=cause):
            read_log(table(cell=[cell], x=0, y=0), stations=masts)


def test_a_query_of_a_new_station_gets_a_reference_point_of_its_own():
    log = read_log(table(station="a", x=[4e5, 4.001e5], y=0))
    query = read_query(table(station="b", x=4e5 + np.array([0, 10, 30]), y=0), log.frame)
    assert query.contexts[:, [0, DISTANCE]].tolist() == [[1, 10], [1, 0], [1, 20]]
