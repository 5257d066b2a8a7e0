"""The unit of a log: stated, guessed from the same places, and put right when the guess was wrong."""

import copy

import numpy as np
import pandas as pd
import pytest

from mmkernel import read_log
from mmkernel.errors import InputError
from tests import district
from tests.bandit import toy
from tests.bandit.test_offline import logged
from tests.bandit.toy import every

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def street_rate(x):
    """A street that begins in a car park with next to no service."""
    return np.where(x < 70, 2 + x / 50, 1000 - 1.5 * x)


def street_log(unit=1.0, station=0):
    x = 220 + 200 * np.cos(np.arange(400) / 9)
    rows = pd.DataFrame(
        {"time": np.arange(400), "x": x, "y": 0.0, "cell": station, "rate": unit * street_rate(x)}
    )
    return read_log(rows, stations=pd.DataFrame({"station": [station], "x": [0], "y": [0]}))


def drive(bandit, places, unit=1.0, station=0):
    for x in places:
        bandit.update([0], bandit.select([0], [[[station, 0, x, 0, 0]]]).context, [unit * street_rate(x)])


def forecast(bandit, station=0):
    """Of a newcomer at 300 m, as a share of the truth."""
    bandit.remove_vehicles([0])
    mean = bandit.select([99], [[[station, 0, 300, 0, 0]]]).mean.item()
    bandit.remove_vehicles([99])
    return mean / street_rate(300)


@pytest.fixture(params=["dk-ucb-compact", "dk-ucb-aware"])
def bandit(request):
    return toy.variant(request.param)


def test_a_start_in_a_weak_spot_that_the_log_shows_converts_nothing(bandit):
    bandit.warm_start(street_log())
    drive(bandit, np.linspace(21, 55, 24))
    assert forecast(bandit) == pytest.approx(1, abs=0.15)
    assert not any(bandit.forgotten.values())


def test_a_stated_scale_is_applied_and_never_questioned(bandit):
    bandit.warm_start(street_log(1e-3), scale=1e3)
    assert forecast(bandit) == pytest.approx(1, abs=0.15)
    drive(bandit, np.linspace(100, 130, 20), unit=1e-3)
    assert bandit.forgotten["unit"] == 0


def test_plain_rows_take_a_scale_too(bandit):
    log, twin = street_log(), copy.deepcopy(bandit)
    bandit.warm_start(log.contexts, log.rewards / 1024, scale=1024)
    twin.warm_start(log.contexts, log.rewards)
    assert forecast(bandit) == forecast(twin) > 0.5


@pytest.mark.parametrize("scale", [0, -1, np.nan, "Mbit/s"])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises(InputError, match="scale"):
        toy.bandit().warm_start(street_log(), scale=scale)


def misled(bandit):
    bandit.warm_start(street_log())
    with pytest.warns(RuntimeWarning, match="multiplied by 0.001.*scale="):
        drive(bandit, np.linspace(100, 130, 18), unit=1e-3)
    assert forecast(bandit) == pytest.approx(1e-3, rel=0.2)


def test_later_rewards_undo_a_wrong_guess(bandit):
    misled(bandit)
    with pytest.warns(RuntimeWarning) as said:
        drive(bandit, np.linspace(130, 170, 20))
    assert "no longer converted" in str(said[-1].message)
    assert forecast(bandit) == pytest.approx(1, abs=0.15)


def test_the_same_log_with_its_scale_stated_undoes_it_too(bandit):
    misled(bandit)
    bandit.warm_start(street_log(), scale=1)
    assert forecast(bandit) == pytest.approx(1, abs=0.15)


def test_each_of_several_logs_is_converted_by_its_own_factor(bandit):
    bandit.warm_start(street_log(1e-3, station=0))
    bandit.warm_start(street_log(1e6, station=1), stations={"1": 1})
    with pytest.warns(RuntimeWarning, match="another unit"):
        for station in (0, 1):
            drive(bandit, np.linspace(100, 200, 18), station=station)
    assert [forecast(bandit, station) for station in (0, 1)] == pytest.approx([1, 1], abs=0.15)


def test_rewards_that_waited_for_the_unit_are_learned():
    bandit = toy.variant("dk-ucb-compact", sync_threshold=0.0)
    bandit.warm_start(street_log(1e3))
    with pytest.warns(RuntimeWarning, match="another unit"):
        drive(bandit, np.linspace(100, 200, 20))
    assert toy.stored(bandit) == 420


def test_a_log_in_the_live_unit_is_let_go():
    bandit = toy.variant("dk-ucb-compact")
    bandit.warm_start(logged())
    district.regrets(bandit, range(160))
    assert bandit.state_dict()["supervisor"]["logs"] == []


@every
@pytest.mark.parametrize("utility", ["sum", "fair"])
def test_a_process_of_stations_converts_its_log(kind, utility):
    vehicles, stations = (toy.Side(toy.variant, kind, utility=utility) for _ in range(2))
    stations.bandit.warm_start(logged())
    ids, misses = np.arange(8), []
    with pytest.warns(RuntimeWarning, match="multiplied by 0.001"):
        for t in range(60):
            contexts, mask, rates = district.period(t)
            decision = vehicles.bandit.select(ids, contexts, mask)
            chosen = ids, decision.choice
            vehicles.bandit.update(ids, decision.context, rates[chosen] / 1e3)
            stations.bandit.deliver(vehicles.flush())
            vehicles.bandit.deliver(stations.flush())
            misses.append(np.abs(1e3 * decision.mean[chosen] / rates[chosen] - 1))
    assert np.median(misses[-10:]) < 0.25
