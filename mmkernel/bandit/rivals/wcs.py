"""Worst connection swapping (Alizadeh and Vu, arXiv 1806.00985), with single moves as well as swaps."""

from dataclasses import dataclass

import numpy as np

from mmkernel.bandit.options import check_range
from mmkernel.bandit.policy import Bools, ChannelPolicy, Floats, Ints, Links
from mmkernel.bandit.rivals.simple import MaxSNR

_MIN_GAIN = 1e-7  # of the sum rate; smaller gains are not worth a step


@dataclass(frozen=True)
class WCSSettings:
    switches: int = 6
    """How many of the worst connections are forced to move, in turn, to leave a local optimum."""

    def __post_init__(self) -> None:
        check_range(self, "switches", low=0)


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
        network = _Network(links, served)
        choice[served] = network.search(choice[served], self.settings.switches)
        if not _proportional(network.rates(choice[served]), _own_rates(links, choice)[served]):
            return _climb_exactly(links, choice)
        return choice


class _Network:
    """The served vehicles' sum rate where interference powers add, so that a change is a cheap update.

    Powers are in units of the noise, rates in nats. A link is ``vehicle × C + candidate``.
    """

    def __init__(self, links: Links, served: Ints) -> None:
        self.stations = links.stations[served]
        count, self.width = self.stations.shape
        coupling = links.coupling_w()
        if count < len(coupling):
            coupling = coupling[served][:, :, served]
        self.coupling = np.divide(coupling.reshape(self.stations.size, -1), links.noise_w, dtype=np.float64)
        self.signal = links.signal_w[served].ravel().astype(np.float64) / links.noise_w
        self.first = np.arange(count) * self.width
        self.options = np.flatnonzero(self.stations.ravel() >= 0)
        self.owner = self.options // self.width
        self.caused = self.coupling[:, self.options]  # every link × the real ones

    def rates(self, choice: Ints) -> Floats:
        used = self.first + choice
        return np.log1p(self.signal[used] / (1 + self.coupling[used[:, None], used].sum(axis=1)))

    def search(self, choice: Ints, switches: int) -> Ints:
        best = self._climb(choice)
        movable = np.flatnonzero((self.stations >= 0).sum(axis=1) > 1)
        for vehicle in movable[self.rates(best)[movable].argsort(kind="stable")][:switches]:
            mine = (self.owner == vehicle) & (self.options != self.first[vehicle] + best[vehicle])
            trial = best.copy()
            trial[vehicle] = self.options[mine][self._after_moves(best)[mine].argmax()] % self.width
            trial = self._climb(trial, held=vehicle)
            if self.rates(trial).sum() > self.rates(best).sum() * (1 + _MIN_GAIN):
                best = self._climb(trial)
        return best

    def _climb(self, choice: Ints, held: int = -1) -> Ints:
        """Take the best move, or failing that the best swap, until neither helps. ``held`` stays put."""
        choice, free = choice.copy(), self.owner != held
        while True:
            needed = self.rates(choice).sum() * (1 + _MIN_GAIN)
            totals = np.where(free, self._after_moves(choice), 0.0)
            if totals.max() > needed:
                vehicle, candidate = divmod(self.options[totals.argmax()], self.width)
                choice[vehicle] = candidate
                continue
            pairs, targets = _swaps(self.stations, choice)
            totals = np.where((pairs != held).all(axis=1), self._after_swaps(choice, pairs, targets), 0.0)
            if not totals.max(initial=0.0) > needed:
                return choice
            choice[pairs[totals.argmax()]] = targets[totals.argmax()]

    def _after_moves(self, choice: Ints) -> Floats:
        """The sum rate after each of :attr:`options` alone is taken."""
        used = self.first + choice
        heard = self.coupling[:, used]
        floor = 1 + heard.sum(axis=1)
        without = floor[used, None] - heard[used]
        others = np.log1p(self.signal[used, None] / (without[:, self.owner] + self.caused[used]))
        others[self.owner, np.arange(len(self.owner))] = np.log1p(self.signal / floor)[self.options]
        return others.sum(axis=0)

    def _after_swaps(self, choice: Ints, pairs: Ints, targets: Ints) -> Floats:
        """The sum rate after each of ``P × 2`` pairs of vehicles takes its ``P × 2`` candidates."""
        used = self.first + choice
        old, new = used[pairs], self.first[pairs] + targets
        after = np.tile(used, (len(pairs), 1))
        np.put_along_axis(after, pairs, new, axis=1)
        floor = (1 + self.coupling[:, used].sum(axis=1))[after]
        for side in (0, 1):
            floor += self.coupling[after, new[:, [side]]] - self.coupling[after, old[:, [side]]]
        return np.log1p(self.signal[after] / floor).sum(axis=1)


def _swaps(stations: Ints, choice: Ints) -> tuple[Ints, Ints]:
    """``P × 2`` vehicles that can trade stations, and the ``P × 2`` candidates they would then take."""
    serving = np.where(choice >= 0, stations[np.arange(len(choice)), choice], -2)
    offers: Bools = stations[:, None, :] == serving[None, :, None]  # [i, k, c]: i's candidate c serves k
    can = offers.any(axis=2)
    pairs = np.argwhere(np.triu(can & can.T & (serving[:, None] != serving)))
    return pairs, offers[pairs, pairs[:, ::-1]].argmax(axis=2)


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
