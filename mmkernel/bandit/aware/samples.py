"""The samples that stations keep: each reward, with all that is to explain it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmkernel.arrays import Floats, Ints
from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.radio import COLUMNS
from mmkernel.bandit.slots import SlotMap, column, owned_keys, split_keys
from mmkernel.gp import Placement
from mmkernel.ragged import distinct, earlier, spans

_MOST_SAMPLES = 1 << 20  # of all stations together, which is about 300 MB


class UsedLinks(NamedTuple):
    """``n`` links that were used."""

    seen: Tensor
    """``n × 6 × (1 + K)`` float32 observations: each link's own vehicle, then its interferers."""
    changed: Floats
    """1 after a handover."""
    unknown: Floats
    """1 where nothing is known of the other vehicles."""
    censored: Floats
    """0 for a reward that was earned. Otherwise the reward is an upper bound, and this is its weight."""

    @classmethod
    def in_crowds(cls, seen: Tensor, changed: Floats) -> "UsedLinks":
        return cls(seen, changed, np.zeros(len(seen)), np.zeros(len(seen)))

    @classmethod
    def alone(cls, own: Tensor, interferers: int) -> "UsedLinks":
        """From ``6 × n`` observations. The interferers' places repeat those, with nobody in them."""
        count = own.shape[1]
        seen = own.T[..., None].float().expand(-1, -1, 1 + interferers)
        return cls(seen, np.zeros(count), np.ones(count), np.zeros(count))

    @classmethod
    def joined(cls, parts: list["UsedLinks"]) -> "UsedLinks":
        seen, *others = zip(*parts, strict=True)
        return cls(torch.cat(seen), *map(np.concatenate, others))

    def take(self, rows: Ints, placement: Placement) -> "UsedLinks":
        return UsedLinks(
            self.seen[placement.send(rows)], self.changed[rows], self.unknown[rows], self.censored[rows]
        )


class Samples(SlotMap):
    """Each station's newest ``window`` samples, under its slot in ``fields`` and their number."""

    seen: Tensor
    changed: Floats = column(0.0, np.float32)
    unknown: Floats = column(0.0, np.float32)
    censored: Floats = column(0.0, np.float32)
    reward: Floats = column(0.0)

    def __init__(self, fields: Fields, window: int, interferers: int, placement: Placement) -> None:
        self._fields = fields
        self._window = window
        self._send = placement.send
        blank = placement.like.new_zeros(COLUMNS, 1 + interferers, dtype=torch.float32)
        super().__init__(seen=column(blank))

    def stations(self, slots: Ints) -> Ints:
        """The slot of the station that each sample belongs to."""
        return split_keys(self.keys.take(slots))[0]

    def links(self, slots: Ints) -> UsedLinks:
        seen = self.seen.index_select(0, self._send(slots))
        return UsedLinks(seen, self.changed.take(slots), self.unknown.take(slots), self.censored.take(slots))

    def store(self, stations: Ints, links: UsedLinks, rewards: Floats) -> None:
        """Give ``n`` samples to the stations in these slots."""
        fields = self._fields
        slots = self.add(owned_keys(stations, fields.stored.take(stations) + earlier(stations)))
        self.seen[self._send(slots)] = links.seen
        self.changed[slots] = links.changed
        self.unknown[slots] = links.unknown
        self.censored[slots] = links.censored
        self.reward[slots] = rewards
        for count in (fields.stored, fields.held, fields.fresh):
            np.add.at(count, stations, 1)
        self.keep(distinct(stations)[0], min(self._window, _MOST_SAMPLES // len(fields)))

    def keep(self, stations: Ints, count: int) -> None:
        """Drop all but the newest ``count`` samples of the stations in these distinct slots."""
        held = self._fields.held.take(stations)
        excess = np.maximum(held - count, 0)
        if excess.any():
            numbers = spans(self._fields.stored.take(stations) - held, excess)
            self.forget(owned_keys(stations.repeat(excess), numbers))
            self._fields.held[stations] -= excess
