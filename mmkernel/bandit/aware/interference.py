"""One period as the stations see it: each link that asks for a quote, among its station's interferers."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mmkernel.arrays import Bools, Floats, Ints, Points
from mmkernel.bandit.aware.radio import AIM, Radio, power, served_here


class Beacons(NamedTuple):
    """``L`` links, as their vehicles announced them."""

    vehicle: Ints
    station: Ints
    bearing: Floats
    distance: Floats
    changed: Floats
    """1 if using it would be a handover."""
    time: Floats

    @property
    def offset(self) -> Points:
        """From the station to the vehicle."""
        return self.distance * np.exp(1j * self.bearing)

    def take(self, rows: Ints | Bools) -> "Beacons":
        return Beacons._make(values[rows] for values in self)

    def joined(self, others: "Beacons") -> "Beacons":
        return Beacons._make(np.concatenate(pair) for pair in zip(self, others, strict=True))


class Forecast(NamedTuple):
    """The radio model's terms for some links, before any loss to a handover."""

    rate: Tensor
    slope: Tensor
    """The derivative of the rate by the logarithm of the signal."""
    shares: Tensor
    """``n × K``: each interferer's part of interference and noise."""


class Interference:
    """``L`` links at ``S`` stations, each of which keeps its ``1 + K`` loudest vehicles.

    All but the aims holds for the whole period, so it is computed once, and each round of quotes is cheap.

    Args:
        own: ``6 × L`` observations of the links, with their gain as ``signal``.
        loud: ``6 × S × (1 + K)`` observations, with their ``gain``.
        others: ``L × K``: the places in ``loud``, flattened, of each link's interferers.
    """

    def __init__(
        self, radio: Radio, own: Tensor, signal: Tensor, loud: Tensor, gain: Tensor, others: Tensor
    ) -> None:
        self._radio, self.own, self._signal, self.loud, self.others = radio, own, signal, loud, others
        rows = 1024 if own.is_cpu else len(others)  # at a time, which stay in the cache
        parts = [
            power(self.pick(gain, part) + radio.overlap(links[..., None], self.pick(loud, part)))
            for links, part in zip(own.split(rows, 1), others.split(rows), strict=True)
        ]
        self._coupled = torch.cat(parts)

    @staticmethod
    def pick(values: Tensor, others: Tensor) -> Tensor:
        """``… × n × K`` of ``… × S × (1 + K)`` values."""
        picked = values.flatten(-2).index_select(-1, others.view(-1))
        return picked.view(*values.shape[:-2], *others.shape)

    def aim(self, aims: Tensor) -> None:
        """Take in the ``S × (1 + K)`` aims of the loud vehicles."""
        self.loud[AIM] = aims
        self.aimed = self.pick(self._radio.aimed(aims), self.others)
        """``L × K``: exp(aim) of each link's interferers."""
        self._time_share = self._radio.time_share(self.pick(served_here(aims), self.others))

    def forecast(self, links: Tensor | slice = slice(None)) -> Forecast:
        """As :meth:`Radio.forward` gives it, under the present aims."""
        powers = self._coupled[links] * self.aimed[links]
        total = 1 + powers.sum(1)
        ratio, share = self._signal[links] - total.log(), self._time_share[links]
        return Forecast(share * softplus(ratio), share * ratio.sigmoid(), powers.div_(total[:, None]))

    def seen(self, links: Tensor) -> Tensor:
        """``n × 6 × (1 + K)``: these links' own vehicles, then their interferers."""
        others = self.pick(self.loud, self.others[links])
        return torch.cat([self.own[:, links, None], others], 2).transpose(0, 1)
