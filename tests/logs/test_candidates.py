import numpy as np
import pandas as pd
import pytest

from mmkernel import read_log
from mmkernel.errors import InputError
from tests.district import MASTS, on_the_map, period, table


@pytest.mark.parametrize("explores", [0.0, 1.0])
def test_handovers_show_where_the_masts_stand(explores):
    log = read_log(table(explores=explores))
    place, frame = log.candidates().masts
    shifts = place - MASTS[np.array(log.station_names, int)]
    assert len(set(frame)) == 1 and np.abs(shifts - shifts.mean()).max() < 3


@pytest.mark.parametrize("mapped", [False, True])
def test_the_links_are_all_those_in_range(mapped):
    rows, stations = on_the_map(table(explores=1.0)) if mapped else (table(explores=1.0), None)
    links = read_log(rows, stations=stations).candidates()
    for step in (0, 803, 2399):
        contexts, mask, _ = (part[links.vehicle[step]] for part in period(links.time[step]))
        own = links.contexts[links.step == step]
        assert own[own[:, 0].argsort(), :3] == pytest.approx(contexts[mask, :3], abs=0.5)
        assert links.passed_over[links.step == step].tolist() == [False] + [True] * (mask.sum() - 1)
        assert len(set(links.rewards[links.step == step])) == 1


def test_doppler_follows_the_logs_own():
    rows, stations = on_the_map(table(explores=1.0))
    links = read_log(rows, stations=stations).candidates()
    (link,) = np.flatnonzero(links.passed_over & (links.step == 803))[:1]
    before, after = (period(100 + dt)[0][3, links.station[link], 2] for dt in (-0.5, 0.5))
    assert links.contexts[link, 3] == pytest.approx((before - after) * 28e9 / 3e8, abs=60)


@pytest.mark.parametrize(("explores", "low", "high"), [(0.0, 0.88, 1.0), (0.3, 0.55, 0.8), (1.0, 0.0, 0.0)])
def test_the_log_shows_how_far_it_is_censored(explores, low, high):
    assert low <= read_log(table(explores=explores)).candidates().censoring <= high


def test_one_lap_of_one_vehicle_shows_it_too():
    networks, randoms = (read_log(table(130, 4, explores).query("vehicle == 3")) for explores in (0.0, 1.0))
    assert networks.candidates().censoring > 0.7 and randoms.candidates().censoring == 0


def scans():
    rows = [np.column_stack([[t] * 9, period(t)[0][0, :, :3], period(t)[2][0]]) for t in range(100)]
    return pd.DataFrame(np.vstack(rows), columns=["time", "station", "angle", "distance", "rate"])


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (lambda: table().assign(propensity=0.9), "propensities"),
        (lambda: table(by="distance"), "nearest"),
        (lambda: table().drop(columns=["time"]), "no station that was in range"),
        (lambda: table().drop(columns=["angle"]), "no station that was in range"),
        (lambda: table().assign(angle=np.random.default_rng(0).uniform(-3, 3, 2400)), "no station that was"),
        (lambda: table(3), "too short|no station"),
        (scans, "no station that was in range"),
    ],
)
def test_a_log_that_bounds_nothing_says_why(rows, reason):
    links = read_log(rows()).candidates()
    assert links.censoring == 0 and pd.Series(links.reason).str.contains(reason).all()


def test_a_scan_of_the_best_few_bounds_the_rest_by_its_weakest():
    rows = scans()
    links = read_log(rows[rows.groupby("time").rate.rank(ascending=False) <= 2]).candidates()
    assert links.censoring > 0.7
    assert set(links.rewards[links.passed_over & (links.step == 5)]) == {np.sort(period(5)[2][0])[-2]}


def test_the_user_may_overrule_it():
    log = read_log(table())
    assert log.candidates(0.25).censoring == 0.25
    with pytest.raises(InputError, match="censoring"):
        log.candidates(1.5)
