"""A row with no service is counted and placed, and other blank rows are not taken for one."""

import numpy as np
import pandas as pd
import pytest

from mmkernel.logs import read_log
from tests.logs.drives import said, street

DEAD = np.isin(np.arange(40), range(20, 27))
LINES = list(range(21, 28))


def marked(usual=None, **marks):
    """A drive with other values on seven rows."""
    drive = street(40).assign(**usual or {}).astype(object)
    return drive.assign(**{name: drive[name].mask(DEAD, mark) for name, mark in marks.items()})


def through_a_file(drive, tmp_path, **keywords):
    drive.to_csv(tmp_path / "log.csv", index=False, header=True)
    return read_log(tmp_path / "log.csv", **keywords)


RATE = {"throughput": 50.0 + np.arange(40) % 7}
MARKED = {
    "in words": marked({"network": "LTE"}, network="NO SERVICE", pci=None, rsrp=None),
    "with stale values": marked({"state": "IN_SERVICE"}, state="OUT_OF_SERVICE", rsrp=-90),
    "in an otherwise blank column": marked({"event": ""}, event="Emergency calls only"),
    "as the cell's name": marked(pci="No Service", rsrp=-110),
    "as the reward": marked(rsrp="no signal"),
    "by blanks": marked(pci=None, rsrp=None),
    "by placeholders": marked(pci=2147483647, rsrp=2147483647),
    "by a power of 0 under a stale cell": marked(rsrp=0),
    "by the floor of the scale": marked(rsrp=-140),
    "by an impossible power": marked(rsrp=-200),
    "by a floor of the logger's own": marked(rsrp=-125),
    "by a search, with the last power": marked({"state": "CONNECT"}, state="SEARCH", rsrp=-90),
    "by no technology, with the last power": marked({"tech": "LTE"}, tech="NONE", rsrp=-90),
    "by no cell, with the last power": marked(pci=-1, rsrp=-90),
    "by a flag": marked({"in_service": 1}, in_service=0),
    "by Android's state": marked({"serviceState": 0}, serviceState=1),
    "by no rate and no cell": marked(RATE, throughput=0, pci=-1).drop(columns="rsrp"),
    "by no rate and no power": marked(RATE, throughput=0, rsrp=None),
    "by no rate and no link": marked(RATE | {"connected": True}, throughput=None, connected=False).drop(
        columns="rsrp"
    ),
    "by a scan that hears nothing": marked(
        {"rssi_ap1": -60, "rssi_ap2": -70}, rssi_ap1=None, rssi_ap2=100
    ).drop(columns=["pci", "rsrp"]),
    "with no times": marked(pci=None, rsrp=None).drop(columns="time"),
    "with the fix lost too": marked(pci=None, rsrp=None, lat=None, lon=None),
    "with the fix held": marked(pci=None, rsrp=None, lat=street(40).lat[19], lon=street(40).lon[19]),
}


@pytest.mark.parametrize("how", MARKED)
def test_an_outage_is_found_however_it_is_marked(how, tmp_path):
    log = through_a_file(MARKED[how], tmp_path)
    assert (log.outages.lines - 1).tolist() == LINES and not log.outages.stretch.any()
    np.testing.assert_allclose(log.outages.position, street(40)[["lon", "lat"]][DEAD], rtol=0, atol=1e-7)
    assert said(log, "no service on 7 rows, in 1 outage") and log.describe()["outages"]["rows"] == 7
    kept = np.isin(log.lines - 1, LINES)
    assert set(log.rewards[kept]) <= {0, -125, -140, -200}
    assert log.rows_dropped == len(log.dropped.get("no service", ())) == 7 - kept.sum()
    assert through_a_file(MARKED[how], tmp_path, columns={"service": None}).outages is None


def events():
    drive = street(40)
    return drive.assign(
        pci=drive.pci.where(drive.index % 4 == 0), rsrp=drive.rsrp.where(drive.index % 4 == 0)
    )


SERVED = {
    "a rate of 0 in a cell": marked(RATE, throughput=0),
    "a pause between speed tests": marked(RATE, throughput=None, pci=None),
    "a hidden cell id": marked(pci=2147483647),
    "an idle phone that still measures": marked({"rrc": "connected"}, rrc="disconnected"),
    "a hiccup": street(40).assign(rsrp=lambda own: own.rsrp.mask(own.index == 9)),
    "a slow start": street(40).assign(pci=[None] + [1] * 39, rsrp=[None] + [-80] * 39),
    "an export of events": events(),
    "another cell at that moment": pd.concat([marked(pci=None, rsrp=None), street(40).assign(pci=7)]),
    "the state of the GPS": marked({"gps_status": "ok"}, gps_status="no signal"),
    "a scanner with no SIM": street(40).assign(state="Emergency only"),
    "a weak signal": street(40).assign(rsrp=np.linspace(-140, -100, 40).round()),
}


@pytest.mark.parametrize("how", SERVED)
def test_other_blanks_are_no_outage(how, tmp_path):
    assert through_a_file(SERVED[how], tmp_path).outages is None


def test_a_long_silence_stands_out_among_events():
    drive = pd.concat([events(), events().assign(pci=None, rsrp=None), events()]).assign(time=range(120))
    assert len(read_log(drive.drop(columns=["lat", "lon"])).outages.lines) == 43


def test_sparse_speed_tests_and_a_stale_power_hide_no_short_outage():
    drive = street(40).assign(throughput=[50, None, None, None] * 10, **{"LTE RSSI": -60})
    dead = drive.index.isin([21, 22, 23])
    drive = drive.assign(pci=drive.pci.mask(dead), rsrp=drive.rsrp.mask(dead))
    assert read_log(drive, columns={"rate": "rsrp"}).outages.lines.tolist() == [22, 23, 24]


def test_a_condition_keeps_the_outages_that_its_rows_run_into():
    lap = MARKED["in words"]
    assert read_log(lap, where="network == LTE").outages.lines.tolist() == LINES
    laps = pd.concat([street(40).assign(lap=1, time=range(40)), lap.assign(lap=2, time=range(40, 80))])
    assert read_log(laps, where="lap == 1").outages is None
    assert len(read_log(laps, where="lap == 2").outages.lines) == 7


def test_the_users_marks_and_column():
    assert len(read_log(marked(rsrp=-125), missing="rate=-125").outages.lines) == 7
    assert read_log(marked(rsrp=-24), missing="rate=-24").outages is None
    assert len(read_log(marked({"ok": "yes"}, ok="no"), columns={"service": "ok"}).outages.lines) == 7


def test_each_file_and_each_vehicle_has_its_own_stretches():
    lap = MARKED["by blanks"]
    assert read_log([lap, lap]).outages.stretch.tolist() == [0] * 7 + [1] * 7
    assert len(read_log(pd.concat([lap.assign(ue=1), street(40).assign(ue=2)])).outages.lines) == 7
