"""One period as the stations see it: each link to be quoted, among its station's loudest vehicles."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware.radio import AIM, BEARING, SERVED_HERE, angle_between
from mmkernel.bandit.network import NOT_MEASURED, Broadcast
from mmkernel.basics import Bools, Floats, Ints, Points, distinct
from mmkernel.gp import Placement


class Beacons(NamedTuple):
    """``L`` links, as their vehicles announced them."""

    vehicle: Ints
    station: Ints
    bearing: Floats
    distance: Floats
    changed: Floats
    """1 if using it would be a handover."""
    time: Floats
    """When it was announced, by the stations' clock."""
    power_db: Floats
    """What the vehicle had just measured, or NaN."""

    @classmethod
    def announced(cls, beacons: Broadcast, time: float) -> "Beacons":
        """The links in a broadcast of beacons, with or without measurements."""
        bearing, distance, changed, *measured = beacons.values.astype(float).T
        powers_db = measured[0] if measured else np.full(len(changed), NOT_MEASURED)
        return cls(
            vehicle=beacons.senders,
            station=beacons.ids,
            bearing=bearing % math.tau,
            distance=distance,
            changed=(changed > 0).astype(float),
            time=np.full(len(changed), time),
            power_db=np.where(np.abs(powers_db) < NOT_MEASURED, powers_db, np.nan),
        )

    @property
    def offset(self) -> Points:
        """From the station to the vehicle."""
        return self.distance * np.exp(1j * self.bearing)

    def take(self, rows: Ints | Bools) -> "Beacons":
        return Beacons._make(values[rows] for values in self)

    def joined(self, others: "Beacons") -> "Beacons":
        return Beacons._make(np.concatenate(pair) for pair in zip(self, others, strict=True))


class Uses(NamedTuple):
    """For each of ``H`` vehicles, the id of the station that it uses or intends, and its bearing there."""

    station: Tensor
    bearing: Tensor

    def changed(self, rows: Tensor, station: Tensor, bearing: Tensor) -> "Uses":
        """With these values in these rows."""
        return Uses(
            self.station.index_put((rows,), station),
            self.bearing.index_put((rows,), bearing.to(self.bearing.dtype)),
        )


@dataclass(frozen=True, eq=False)
class Crowd:
    """``L`` links at ``S`` stations, each of which keeps the ``1 + K`` loudest of ``H`` vehicles."""

    links: Beacons
    link_station: Ints
    """``L``: an index into ``stations``."""
    own: Tensor
    """``6 × L`` observations of the links."""
    ranks: Tensor
    """``L × K``: which of its station's loud vehicles interfere with each link."""
    stations: Ints
    """``S`` ids."""
    loud: Tensor
    """``6 × S × (1 + K)`` observations."""
    loud_vehicle: Tensor
    """``S × (1 + K)``: an index into ``vehicles``, or −1 for none."""
    vehicles: Ints
    """``H`` ids, in rising order."""
    evidence: Tensor | None = None
    """``4 × L``: the links' latest measurements, once any has been made."""

    def aims(self, uses: Uses, placement: Placement) -> Tensor:
        """``S × (1 + K)``: how far from each station its loud vehicles point their beams."""
        aims = angle_between(self.loud[BEARING], uses.bearing[self.loud_vehicle])
        served = uses.station[self.loud_vehicle] == placement.send(self.stations)[:, None]
        return torch.where(self.loud_vehicle < 0, self.loud[AIM], aims.masked_fill_(served, SERVED_HERE))

    def interferers(self, placement: Placement, rows: Ints | None = None) -> Tensor:
        """``n × K``: where the interferers of some links, or all, lie in flattened ``S × (1 + K)`` values."""
        station = self.link_station if rows is None else self.link_station[rows]
        ranks = self.ranks if rows is None else self.ranks[placement.send(rows)]
        return placement.send(station * self.loud.shape[2])[:, None] + ranks

    def seen(self, rows: Ints, uses: Uses, placement: Placement) -> Tensor:
        """``n × 6 × (1 + K)`` float32 observations: these links' own vehicles, then their interferers."""
        loud = torch.cat([self.loud[:AIM], self.aims(uses, placement)[None]])
        others = pick(loud, self.interferers(placement, rows))
        own = self.own[:, placement.send(rows), None]
        return torch.cat([own, others], 2).transpose(0, 1).float()

    def take(self, rows: Ints, placement: Placement) -> "Crowd":
        """Some of the links, with their stations alone."""
        kept, link_station = distinct(self.link_station[rows])
        links = placement.send(rows)
        stations = placement.send(kept)
        return replace(
            self,
            links=self.links.take(rows),
            link_station=link_station,
            own=self.own[:, links],
            ranks=self.ranks[links],
            stations=self.stations[kept],
            loud=self.loud[:, stations],
            loud_vehicle=self.loud_vehicle[stations],
            evidence=None if self.evidence is None else self.evidence[:, links],
        )


def pick(values: Tensor, interferers: Tensor) -> Tensor:
    """``… × n × K`` of ``… × S × (1 + K)`` values, given :meth:`Crowd.interferers`."""
    picked = values.flatten(-2).index_select(-1, interferers.view(-1))
    return picked.view(*values.shape[:-2], *interferers.shape)
