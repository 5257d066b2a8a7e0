import json
from math import log2

import numpy as np
import pandas as pd
import pytest

from eval.data import DATA
from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.report import summarise
from mmkernel.sim import Episode, Run, RunSettings, World, WorldWarning, simulate
from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.scans.links import LoggedLinks
from mmkernel.sim.scans.timetable import make_timetable
from mmkernel.sweep import plan_cells
from mmkernel.sweep.job import run_job

pytestmark = pytest.mark.filterwarnings("ignore::mmkernel.sim.WorldWarning")
SITES = pd.DataFrame({"station": [*"abc"], "x": [0, 400, 800], "y": 0})
NOISE_MW = 10**-8.7  # −174 dBm/Hz over 100 MHz, and a noise figure of 7 dB


@pytest.fixture
def values(tmp_path):
    """Gives the values of a run's settings for a table of scans."""

    def write(table, log=(), **others):
        table.to_csv(tmp_path / "scans.csv", index=False)
        SITES.to_csv(tmp_path / "sites.csv", index=False)
        return {
            "channel_log": {"file": str(tmp_path / "scans.csv"), **dict(log)},
            "stations": {"file": str(tmp_path / "sites.csv")},
            "policies": ["nearest"],
            "device": "cpu",
            **others,
        }

    return write


def drive(periods=12, interval_s=0.5):
    """Three cars pass the three stations."""
    index = pd.MultiIndex.from_product([range(periods), [4, 5, 9], [*"abc"]], names=["step", "car", "cell"])
    step, car, cell = (index.get_level_values(name).to_numpy() for name in index.names)
    x = 65.0 * car - 80 + 8 * step
    distance = np.hypot(x - SITES.set_index("station").x[cell].to_numpy(), 30)
    rsrp = -20 - 25 * np.log10(distance) + np.random.default_rng(0).normal(0, 4, len(x))
    columns = {"time": step * interval_s, "vehicle": car, "x": x, "y": 30, "station": cell}
    return pd.DataFrame({**columns, "rsrp": rsrp.round(1)})


def mbps(signal_dbm, interference_mw):
    return 100 * log2(1 + 10 ** (signal_dbm / 10) / (interference_mw + NOISE_MW))


@pytest.mark.parametrize(
    ("changes", "expected_mbps"),
    [
        ({}, [mbps(-50, 1e-6), mbps(-60, 1e-5), mbps(-70, 1e-8 + 1e-9)]),
        (
            {"log": {"offset_db": 10, "isolation_db": 20}},
            [mbps(-40, 1e-7), mbps(-50, 1e-6), mbps(-60, 1e-9 + 1e-10)],
        ),
        (
            {"radio": {"scheduler": "round-robin", "max_bits_per_hz": 10}},
            [1000 / 2, mbps(-60, 0) / 2, mbps(-70, (1e-8 + 1e-9) / 2)],
        ),
    ],
)
def test_rates_match_a_calculation_by_hand(values, changes, expected_mbps):
    # Cars 1 and 2 use station a. Car 3 uses b, and does not hear a.
    heard = [(1, 20, "a", -50), (1, 20, "b", -80), (2, 90, "a", -60), (2, 90, "b", -90)]
    heard += [(3, 450, "b", -70), (3, 450, "c", -75)]
    scan = pd.DataFrame(heard, columns=["vehicle", "x", "station", "rsrp"]).assign(y=5)
    result = simulate(RunSettings.from_dict(values(scan.assign(time=0), **changes)))
    assert result.policies["nearest"].log[:, -1] / 1e6 == pytest.approx(expected_mbps)


@pytest.mark.parametrize("scheduler", ["none", "round-robin"])
def test_each_candidates_rate_is_what_moving_there_would_give(scheduler):
    rng = np.random.default_rng(0)
    heard = np.array([rng.permutation(5)[:4] for _ in range(9)])
    heard[::3, 2:] = heard[8] = -1
    heard_w = (heard >= 0) * 10 ** rng.uniform(-12, -8, heard.shape)
    radio = RadioSettings(scheduler=scheduler)
    links = LoggedLinks(heard[:, :3], heard, heard_w, radio, isolation_db=0)
    choice = np.array([0, 2, 1, 1, -1, 0, 0, 2, -1])
    expected = np.zeros((9, 3))
    for mover, column in zip(*np.nonzero(links.stations >= 0), strict=True):
        station = heard[mover, column]
        serving = {car: heard[car, at] for car, at in enumerate(choice) if at >= 0} | {mover: station}
        turns = {
            car: [*serving.values()].count(own) if scheduler != "none" else 1 for car, own in serving.items()
        }
        others = [car for car in serving if car != mover and (scheduler == "none" or serving[car] != station)]
        floor_w = radio.noise_w + sum(
            heard_w[car, heard[car] == station].sum() / turns[car] for car in others
        )
        expected[mover, column] = 1e8 * log2(1 + heard_w[mover, column] / floor_w) / turns[mover]
    np.testing.assert_allclose(links.rates(choice), expected)
    if scheduler == "none":
        coupled_w = links.coupling_w()[:, :, choice >= 0, choice[choice >= 0]].sum(axis=2)
        np.testing.assert_allclose(coupled_w, links.interference_w(choice), atol=1e-22)


def test_the_log_gives_the_defaults_and_what_is_stated_stays(values):
    settings = RunSettings.from_dict(values(drive(periods=700)))
    assert (settings.periods, settings.period_s) == (700, 0.5)
    assert World(settings).period(0).mask.all()
    stated = RunSettings.from_dict(values(drive(periods=700), periods=600, period_s=1, max_distance_m=250))
    assert (stated.periods, stated.period_s) == (600, 1)
    world = World(stated)
    assert world.period(1).candidates.tolist() == [[0, 1], [1, -1], [1, -1]]
    assert world.period(1).fleet.positions_m[0].tolist() == [196, 30]
    assert Run(stated, world=world).settings.periods == 350


def test_a_handover_costs_its_share_of_the_logs_interval(values):
    earned = []
    for handover_s in (0, 0.1):
        world = World(RunSettings.from_dict(values(drive(), handover_s=handover_s)))
        episode = Episode(3)
        episode.act(world.period(0), [0, 0, 0])
        earned.append(episode.act(world.period(1), [0, 2, 0]).rates_bps)
    assert earned[1] / earned[0] == pytest.approx([1, 0.8, 1])


def timetable_of(times_by_vehicle):
    """For each period, each id with the time of the scan that it plays; None in an outage."""
    scans = sorted((time, vehicle) for vehicle, times in times_by_vehicle.items() for time in times)
    time_s, vehicle = map(np.array, zip(*scans, strict=True))
    table = make_timetable(time_s, vehicle, 1.0)
    entries = [*zip(table.ids, np.where(table.hears, time_s[table.scan], None), strict=True)]
    return [dict(entries[start:stop]) for start, stop in zip(table.starts, table.starts[1:], strict=False)]


def test_scans_out_of_step_share_periods_and_a_late_one_is_no_outage():
    periods = timetable_of({1: [0, 1, 1.9, 3], 2: [0.6, 1.95, 2.6, 3.6]})
    assert periods == [{1: 0, 2: 0.6}, {1: 1, 2: 0.6}, {1: 1.9, 2: 1.95}, {1: 3, 2: 2.6}, {2: 3.6}]


def test_a_short_pause_is_an_outage_and_a_long_one_ends_a_trip():
    periods = timetable_of({1: [*range(20), 5000], 7: [0, 1, 4, 18, 19]})
    assert [period.get(7, "gone") for period in periods[:6]] == [0, 1, None, None, 4, "gone"]
    assert periods[18:] == [{1: 18, 8: 18}, {1: 19, 8: 19}, {1: 5000}]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.loc[table.groupby(["time", "vehicle"]).rsrp.idxmax()], "serving cells alone"),
        (lambda table: table.assign(throughput_mbps=table.pop("rsrp") + 150), "needs received powers in dBm"),
        (lambda table: table.assign(sinr=table.pop("rsrp") + 80), "needs received powers in dBm"),
        (lambda table: table.drop(columns="time"), "needs a time"),
        (lambda table: table.drop(columns="vehicle"), "not one vehicle's scan"),
        (lambda table: table.assign(distance=table.pop("x") + table.pop("y")), "vehicles' positions"),
    ],
)
def test_a_log_that_cannot_be_a_channel_says_what_is_needed(values, change, message):
    with pytest.raises(InputError, match=message):
        RunSettings.from_dict(values(change(drive())))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stations": {}}, "pass --stations FILE"),
        ({"traffic": {"file": "fcd.xml"}}, "its own vehicles"),
        ({"radio": {"interference": "paper"}}, "only powers"),
        ({"channel_log": {"offset_db": 3}}, "but no log"),
    ],
)
def test_settings_that_cannot_go_with_a_log_are_refused(values, changes, message):
    with pytest.raises(InputError, match=message):
        RunSettings.from_dict(values(drive(), **changes))


def test_settings_that_have_no_effect_are_named(values):
    radio = {"power_dbm": 20, "noise_figure_db": 3}
    with pytest.warns(WorldWarning) as caught:
        World(RunSettings.from_dict(values(drive(), radio=radio, traffic={"arrival_rate": 1})))
    said = [str(warning.message) for warning in caught]
    assert said == ["A channel log has no use for traffic.arrival_rate, radio.power_dbm."]


def test_a_checkpoint_resumes_exactly_unless_the_log_has_changed(values, tmp_path):
    policies = {"linucb": {}, "a3-sinr": {"measure_share": 0.4}, "wcs": {}}
    settings = RunSettings.from_dict(values(drive(), policies=policies, radio={"measurement_error_db": 2}))
    first, second = Run(settings), Run(settings)
    for _ in range(5):
        first.step()
    first.save(tmp_path / "run.npz")
    second.restore(tmp_path / "run.npz")
    while not second.finished:
        second.step()
    for label, whole in simulate(settings).policies.items():
        np.testing.assert_array_equal(second.result().policies[label].log, whole.log)
    values(drive().eval("rsrp = rsrp - 1"))
    with pytest.raises(InputError, match="checksum"):
        Run(settings).restore(tmp_path / "run.npz")


def test_a_sweep_plays_the_log_and_notices_when_it_changes(values):
    config = values(drive(), periods=50)
    (cell,) = plan_cells(config)
    (record,) = run_job([cell])
    alone = summarise(simulate(RunSettings.from_dict(config)))["policies"]["nearest"]
    assert record["summary"]["mean_rate_bps"] == alone["mean_rate_bps"]
    assert plan_cells(values(drive(periods=11), periods=50))[0].key != cell.key


def test_the_command_plays_a_wide_table_and_its_summary_repeats(values, tmp_path, capsys, monkeypatch):
    long = summarise(simulate(RunSettings.from_dict(values(drive()))))["policies"]["nearest"]
    wide = drive().pivot(index=["time", "vehicle", "x", "y"], columns="station", values="rsrp")
    values(wide.reset_index().rename(columns={"vehicle": "who"}))
    monkeypatch.chdir(tmp_path)
    command = "run --channel-log scans.csv --stations sites.csv --wide a,b,c --column vehicle=who"
    assert main([*command.split(), "--policy", "nearest", "--out", "out"]) == 0
    assert "OpenStreetMap" not in capsys.readouterr().out
    assert main(["run", "--config", "out/summary.json", "--json"]) == 0
    again = json.loads(capsys.readouterr().out)
    assert again["policies"]["nearest"] | {"seconds": 0} == long | {"seconds": 0}
    assert again["world"]["station_names"] == ["a", "b", "c"]


def test_powder_is_played_scan_by_scan():
    folder = DATA / "logs" / "powder"
    if not folder.is_dir():
        pytest.skip(f"the POWDER log is not in {folder}")
    files = {"channel_log": {"file": folder / "drive.csv"}, "stations": {"file": folder / "stations.csv"}}
    result = simulate(RunSettings.from_dict({**files, "policies": ["max-snr"], "device": "cpu"}))
    strongest_dbm = pd.read_csv(folder / "drive.csv").groupby("time").rss_db.max()
    assert result.policies["max-snr"].log[:, -1] / 1e6 == pytest.approx(
        [mbps(one, 0) for one in strongest_dbm]
    )
