"""The samples that stations keep: each reward, with all that is to explain it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.meter import EVIDENCE
from mmkernel.bandit.aware.radio import COLUMNS
from mmkernel.bandit.slots import SlotMap, column, owned_keys, split_keys
from mmkernel.basics import Floats, Ints, distinct, earlier, spans
from mmkernel.gp import Placement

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
    evidence: Tensor | None = None
    """``n × 4``: their latest measurements, if there may be any."""

    @classmethod
    def in_crowds(cls, seen: Tensor, changed: Floats, evidence: Tensor | None = None) -> "UsedLinks":
        return cls(seen, changed, np.zeros(len(seen)), np.zeros(len(seen)), evidence)

    @classmethod
    def alone(cls, own: Tensor, interferers: int) -> "UsedLinks":
        """From ``6 × n`` observations. The interferers' places repeat those, with nobody in them."""
        count = own.shape[1]
        seen = own.T[..., None].float().expand(-1, -1, 1 + interferers)
        return cls(seen, np.zeros(count), np.ones(count), np.zeros(count))

    @classmethod
    def joined(cls, parts: list["UsedLinks"]) -> "UsedLinks":
        return cls(
            seen=torch.cat([part.seen for part in parts]),
            changed=np.concatenate([part.changed for part in parts]),
            unknown=np.concatenate([part.unknown for part in parts]),
            censored=np.concatenate([part.censored for part in parts]),
            evidence=torch.cat([part.evidence_or_blank for part in parts]),
        )

    @property
    def evidence_or_blank(self) -> Tensor:
        return self.seen.new_zeros(len(self.seen), EVIDENCE) if self.evidence is None else self.evidence

    def take(self, rows: Ints, placement: Placement) -> "UsedLinks":
        sent = placement.send(rows)
        evidence = None if self.evidence is None else self.evidence[sent]
        return UsedLinks(
            self.seen[sent], self.changed[rows], self.unknown[rows], self.censored[rows], evidence
        )


class Samples(SlotMap):
    """Each station's newest ``window`` samples, under its slot in ``fields`` and their number."""

    seen: Tensor
    evidence: Tensor
    changed: Floats = column(0.0, np.float32)
    unknown: Floats = column(0.0, np.float32)
    censored: Floats = column(0.0, np.float32)
    reward: Floats = column(0.0)

    def __init__(self, fields: Fields, window: int, interferers: int, placement: Placement) -> None:
        self._fields = fields
        self._window = window
        self._send = placement.send
        blank = placement.like.new_zeros(COLUMNS, 1 + interferers, dtype=torch.float32)
        super().__init__(seen=column(blank), evidence=column(blank.new_zeros(EVIDENCE)))

    def stations(self, slots: Ints) -> Ints:
        """The slot of the station that each sample belongs to."""
        return split_keys(self.keys.take(slots))[0]

    def links(self, slots: Ints, *, measured: bool = False) -> UsedLinks:
        """The links of these samples, with their evidence if anything has been ``measured``."""
        sent = self._send(slots)
        return UsedLinks(
            seen=self.seen.index_select(0, sent),
            changed=self.changed.take(slots),
            unknown=self.unknown.take(slots),
            censored=self.censored.take(slots),
            evidence=self.evidence.index_select(0, sent) if measured else None,
        )

    def store(self, stations: Ints, links: UsedLinks, rewards: Floats) -> None:
        """Give ``n`` samples to the stations in these slots."""
        fields = self._fields
        slots = self.add(owned_keys(stations, fields.stored.take(stations) + earlier(stations)))
        self.seen[self._send(slots)] = links.seen
        if links.evidence is not None:
            self.evidence[self._send(slots)] = links.evidence.float()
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
