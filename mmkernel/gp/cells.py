"""Stations' samples, each summed into a bounded number of cells.

Contexts fall on a grid whose cells are equally wide in the kernel's own scales. A cell keeps sums only,
and its centroid is an inducing context. When more cells are occupied than the budget allows, the grid
doubles along one column, in a fixed rotation. Coarser cells are unions of finer ones, so the result
depends on which samples arrived and not on their order.

An own column with a scale of 0 holds labels. Its key is the label's own bits, of which the last are all
zero, so labels share a cell only when there are more of them than cells.
"""

import math
from typing import NamedTuple

import numpy as np

from mmkernel.basics import Bools, Floats, Ints, multipliers, run_starts
from mmkernel.io import State

PLACE = slice(0, 4)
"""The first columns of a sample and of a summary: angle, distance, Doppler and count."""
REWARD, TIME = 4, 5
"""The other columns of a sample."""
MEAN, WEIGHT, SPREAD = 4, 5, 6
"""The other columns of a summary."""
# The widths hold for the five columns of a context. A user's own come last in a sample and in a summary.
SAMPLE_WIDTH = 6
SUMMARY_WIDTH = 7
KEY_WIDTH = 4
SUMS_WIDTH = 10

_TOTAL = slice(0, 1)  # of a cell's sums
_REWARDS = slice(-1, None)  # likewise
_ANGLE, _DISTANCE = 0, 1  # within PLACE
_FINEST = 2.0**-16  # of a kernel scale
_ORIGIN = 2.0**24 / 3 / _FINEST  # a third, so that no cell splits at zero
_OWN = slice(PLACE.stop, None)  # of a centroid
_DIGITS = 10  # of an own column's centroid, so that a cell of one value has just that value
_MOST_DECIMALS = 22  # Higher powers of ten are not exact.
_ROUNDING = 1e-12  # of a mean square. A smaller variance is an error of the sums, as of carriers in hertz.
_KEY_BITS = 60
_TURN = (3, 0, 2, 1)  # each column's place in the rotation; distance is first, being the smoothest
_CODE_BITS = 44  # which leaves room for half a million stations in one merge
_UNKNOWN = 1 << 20  # in place of a level
_FORGOTTEN = 1e-6  # the weight at which a cell is dropped
_BACKLOG = 256  # batches that may wait to be merged


def contexts_of(stations: Ints, table: Floats, own_from: int = SAMPLE_WIDTH) -> Floats:
    """The contexts of ``n`` samples at ``n`` station ids; or of other rows, whose own columns start later."""
    return np.column_stack([stations, table[:, PLACE], table[:, own_from:]])


class Occupied(NamedTuple):
    """The ``N`` occupied cells of ``g`` stations, station by station. Own columns widen both tables."""

    owners: Ints
    """``N``: each cell's station, from 0 to ``g − 1``."""
    keys: Ints
    """``N × 4``: its place on that station's grid."""
    sums: Floats
    """``N × 10``: its weight, then its weighted places, their squares and its rewards."""
    levels: Ints
    """``g``: how often each station's grid has doubled."""
    times: Floats
    """``g``: the time as of which the weights hold."""


class Grid:
    """The rules for at most ``budget`` cells a station. A sample's weight halves in ``half_life``.

    Args:
        scales: The kernel's, in angle, distance, Doppler, count and any own columns; 0 for labels.
    """

    def __init__(self, scales: Floats, budget: int, half_life: float = math.inf) -> None:
        self.scales = scales
        self.budget = budget
        self.half_life = half_life
        # A whole power of two of cells around the circle, so that none straddles the wrap.
        turn = 2.0 ** round(math.log2(math.tau / scales[_ANGLE])) if math.isfinite(scales[_ANGLE]) else 0.0
        (self._labels,) = (scales == 0).nonzero()
        self._units = np.where(scales == 0, 1.0, scales)
        self._per_unit = np.array([turn / math.tau, *(1 / self._units[_DISTANCE:])]) / _FINEST
        self._origin = np.where(np.arange(len(scales)) == _ANGLE, 0.0, _ORIGIN)

    def merge(
        self, cells: Occupied, owners: Ints, samples: Floats, time: float, weights: Floats | float = 1.0
    ) -> Occupied:
        """The cells as of ``time`` or their latest sample, after adding ``n`` samples of ``owners``."""
        times = np.maximum(cells.times, time)
        np.maximum.at(times, owners, samples[:, TIME])
        places = np.concatenate([samples[:, PLACE], samples[:, SAMPLE_WIDTH:]], axis=1)
        places[:, _ANGLE] %= math.tau
        added = np.concatenate([np.ones((len(places), 1)), places, places**2, samples[:, REWARD, None]], 1)
        sums = np.concatenate([cells.sums, added * np.reshape(weights, (-1, 1))])
        shifts = self.shifts(cells.levels)
        keys = np.concatenate([cells.keys, self._keys(places) >> shifts.take(owners, axis=0)])
        owners = np.concatenate([cells.owners, owners])
        if math.isfinite(self.half_life):
            since = np.concatenate([cells.times.take(cells.owners), samples[:, TIME]])
            known = np.isfinite(since)  # −∞ is before the clock began, and starts to age when it does
            sums[known] *= np.exp2((since[known] - times[owners[known]]) / self.half_life)[:, None]
            alive = sums[:, _TOTAL.start] > _FORGOTTEN
            owners, keys, sums = owners[alive], keys[alive], sums[alive]
        levels = cells.levels
        owners, keys, sums = _sum_equal(owners, keys, sums)
        if np.count_nonzero(crowded := np.bincount(owners, minlength=len(levels)) > self.budget):
            levels = self._fitting_levels(owners, keys, levels, crowded)
            keys >>= (self.shifts(levels) - shifts).take(owners, axis=0)
            owners, keys, sums = _sum_equal(owners, keys, sums)
        return Occupied(owners, keys, sums, levels, times)

    def _keys(self, places: Floats) -> Ints:
        """The cell of each of ``n`` places on the finest grid."""
        positions = places * self._per_unit + self._origin
        keys = np.minimum(np.maximum(positions, 0), 2.0**_KEY_BITS).astype(np.int64)
        for column in self._labels:
            keys[:, column] = places[:, column].view(np.uint64) >> (64 - _KEY_BITS)
        return keys

    def summary(self, sums: Floats) -> Floats:
        """``N × 7``: each cell's centroid, mean reward, weight and spread; then any own columns.

        The spread is the share of the prior variance by which the latent reward at the centroid may
        differ from its average over the cell. More samples do not shrink it.
        """
        means = sums / sums[:, _TOTAL]
        centroid, squares = np.split(means[:, _TOTAL.stop : _REWARDS.start], 2, axis=1)
        variance = np.maximum(squares - centroid**2, 0.0)
        own = centroid[:, _OWN]
        if own.size:
            variance[:, _OWN] *= variance[:, _OWN] > _ROUNDING * squares[:, _OWN]
            own = _rounded(own)
        deviation = np.sqrt(variance) / self._units
        deviation[:, _DISTANCE] **= 2  # the RBF is flat at zero; the other factors have a kink
        spread = -0.5 * np.expm1(deviation @ np.full((len(self.scales), 1), -1.0))
        return np.concatenate([centroid[:, PLACE], means[:, _REWARDS], sums[:, _TOTAL], spread, own], axis=1)

    def shifts(self, levels: Ints) -> Ints:
        """For ``g`` stations at these levels, how often each column has doubled."""
        width = len(self.scales)
        turn = np.array([*_TURN, *range(len(_TURN), width)])
        return (levels[:, None] + (width - 1 - turn)) // width

    def _fitting_levels(self, owners: Ints, keys: Ints, levels: Ints, crowded: Bools) -> Ints:
        """Each station's first level, from its present one, that fits the budget: gallop, then bisect."""
        too_fine = levels - ~crowded
        fits = np.where(crowded, _UNKNOWN, levels)
        while (undecided := fits > too_fine + 1).any():
            galloped = too_fine + np.maximum(3 * (too_fine - levels), 1)
            trial = np.where(fits == _UNKNOWN, galloped, (too_fine + fits + 1) // 2)
            (rows,) = undecided.take(owners).nonzero()
            owners, keys = owners.take(rows), keys.take(rows, axis=0)
            further = self.shifts(trial) - self.shifts(levels)
            codes = _codes(owners, keys >> further.take(owners, axis=0))
            codes.sort()
            counts = np.bincount(codes[run_starts(codes)] >> _CODE_BITS, minlength=len(levels))
            over = counts > self.budget
            too_fine = np.where(over, trial, too_fine)
            fits = np.where(undecided & ~over, trial, fits)
        return fits


def _rounded(values: Floats) -> Floats:
    """To ``_DIGITS`` significant digits, or to whole numbers if those have more."""
    whole_digits = np.ceil(np.log10(np.abs(values) + 10.0**-_MOST_DECIMALS))
    factors = 10.0 ** np.clip(_DIGITS - whole_digits, 0, _MOST_DECIMALS)
    return np.rint(values * factors) / factors


def _sum_equal(owners: Ints, keys: Ints, sums: Floats) -> tuple[Ints, Ints, Floats]:
    codes = _codes(owners, keys)
    order = codes.argsort(kind="stable")
    starts = run_starts(codes.take(order))
    first = order[starts]
    totals = sums.take(first, axis=0)
    # Most cells have one row, and then this is several times faster than `reduceat`.
    (repeats,) = np.nonzero(~starts)
    cells = repeats - np.arange(1, len(repeats) + 1)
    places = cells[:, None] * sums.shape[1] + np.arange(sums.shape[1])
    np.add.at(totals.reshape(-1), places.ravel(), sums.take(order.take(repeats), axis=0).ravel())
    return owners.take(first), keys.take(first, axis=0), totals


def _codes(owners: Ints, keys: Ints) -> Ints:
    """Equal for one cell, and sorted by station. Two cells share a code once in 10¹³ pairs."""
    hashes = keys @ multipliers(keys.shape[1])
    return (owners << _CODE_BITS) | (hashes >> (64 - _CODE_BITS)) & ((1 << _CODE_BITS) - 1)


class Cells:
    """One station's cells, on a :class:`Grid` with these arguments."""

    _cells: Occupied
    _backlog: list[Floats]

    def __init__(self, scales: Floats, budget: int, half_life: float = math.inf) -> None:
        self._grid = Grid(scales, budget, half_life)
        nothing = {"keys": np.empty((0, KEY_WIDTH), np.int64), "sums": np.empty((0, SUMS_WIDTH))}
        self.load_state_dict({**nothing, "shifts": [0], "time": -math.inf, "backlog": []})

    def add(self, samples: Floats, weights: Floats | None = None) -> None:
        """Add ``n × 6`` rows of angle, distance, Doppler, count, reward and time, of ``n`` weights or 1."""
        self._backlog.append(
            np.column_stack([samples, np.ones(len(samples)) if weights is None else weights])
        )
        if len(self._backlog) >= _BACKLOG:
            self._merge(-math.inf)

    def summary(self, time: float = 0.0) -> Floats:
        """:meth:`Grid.summary`, with the weights at ``time``."""
        self._merge(time)
        return self._grid.summary(self._cells.sums)

    def _merge(self, time: float) -> None:
        rows = np.concatenate([np.empty((0, SAMPLE_WIDTH + 1)), *self._backlog])
        self._backlog = []
        owners = np.zeros(len(rows), np.int64)
        self._cells = self._grid.merge(self._cells, owners, rows[:, :-1], time, rows[:, -1])

    def state_dict(self) -> State:
        self._merge(-math.inf)
        _, keys, sums, levels, times = self._cells
        shifts = self._grid.shifts(levels)[0]
        return {"shifts": shifts, "time": times[0], "keys": keys, "sums": sums, "backlog": []}

    def load_state_dict(self, state: State) -> None:
        keys = np.array(state["keys"])
        sums = np.array(state["sums"])
        level = np.sum(state["shifts"])
        owners = np.zeros(len(keys), np.int64)
        self._cells = Occupied(owners, keys, sums, np.array([level]), np.array([float(state["time"])]))
        self._backlog = []
        for samples in state["backlog"]:
            self.add(samples)
