from itertools import product

import numpy as np
import pytest

from mmkernel.bandit.registry import make_policy
from mmkernel.bandit.rivals.wcs import _Association, _Network


class ToyLinks:
    """Random links with heavy interference, above all between vehicles at one station."""

    noise_w = 1e-12

    def __init__(self, seed, vehicles=6, width=3, stations=4, coherent=False):
        rng = np.random.default_rng(seed)
        self.stations = np.array([rng.permutation(stations)[:width] for _ in range(vehicles)])
        self.stations[0, -1] = self.stations[1] = -1
        real = self.stations >= 0
        self.signal_w = real * self.noise_w * 10 ** rng.uniform(1, 3.5, real.shape)
        shared = self.stations[:, :, None, None] == self.stations
        power = self.noise_w * 10 ** (rng.uniform(-2, 1.5, shared.shape) + 1.5 * shared)
        power *= real[:, :, None, None] & real & ~np.eye(vehicles, dtype=bool)[:, None, :, None]
        self.field = np.sqrt(power) * np.exp(2j * np.pi * rng.random(power.shape))
        self.coherent = coherent

    def coupling_w(self):
        return np.abs(self.field) ** 2

    def rates(self, choice):
        active = np.flatnonzero(choice >= 0)
        field = self.field[:, :, active, choice[active]]
        heard = np.abs(field.sum(axis=2)) ** 2 if self.coherent else (np.abs(field) ** 2).sum(axis=2)
        return 1e8 * np.log2(1 + self.signal_w / (heard + self.noise_w))

    def total(self, choice):
        choice = np.asarray(choice)
        return self.rates(choice)[choice >= 0, choice[choice >= 0]].sum()

    def options(self):
        return [np.flatnonzero(row >= 0) if (row >= 0).any() else [-1] for row in self.stations]


@pytest.mark.parametrize("coherent", [False, True])
def test_within_two_percent_of_exhaustive_search(coherent):
    shares, greedy = [], []
    for seed in range(30):
        links = ToyLinks(seed, coherent=coherent)
        best = max(map(links.total, product(*links.options())))
        shares.append(links.total(make_policy("wcs").associate(links)) / best)
        greedy.append(links.total(make_policy("max-snr").associate(links)) / best)
    assert np.mean(shares) > 0.98 > np.mean(greedy)
    assert coherent or min(shares) > 0.98


@pytest.mark.parametrize("coherent", [False, True])
def test_no_single_move_raises_the_true_sum_rate(coherent):
    links = ToyLinks(3, vehicles=12, width=4, stations=6, coherent=coherent)
    choice = make_policy("wcs").associate(links)
    for vehicle, options in enumerate(links.options()):
        assert choice[vehicle] in options
        for option in options:
            moved = np.where(np.arange(12) == vehicle, option, choice)
            assert links.total(moved) <= links.total(choice) * (1 + 1e-6)


def test_incremental_totals_match_the_channel():
    links = ToyLinks(0, vehicles=9)
    choice = make_policy("max-snr").associate(links)
    served = np.flatnonzero(choice >= 0)
    network = _Network(links)
    now = _Association(network, network.link[served, choice[served]])

    def total(new):
        changed = choice.copy()
        changed[served[network.owner[new]]] = network.candidate[new]
        return links.total(changed) * np.log(2) / 1e8

    np.testing.assert_allclose(now.after_moves(slice(None)), list(map(total, range(len(network.owner)))))
    swaps, station = now.swaps(), links.stations[links.stations >= 0]
    assert len(swaps) > 3
    assert (station[swaps] == station[now.used[network.owner[swaps]]][:, ::-1]).all()
    np.testing.assert_allclose(now.after_swaps(swaps), list(map(total, swaps)))


def test_max_snr_takes_the_strongest_link():
    links = ToyLinks(0)
    expected = links.signal_w.argmax(axis=1)
    expected[1] = -1
    assert (make_policy("max-snr").associate(links) == expected).all()


@pytest.mark.parametrize("kind", ["wcs", "max-snr"])
@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (2, 0), (2, 3)])
def test_nobody_to_serve(kind, shape):
    links = ToyLinks(0)
    links.stations, links.signal_w = np.full(shape, -1), np.zeros(shape)
    assert make_policy(kind).associate(links).tolist() == [-1] * shape[0]
