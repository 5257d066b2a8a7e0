from itertools import product

import numpy as np
import pytest

from mmkernel.bandit.registry import make_policy
from mmkernel.errors import InputError
from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.channel.clusters import SPECULAR, WIDE, Clusters, RaySampler
from mmkernel.sim.channel.links import BeamLinks
from mmkernel.sim.channel.matrices import strongest_beams
from tests.sim.channel.dense import DenseLinks
from tests.sim.channel.town import decibels

# Vehicle 3 has no candidate, station 1 is nobody's, and vehicle 1 reaches station 3 only as interference.
STATIONS = np.array([[0, 2, 3], [2, 0, -1], [3, -1, -1], [-1, -1, -1], [0, 3, 2]])


def random_case(radio):
    generator = np.random.default_rng(0)
    station, vehicle = np.indices((4, 5)).reshape(2, -1).repeat(generator.integers(1, 4, 20), axis=1)
    size = len(station)
    azimuths, zeniths = generator.uniform(-4, 7, (2, size)), generator.uniform(1, 2.2, (2, size))
    gain, kind = 10 ** generator.uniform(-12, -10, size), generator.integers(3, size=size)
    clusters = Clusters(station, vehicle, gain, kind, azimuths[0], zeniths[0], azimuths[1], zeniths[1])
    clusters = clusters.take(np.flatnonzero((station != 2) | (vehicle != 2)))
    rays = RaySampler(generator).rays(clusters, 3, np.arange(5))
    return STATIONS, clusters, rays, generator.normal(0, 12, (5, 2)), radio


def lone_links(kind, azimuths, radio):
    """One vehicle for each azimuth, each with one level cluster of unit gain at a station of its own."""
    rows, level = np.arange(len(azimuths)), np.full(len(azimuths), np.pi / 2)
    clusters = Clusters(rows, rows, np.ones(len(rows)), np.full(len(rows), kind), *[azimuths, level] * 2)
    rays = RaySampler(np.random.default_rng(0)).rays(clusters, 0, rows)
    return BeamLinks.from_rays(rows[:, None], clusters, rays, np.full((len(rows), 2), 10.0), radio)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interference": "paper", "power_dbm": 36},
        {
            "station_rows": 3,
            "station_columns": 5,
            "station_panels": 4,
            "vehicle_rows": 1,
            "vehicle_columns": 3,
        },
        {"station_rows": 1, "station_columns": 32, "station_panels": 1, "beam_age_s": 0, "carrier_hz": 60e9},
    ],
)
def test_links_match_the_dense_equations(options):
    case = random_case(RadioSettings(**options))
    fast, dense = BeamLinks.from_rays(*case), DenseLinks(*case)
    # A pair of beams is fixed only up to a common phase, on which the paper's coherent sum depends.
    for link, (boresight, receive, send) in dense.beams.items():
        turn = np.exp(1j * np.angle(np.vdot(send, fast._send[link])))
        dense.beams[link] = boresight, turn * receive, turn * send
    watts = np.zeros(STATIONS.shape * 2)
    for served in dense.beams:
        for sender in dense.beams:
            watts[served + sender] = case[-1].power_w * abs(dense.gain(served, sender)) ** 2
    np.testing.assert_allclose(fast.signal_w, np.einsum("icic->ic", watts), rtol=1e-3)
    watts[range(5), :, range(5)] = 0
    np.testing.assert_allclose(fast.coupling_w(), watts, rtol=2e-3, atol=1e-4 * fast.noise_w)
    for choice in ([0, 0, 0, -1, 0], [2, 1, -1, -1, 1], [-1] * 5):
        np.testing.assert_allclose(fast.rates(np.array(choice)), dense.rates(choice), rtol=1e-3)


@pytest.mark.parametrize("block_clusters", [1, 15])
def test_working_in_blocks_changes_nothing(monkeypatch, block_clusters):
    case = random_case(RadioSettings())
    whole = BeamLinks.from_rays(*case)
    monkeypatch.setattr("mmkernel.sim.channel.links._BLOCK_CLUSTERS", block_clusters)
    split = BeamLinks.from_rays(*case)
    np.testing.assert_allclose(split.signal_w, whole.signal_w, rtol=1e-4)
    np.testing.assert_allclose(split.coupling_w(), whole.coupling_w(), rtol=1e-3)


def test_rates_agree_with_the_coupling():
    links = BeamLinks.from_rays(*random_case(RadioSettings()))
    choice = np.array([1, 0, 0, -1, 2])
    senders = np.flatnonzero(choice >= 0)
    interference = links.coupling_w()[:, :, senders, choice[senders]].sum(axis=-1)
    assert interference.max() > 100 * links.noise_w
    expected = 100e6 * np.log2(1 + links.signal_w / (interference + links.noise_w))
    np.testing.assert_allclose(links.rates(choice), expected, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1.0])
def test_power_iteration_comes_close_to_the_svd(scale):
    matrices = (scale * np.random.default_rng(0).normal(size=(500, 64, 8))).astype("f").view(np.complex64)
    receive, send = strongest_beams(matrices)
    gain = abs(np.einsum("la,lae,le->l", receive.conj(), matrices, send))
    loss_db = 2 * decibels(np.linalg.svd(matrices, compute_uv=False)[:, 0] / gain)
    assert -1e-4 < loss_db.min() <= loss_db.max() < 0.3
    assert loss_db.mean() < 0.01


def test_a_single_wave_gets_the_full_gain_of_both_arrays_from_any_azimuth():
    azimuths_deg = np.arange(-180, 180, 5)
    links = lone_links(SPECULAR, np.radians(azimuths_deg), RadioSettings())
    off_boresight = (azimuths_deg + 60) % 120 - 60
    expected = decibels(64 * 4) + 8 - 12 * (off_boresight / 65) ** 2
    np.testing.assert_allclose(decibels(links.signal_w[:, 0]), expected, atol=1e-3)


def test_a_cluster_fades_as_rayleigh_around_its_gain():
    single = dict.fromkeys(["station_rows", "station_columns", "vehicle_rows", "vehicle_columns"], 1)
    power = lone_links(WIDE, np.zeros(1500), RadioSettings(**single)).signal_w[:, 0]
    assert decibels(power.mean()) == pytest.approx(8 - 12 * (10 / 65) ** 2, abs=0.3)
    assert np.mean(power < 0.1 * power.mean()) == pytest.approx(1 - np.exp(-0.1), abs=0.025)


@pytest.mark.parametrize("choice", [[0, 0], [0.0] * 5, [0, 0, 0, 0, 3], [-2, 0, 0, 0, 0], [[0] * 5]])
def test_a_bad_choice_is_refused(choice):
    links = BeamLinks.from_rays(*random_case(RadioSettings()))
    with pytest.raises(InputError, match="choice"):
        links.rates(np.array(choice))


def rates_by_hand(links, choice, radio):
    """One link at a time, from the powers that the dense equations are held to above."""
    coupling, rates = links.coupling_w(), np.zeros(STATIONS.shape)
    for vehicle, candidate in np.argwhere(STATIONS >= 0):
        chosen = {k: c for k, c in enumerate(choice) if c >= 0} | {vehicle: candidate}
        at = {k: STATIONS[k, c] for k, c in chosen.items()}
        turns = {k: [*at.values()].count(at[k]) if radio.scheduler == "round-robin" else 1 for k in at}
        heard = [k for k in at if k != vehicle and (radio.scheduler == "none" or at[k] != at[vehicle])]
        watts = sum(coupling[vehicle, candidate, k, chosen[k]] / turns[k] for k in heard)
        bits = np.log2(1 + links.signal_w[vehicle, candidate] / (watts + radio.noise_w))
        rates[vehicle, candidate] = 100e6 * min(bits, radio.max_bits_per_hz or np.inf) / turns[vehicle]
    return rates


CELLS = [
    {"scheduler": "round-robin"},
    {"max_bits_per_hz": 3.0},
    {"scheduler": "round-robin", "max_bits_per_hz": 7.4},
]


@pytest.mark.parametrize("options", CELLS)
@pytest.mark.parametrize("choice", [[0, 1, 0, -1, 0], [2, 0, 0, -1, 1], [1, -1, -1, -1, 2]])
def test_turns_and_the_cap_match_a_calculation_by_hand(options, choice):
    links = BeamLinks.from_rays(*random_case(radio := RadioSettings(**options)))
    assert links.rates(np.array(choice)) == pytest.approx(rates_by_hand(links, choice, radio), rel=1e-4)


@pytest.mark.parametrize("options", CELLS)
def test_wcs_finds_the_best_association_of_a_real_cell(options):
    links = BeamLinks.from_rays(*random_case(radio := RadioSettings(**options)))

    def total(choice):
        return sum(rates_by_hand(links, choice, radio)[k, c] for k, c in enumerate(choice) if c >= 0)

    every = product(*(range(count) or [-1] for count in (STATIONS >= 0).sum(axis=1)))
    assert total(make_policy("wcs").associate(links)) == pytest.approx(max(map(total, every)), rel=1e-4)
