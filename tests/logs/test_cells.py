"""Which cell a row belongs to, and where its mast is."""

import numpy as np
import pandas as pd
import pytest

from mmkernel.context import DISTANCE
from mmkernel.errors import InputError
from mmkernel.logs import Frame, read_log, read_query
from tests.logs.drives import names, on_earth, said, street, table

ECIS = [20_001 * 256 + 1, 20_002 * 256 + 3]


def stored(log):
    return Frame.from_dict(log.frame.to_dict())


@pytest.mark.parametrize(
    ("power", "ids"),
    [
        ("N{}_RSRP", "PCI{}"),
        ("Top{} RSRP (dBm)", "Cell ID #{}"),
        ("Neighbour {} RSRP", "NCell{} PCI"),
        ("RSRP[{}]", "Rank {} physical cell id"),
        ("Cell{}_RSRP", "pci_{}"),
        ("Cell{}_RSRP", "Cell{}_PCI"),
    ],
)
def test_ranks_take_the_ids_of_the_same_number(power, ids):
    scan = {power.format(at): [-80 - at, -70 - at] for at in (1, 2)}
    log = read_log(pd.DataFrame(scan | {ids.format(2): [8, 7], ids.format(1): [7, 9]}))
    assert (names(log), log.rewards.tolist()) == (["7", "8", "9", "7"], [-81, -82, -71, -72])


def test_ranks_in_words_take_their_ids_too():
    scan = pd.DataFrame({"RSRP_best": [-70], "RSRP_second": -90, "second PCI": 5, "best PCI": 4})
    assert names(read_log(scan)) == ["4", "5"]


def test_ids_that_change_columns_show_ranks_whatever_they_are_called():
    heard = {"gw1_rssi": [-80, -81], "gw2_rssi": [-90, -91]}
    assert names(read_log(pd.DataFrame(heard | {"gw1_id": ["a", "b"], "gw2_id": ["b", "a"]}))) == list("abba")
    assert read_log(pd.DataFrame(heard | {"gw1_id": "a", "gw2_id": "b"})).station_names == ("gw1", "gw2")


def test_ranks_with_no_ids_are_not_taken_for_stations():
    powers = np.sort(np.random.default_rng(0).integers(-110, -70, (12, 3)))[:, ::-1]
    ranked = pd.DataFrame(powers, columns=["N1_RSRP", "N2_RSRP", "N3_RSRP"])
    with pytest.raises(InputError, match=r"look like ranks.*--column rate=N1_RSRP.*--wide"):
        read_log(ranked)
    assert read_log(ranked, wide="N*").station_names == ("N1", "N2", "N3")
    assert said(read_log(ranked.set_axis(["rssi_1", "rssi_2", "rssi_3"], axis=1)), "may be ranks")
    assert (
        read_log(ranked.set_axis(["N2_RSRP", "N1_RSRP", "N3_RSRP"], axis=1).sort_index(axis=1)).rewards.size
        == 36
    )


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"cell_id": 4101, "area": ["urban", "rural", "rural"]}, ["4101"] * 3),
        ({"cell_id": 4101, "area": ["A1F0", "A1F1", "A1F1"]}, ["4101/A1F0", "4101/A1F1", "4101/A1F1"]),
        ({"cell_id": 4101, "area": [1.5, 2.25, 2.25]}, ["4101"] * 3),
        ({"cell_id": 4101, "site": ["Indoor", "Outdoor", "Outdoor"]}, ["4101"] * 3),
        ({"cell_id": 1, "site": ["Harbour", "Airport"]}, ["Harbour/1", "Airport/1"]),
        ({"pci": [7, 8, 9], "cell": ["serving", "N1", "N1"]}, ["7", "8", "9"]),
        ({"pci": [7, 8, 8], "station": ["N1", "N2", "N2"]}, ["N1", "N2", "N2"]),
        ({"pci": 77, "band": ["B3", "n78"]}, ["77/LTE", "77/NR"]),
        ({"pci": 77, "NetworkType": [13, 20]}, ["77/LTE", "77/NR"]),
        ({"pci": 77, "mode": ["FDD LTE", "TDD NR"]}, ["77/LTE", "77/NR"]),
        ({"bssid": ["Not-Associated", "0200.0000.0000", "06:00:00:00:00:01"]}, ["06:00:00:00:00:01"]),
        ({"pci": 77, "RAT": ["LTE", "4G+", "5G SA"]}, ["77/LTE", "77/LTE", "77/NR"]),
        ({"pci": 77, "whatever": ["LTE", "NR", "NR"]}, ["77/LTE", "77/NR", "77/NR"]),
        ({"pci": 77, "tech": ["LTE", "LTE-A", "LTE_CA"]}, ["77"] * 3),
        ({"pci": 77, "tech": ["4G", "5G", "5G"], "earfcn": 1300}, ["77"] * 3),
        ({"eci": 70402, "tech": ["4G", "5G", "5G"]}, ["70402"] * 3),
        (
            {"pci": 77, "earfcn": [1300, None, None], "nrarfcn": [None, 636666, 636666]},
            ["77/1300", *["77/636666"] * 2],
        ),
        ({"nodeaddr": "26AA01", "gw_eui": ["a", "b", "a"]}, ["a", "b", "a"]),
        ({"node_id": 3, "gateway_id": ["a", "b", "a"]}, ["a", "b", "a"]),
        (
            {"heard_by": ["B827EBFFFE000001", "B827EBFFFE000002"] * 2},
            ["B827EBFFFE000001", "B827EBFFFE000002"] * 2,
        ),
        ({"deveui": ["B827EBFFFE000001", "B827EBFFFE000002"] * 2}, ["0"] * 4),
        ({"bssid": ["02:00:00:00:00:00", "FF-FF-FF-FF-FF-FF", "06:00:00:00:00:01"]}, ["06:00:00:00:00:01"]),
        ({"ci": [-2147483647, 70402, "0x7FFFFFFF"]}, ["70402"]),
        ({"pci": [32767, 999, 9999]}, ["999"]),
    ],
)
def test_what_parts_cells_and_what_does_not(columns, expected):
    drive = table(**columns, distance=5.0)
    log = read_log(drive)
    assert names(log) == names(read_query(drive, stored(log))) == expected


def test_doubts_about_cells_name_the_option():
    anchored = table(pci=77, tech=["LTE", "NR_NSA"])
    assert said(log := read_log(anchored), "--column station=pci+tech") and names(log) == ["77", "77"]
    assert names(read_log(anchored, columns={"station": "pci+tech"})) == ["77/LTE", "77/NR_NSA"]
    assert said(read_log(table(time=np.arange(12) // 2, who=["a", "b"] * 6)), "--column station=who")


@pytest.mark.parametrize(
    ("columns", "mhz"),
    [
        ({"earfcn": [1300, None], "nrarfcn": [None, 640000]}, [1815, 3600]),
        ({"tech": ["LTE", "NR"], "earfcn": 1300, "nr_arfcn": 640000}, [1815, 3600]),
        ({"tech": ["3G", "4G"], "uarfcn": [10700, None], "earfcn": [None, 6300]}, [2140, 806]),
        ({"tech": "NR", "frequency": [633600, 2071700]}, [3504, 27552.06]),
        ({"tech": "NR", "frequency": [3504000, 1842500]}, [3504, 1842.5]),
        ({"tech": "LTE", "frequency": [1300, 1850]}, [1815, 1870]),
        ({"tech": "LTE", "frequency": [800, 1815]}, [800, 1815]),
        ({"tech": ["GSM", "WCDMA"], "freq": [62, 10700]}, [947.4, 2140]),
        ({"type": "WIFI", "freq": [6, 36]}, [2437, 5180]),
    ],
)
def test_each_row_has_the_carrier_of_its_technology(columns, mhz):
    log = read_log(table(station=["a", "b"], x=0, y=9, speed=10, heading=180, **columns))
    assert log.frame.carrier_of(["a", "b"]) / 1e6 == pytest.approx(mhz)


def test_a_channel_of_zero_gives_way_to_another_column():
    drive = table(pci=[1, 2], x=0, y=9, speed=10, heading=180, earfcn=[1300, 0], nrarfcn=[0, 633600])
    assert read_log(drive).frame.carriers == {"1": 1815e6, "2": 3504e6}


def test_a_frequency_that_may_be_a_channel_number_is_pointed_out():
    assert said(read_log(table(x=0, y=[9], speed=10, heading=180, frequency=633600)), "may be an NR-ARFCN")


@pytest.mark.parametrize(
    "spelling", ["site_{}", "Tower{}", "{}_bs", "gw{}", "serving cell {} (deg)", "eNB_{}", "{}_y", "points"]
)
def test_masts_in_the_logs_own_columns(spelling):
    drive, masts = street(6).assign(pci=[1, 2] * 3), on_earth(np.array([400j, 100 - 300j] * 3))
    own = {spelling.format(axis.title()): values for axis, values in masts.items()}
    if spelling == "points":
        own = {"site_geom": [f"POINT({lon} {lat})" for lat, lon in zip(*masts.values(), strict=True)]}
    log = read_log(drive.assign(**own))
    listed = read_log(drive, stations=pd.DataFrame({"pci": [1, 2] * 3, **masts}))
    np.testing.assert_allclose(log.contexts, listed.contexts)
    assert log.contexts[0, DISTANCE] == pytest.approx(400) and not log.frame.estimated
    np.testing.assert_allclose(read_query(drive, stored(log)).contexts, log.contexts)
    assert read_log(drive.assign(**own), columns={"mast_lat": None}).frame.estimated
    assert read_log(drive.assign(**own), frame=stored(read_log(drive))).frame.estimated


def test_masts_tell_stations_apart_where_ids_do_not():
    drive = table(x=0.0, y=0.0, bs_x=[100, 100, 100, 900, 900, 900], bs_y=0)
    for log in (read_log(drive), read_log(drive.assign(pci=7))):
        assert len(log.station_names) == 2 and log.contexts[:, DISTANCE].tolist() == drive.bs_x.tolist()
    named = read_log(
        drive.set_axis(["rate", "x", "y", "a", "b"], axis=1), columns={"mast_x": "a", "mast_y": "b"}
    )
    assert named.contexts[:, DISTANCE].tolist() == drive.bs_x.tolist()


def test_other_places_in_a_log_are_no_masts():
    drive = street(12).assign(pci=[1, 2] * 6)
    squares = {f"grid_{axis}": drive[axis].round(3) for axis in ("lat", "lon")}
    for others in (squares, {"start_lat": 47.0, "start_lon": 11.0}):
        assert read_log(drive.assign(**others)).frame.estimated


def test_a_second_vehicle_is_no_mast():
    other = on_earth(50j + 12 * np.arange(30))
    log = read_log(street(30).assign(tx_lat=other["lat"], tx_lon=other["lon"]))
    assert log.frame.estimated and said(log, "no one place") and "mast_lat" not in log.mapping


@pytest.mark.parametrize(
    "network", [{"mcc": 262, "mnc": "02"}, {"plmn": "26202"}, {"Operator": "262-02"}, {"MNC": 2}]
)
def test_another_operators_cell_gives_no_position(network):
    drive = table(eci=[*ECIS, 70402], x=0, y=0, **network)
    listed = {
        "mcc": 262,
        "net": [2, 1, 2, 1],
        "cell": [*ECIS, 70402, 70402],
        "x": [100, 200, 300, 50],
        "y": 0,
    }
    log = read_log(drive, stations=pd.DataFrame(listed))
    assert log.contexts[:, DISTANCE].tolist() == [100, 300] and str(ECIS[1]) not in log.frame.points
    assert said(log, "another operator, network 262-1")
    with pytest.raises(InputError, match="another operator"):
        read_log(drive, stations=pd.DataFrame(listed | {"net": 3}))


@pytest.mark.parametrize(
    "written",
    [
        [f"262-02-410-{eci}" for eci in ECIS],
        [f"262:2:{eci}" for eci in ECIS],
        [f"26202{eci:09d}" for eci in ECIS],
        ["262-02-20001-1", "262-02-20002-3"],
        ["20001-1", "20002-3"],
        ["20001_1", "20002_3"],
        [hex(eci) for eci in ECIS],
    ],
)
def test_an_id_in_parts_matches_its_eci_in_either_file(written):
    for mine, theirs in ((ECIS, written), (written, ECIS)):
        log = read_log(
            table(cell=mine, x=0, y=0), stations=pd.DataFrame({"cgi": theirs, "x": [100, 200], "y": 0})
        )
        assert log.contexts[:, DISTANCE].tolist() == [100, 200]


def test_operators_may_be_named_in_words():
    masts = pd.DataFrame({"operator": ["Beta", "Alpha"], "eci": ECIS[0], "x": [100, 200], "y": 0})
    drive = table(eci=ECIS[:1], operator="ALPHA", x=0, y=0)
    assert read_log(drive, stations=masts).contexts[0, DISTANCE] == 200
    assert read_log(drive.assign(operator="Alpha Mobile"), stations=masts[1:]).contexts[0, DISTANCE] == 200


def test_a_table_of_sites_places_their_cells():
    masts = pd.DataFrame({"eNB": [20002, 20001], "x": [200, 100], "y": 0})
    assert read_log(table(eci=ECIS, x=0, y=0), stations=masts).contexts[:, DISTANCE].tolist() == [100, 200]


def test_a_cgi_names_its_network_and_an_nci_has_more_bits():
    masts = pd.DataFrame({"cgi": [f"262-0{net}-410-{ECIS[0]}" for net in (1, 2)], "x": [100, 200], "y": 0})
    assert (
        read_log(table(eci=ECIS[:1], mcc=262, mnc=2, x=0, y=0), stations=masts).contexts[0, DISTANCE] == 200
    )
    masts = pd.DataFrame({"gNB ID": [5000, 5001], "Cell ID": 300, "x": [100, 200], "y": 0})
    assert read_log(table(nci=[5001 * 4096 + 300], x=0, y=0), stations=masts).contexts[0, DISTANCE] == 200
