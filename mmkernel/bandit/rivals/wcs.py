"""Worst connection swapping (Alizadeh and Vu, arXiv 1806.00985), with single moves as well as swaps."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from mmkernel.bandit.options import PolicySettings
from mmkernel.bandit.policy import ChannelPolicy, Links
from mmkernel.bandit.rivals.simple import MaxSNR
from mmkernel.basics import Between, Floats, Ints

_MIN_GAIN = 1e-7  # of the sum rate; smaller gains are not worth a step


@dataclass(frozen=True)
class WCSSettings(PolicySettings):
    switches: Annotated[int, Between(0)] = 6
    """How many of the worst connections are forced to move, in turn, to leave a local optimum."""


class WCS(ChannelPolicy):
    """A central search for the highest sum rate, given every link's true channel in each period."""

    Settings = WCSSettings

    def __init__(self, settings: WCSSettings | None = None) -> None:
        self.settings = settings or WCSSettings()

    def associate(self, links: Links) -> Ints:
        choice = MaxSNR().associate(links)
        served = np.flatnonzero(choice >= 0)
        if len(served) < 2:
            return choice
        network = _Network(links)
        best = network.search(network.link[served, choice[served]], self.settings.switches)
        choice[served] = network.candidate[best.used]
        additive = getattr(links, "additive", True)  # the search then holds, and otherwise gives a start
        if not (additive and _proportional(best.rates(), _own_rates(links, choice)[served])):
            return _climb_exactly(links, choice)
        return choice


class _Network:
    """The ``L`` links of the ``V`` served vehicles, where interference powers add. The noise power is 1."""

    def __init__(self, links: Links) -> None:
        real = links.stations >= 0
        self.served = np.flatnonzero(real.any(axis=1))
        self.stations = links.stations[self.served]
        self.owner, self.candidate = real[self.served].nonzero()
        self.link = real.cumsum().reshape(real.shape) - 1
        """A link's number, by vehicle and candidate."""
        self.signal = links.signal_w[real].astype(np.float64) / links.noise_w
        coupling = links.coupling_w().transpose(2, 3, 0, 1)[real][:, real]
        self.heard = np.divide(coupling.T, links.noise_w, dtype=np.float64, order="C")
        """``L × L``: what the row's beam takes in from the column's sender."""

    def search(self, used: Ints, switches: int) -> "_Association":
        """Climb; then force the worst connections to move, one at a time, and climb again."""
        best = _Association(self, used).climb()
        movable = np.flatnonzero(np.bincount(self.owner) > 1)
        for vehicle in movable[best.rates()[movable].argsort(kind="stable")][:switches]:
            others = np.flatnonzero(self.owner == vehicle)
            others = others[others != best.used[vehicle]]
            trial = best.taking(others[[best.after_moves(others).argmax()]]).climb(held=vehicle)
            if trial.rates().sum() > best.rates().sum() * (1 + _MIN_GAIN):
                best = trial.climb()
        return best


class _Association:
    """A link for each vehicle, and the sum rates one step away. Rates are in nats."""

    def __init__(self, network: _Network, used: Ints) -> None:
        self.network, self.used = network, used
        self.signal = network.signal[used, None]
        self.heard = network.heard[used]  # V × L
        self.floor = 1 + network.heard @ np.bincount(used, minlength=len(network.owner))  # L
        self.without = self.floor[used, None] - self.heard[:, used]  # V × V: if the column fell silent

    def rates(self) -> Floats:
        return np.log1p(self.signal[:, 0] / self.floor[self.used])

    def taking(self, new: Ints) -> "_Association":
        used = self.used.copy()
        used[self.network.owner[new]] = new
        return _Association(self.network, used)

    def climb(self, held: int = -1) -> "_Association":
        """Take the best move, or failing that the best swap, until neither helps. ``held`` stays put."""
        now, free = self, self.network.owner != held
        while True:
            needed = now.rates().sum() * (1 + _MIN_GAIN)
            steps, totals = np.arange(len(free))[:, None], now.after_moves(slice(None)) * free
            if not totals.max() > needed:
                steps = now.swaps()
                totals = now.after_swaps(steps) * free[steps].all(axis=1)
            if not totals.max(initial=0.0) > needed:
                return now
            now = now.taking(steps[totals.argmax()])

    def after_moves(self, new: Ints | slice) -> Floats:
        """The sum rate if any one of the links ``new`` were taken."""
        movers = self.network.owner[new]
        ratios = self.signal / (self.without.take(movers, axis=1) + self.heard[:, new])
        ratios[movers, np.arange(len(movers))] = self.network.signal[new] / self.floor[new]
        return np.log1p(ratios, out=ratios).sum(axis=0)

    def swaps(self) -> Ints:
        """``P × 2``: the links that two vehicles would take by trading stations."""
        network = self.network
        pairs, targets = _swaps(network.stations, network.candidate[self.used])
        return network.link[network.served[pairs], targets]

    def after_swaps(self, new: Ints) -> Floats:
        """The sum rate if any one of ``P × 2`` pairs of links were taken."""
        network, movers = self.network, self.network.owner[new]
        old = self.used[movers]
        floors = self.without[:, movers[:, 0]] - self.heard[:, old[:, 1]]
        ratios = self.signal / (floors + self.heard[:, new[:, 0]] + self.heard[:, new[:, 1]])
        own = self.floor[new] - network.heard[new, old[:, ::-1]] + network.heard[new, new[:, ::-1]]
        ratios[movers, np.arange(len(new))[:, None]] = network.signal[new] / own
        return np.log1p(ratios, out=ratios).sum(axis=0)


def _swaps(stations: Ints, choice: Ints) -> tuple[Ints, Ints]:
    """``P × 2`` vehicles that can trade stations, and the ``P × 2`` candidates they would then take."""
    serving = np.where(choice >= 0, stations[np.arange(len(choice)), choice], -2)
    vehicle, candidate = (stations >= 0).nonzero()
    offer, holder = (stations[vehicle, candidate][:, None] == serving).nonzero()
    takes = np.full((len(choice), len(choice)), -1)  # [i, k]: i's candidate that serves k
    takes[vehicle[offer], holder] = candidate[offer]
    pairs = np.argwhere(np.triu((takes >= 0) & (takes.T >= 0) & (serving[:, None] != serving)))
    return pairs, takes[pairs, pairs[:, ::-1]]


def _own_rates(links: Links, choice: Ints) -> Floats:
    return np.where(choice >= 0, links.rates(choice)[np.arange(len(choice)), choice], 0.0)


def _proportional(model: Floats, true: Floats) -> bool:
    """Whether the additive model gives the true rates, up to the bandwidth."""
    return bool(np.allclose(model * true.sum(), true * model.sum(), rtol=1e-3, atol=1e-6 * true.sum()))


def _climb_exactly(links: Links, choice: Ints) -> Ints:
    """Moves and swaps, worst connection first, judged by ``links.rates`` alone. Slow, for any channel."""
    total, improved = _own_rates(links, choice).sum(), True
    while improved:
        improved = False
        for vehicle in _own_rates(links, choice).argsort(kind="stable"):
            for trial in _neighbours(links.stations, choice, vehicle):
                if (reached := _own_rates(links, trial).sum()) > total * (1 + _MIN_GAIN):
                    choice, total, improved = trial, reached, True
    return choice


def _neighbours(stations: Ints, choice: Ints, vehicle: int) -> Ints:
    """``n × V``: the associations that one move by ``vehicle``, or a swap with a later one, leads to."""
    moves = np.flatnonzero((stations[vehicle] >= 0) & (np.arange(stations.shape[1]) != choice[vehicle]))
    pairs, targets = _swaps(stations, choice)
    mine = pairs[:, 0] == vehicle
    trials = np.tile(choice, (len(moves) + mine.sum(), 1))
    trials[: len(moves), vehicle] = moves
    np.put_along_axis(trials[len(moves) :], pairs[mine], targets[mine], axis=1)
    return trials
