"""How much of a link's latest residuals to expect again: many trackers run, and the best is used."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.slots import Timed, column
from mmkernel.bandit.stateful import saved
from mmkernel.basics import Floats, Ints, last_of_each, pair_keys
from mmkernel.gp import Placement

# Each tracker has a gain and a time constant. The first expects nothing, and wins where nothing recurs.
_GAINS, _TIMES = np.array([(0.0, 1.0), *product((0.1, 0.2, 0.35, 0.55, 0.8), (1.0, 2.5, 6.0, 20.0))]).T
_ERROR_MEMORY = 5000  # rewards, which is enough to tell neighbouring trackers apart


class Tracking(Timed):
    """The links that have had a reward lately, with what each tracker expects of them."""

    vehicle: Ints = column(-1)
    expected: Tensor

    _saved = saved("_errors")

    def __init__(self, placement: Placement) -> None:
        self._send = placement.wide.send
        self._gains = self._send(_GAINS)
        self._times = self._send(_TIMES)
        self._errors = torch.zeros_like(self._gains)
        super().__init__(expected=column(torch.zeros_like(self._gains)))

    @property
    def best(self) -> tuple[float, float]:
        """The share of a residual that recurs, and the time in which it fades."""
        best = int(self._best())
        return float(_GAINS[best]), float(_TIMES[best])

    def expect(self, vehicles: Ints, stations: Ints, now: float) -> Tensor:
        """The residual to expect of each link."""
        slots = self.find(pair_keys(vehicles, stations))
        best = self._best()[None]
        return self._faded(self.expected[:, best], self._times[best], slots, now)[:, 0]

    def note(self, vehicles: Ints, stations: Ints, residuals: Tensor, times: Floats | float) -> None:
        """Take in how far rewards, earned at ``times``, lay above forecasts that left tracking out."""
        slots = self.open(pair_keys(vehicles, stations))
        expected = self._faded(self.expected, self._times, slots, times)
        misses = residuals[:, None] - expected
        self._errors = self._errors * np.exp(-len(slots) / _ERROR_MEMORY) + misses.square().sum(0)
        last = last_of_each(slots)  # a GPU would keep any one of a link's rewards
        self.expected[self._send(slots[last])] = (expected + self._gains * misses)[self._send(last)]
        self.time[slots] = times
        self.vehicle[slots] = vehicles
        self.expire(float(np.max(times)), 3 * _TIMES.max())

    def forget_vehicles(self, vehicles: Ints) -> None:
        """Drop all links of these vehicles."""
        self.drop(self.having(self.vehicle, vehicles))

    def forget_stations(self, stations: Ints) -> None:
        """Drop all links of these stations."""
        station = self.keys - pair_keys(self.vehicle, np.zeros_like(self.vehicle))
        self.drop(self.having(station, stations))

    def _best(self) -> Tensor:
        """The first tracker that is as good as the best, so that rounding breaks no tie."""
        return (self._errors <= self._errors.min() * (1 + 1e-6)).int().argmax()

    def _faded(self, expected: Tensor, times: Tensor, slots: Ints, now: Floats | float) -> Tensor:
        ages = self._send(np.minimum(np.abs(now - self.time.take(slots)), 10 * _TIMES.max()))
        return expected[self._send(slots)] * (ages[:, None] / -times).exp()
