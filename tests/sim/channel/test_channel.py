from dataclasses import replace

import numpy as np
import pytest

from mmkernel.errors import InputError
from mmkernel.sim.channel import RadioSettings, make_channel
from mmkernel.sim.scene import Fleet
from tests.sim.channel.town import SCENE, decibels, fleet_at, nearest

FLEET = fleet_at([-120, -60, -20, 35, 80, 140, 30], y=[0] * 6 + [50])
CANDIDATES = nearest(FLEET)
FIRST = np.zeros(len(FLEET.ids), int)


@pytest.fixture(scope="module", params=["ray", "umi"])
def radio(request):
    return RadioSettings(model=request.param)


@pytest.fixture(scope="module")
def channel(radio):
    return make_channel(SCENE, radio, 0)


def test_a_seed_and_a_period_fix_the_links(radio, channel):
    earlier = channel.links(6, FLEET, CANDIDATES).rates(FIRST)
    rates = channel.links(7, FLEET, CANDIDATES).rates(FIRST)
    np.testing.assert_array_equal(
        make_channel(SCENE, radio, 0).links(7, FLEET, CANDIDATES).rates(FIRST), rates
    )
    assert (rates != earlier).all()
    assert (rates != make_channel(SCENE, radio, 1).links(7, FLEET, CANDIDATES).rates(FIRST)).all()


def test_a_link_fades_alike_whoever_else_is_on_the_road(channel):
    alone = Fleet(FLEET.ids[3:4], FLEET.positions_m[3:4], FLEET.velocities_mps[3:4])
    expected = channel.links(2, FLEET, CANDIDATES).signal_w[3, 1]
    assert channel.links(2, alone, CANDIDATES[3:4, 1:2]).signal_w[0, 0] / expected == pytest.approx(
        1, rel=1e-4
    )


def mean_rate_alone(channel, speed_mps):
    fleet = fleet_at(np.tile(np.linspace(-95, 95, 50), 2), np.repeat([0, 50], 50), speed_mps)
    return channel.links(0, fleet, nearest(fleet, 2)).rates(np.full(100, -1)).mean()


def test_speed_costs_rate_because_beams_are_old(radio, channel):
    parked, slow, fast = (mean_rate_alone(channel, kmh / 3.6) for kmh in (0, 20, 80))
    assert parked - 10e6 > slow > fast + 10e6
    fresh = make_channel(SCENE, replace(radio, beam_age_s=0), 0)
    assert mean_rate_alone(fresh, 80 / 3.6) == pytest.approx(mean_rate_alone(fresh, 20 / 3.6), rel=1e-5)


def test_buildings_block(channel):
    x = np.linspace(-90, 90, 40)
    street, lane = (channel.links(0, fleet_at(x, y), np.ones((40, 1), int)).signal_w for y in (0, 50))
    assert np.median(decibels(street / lane)) > 20


def test_interference_comes_from_the_same_cell_and_from_others(channel):
    links = channel.links(0, fleet_at([-20, -22]), np.array([[1, 0], [1, 0]]))
    alone, same_cell, other_cell = (links.rates(np.array([0, other]))[0, 0] for other in (-1, 0, 1))
    assert same_cell < 0.7 * alone
    assert other_cell < 0.99 * alone


def test_dropping_faint_cross_links_barely_changes_rates(radio):
    fleet = fleet_at(np.tile(np.linspace(-95, 95, 15), 2), np.repeat([0, 50], 15))
    candidates = np.column_stack([nearest(fleet, 1), np.where(np.arange(30) == 20, 3, -1)])
    quiet = replace(radio, power_dbm=10)
    some, every = (
        make_channel(SCENE, settings, 0).links(0, fleet, candidates)
        for settings in (quiet, replace(quiet, cross_floor_db=-300))
    )
    assert np.count_nonzero(some.coupling_w()) < np.count_nonzero(every.coupling_w())
    np.testing.assert_allclose(some.rates(np.zeros(30, int)), every.rates(np.zeros(30, int)), rtol=0.01)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (2, 0), (2, 3)])
def test_a_period_without_candidates_has_no_rate(channel, shape):
    links = channel.links(0, fleet_at(np.zeros(shape[0])), np.full(shape, -1))
    np.testing.assert_array_equal(links.rates(np.full(shape[0], -1)), np.zeros(shape), strict=True)
    np.testing.assert_array_equal(links.signal_w, np.zeros(shape), strict=True)
    assert links.coupling_w().shape == shape * 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "power_dbm": -100,
            "no_path_loss_db": 100,
            "carrier_hz": 100e9,
            "vehicle_rows": 8,
            "vehicle_columns": 8,
        },
        {"power_dbm": 100, "carrier_hz": 1e9, "interference": "paper", "max_clusters": 64},
        {"max_clusters": 1, "station_panels": 1, "station_rows": 1, "station_columns": 1},
    ],
)
def test_rates_are_finite_at_the_extremes(radio, options):
    scene = replace(SCENE, stations_m=np.array([[0.0, 0, 10], [20, 0, 1.5], [0, 9000, 10], [0, 20, 3]]))
    fleet = fleet_at([0, 20, 20], speed_mps=0)
    links = make_channel(scene, replace(radio, **options), 0).links(0, fleet, np.tile(np.arange(4), (3, 1)))
    rates = links.rates(np.array([0, 1, 2]))
    assert np.isfinite(rates).all()
    assert (rates > 0).all()


@pytest.mark.parametrize(
    "candidates",
    [CANDIDATES[:2], CANDIDATES[:, 0], CANDIDATES * 1.0, CANDIDATES + 2, CANDIDATES - 2, CANDIDATES * 0],
)
def test_bad_candidates_are_refused(channel, candidates):
    with pytest.raises(InputError, match="candidate"):
        channel.links(0, FLEET, candidates)


def test_a_vehicle_that_is_nowhere_is_refused(channel):
    with pytest.raises(InputError, match="finite"):
        channel.links(0, fleet_at([np.nan]), np.array([[0]]))
