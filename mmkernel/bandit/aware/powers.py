"""What stations keep of measured powers: the latest of each link, and the mean in each cell of their maps."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from mmkernel.bandit.aware.crowd import Beacons
from mmkernel.bandit.aware.field import Fields, cells_of
from mmkernel.bandit.aware.meter import AGE, CHANGE, EVIDENCE, MOVED, POWER
from mmkernel.bandit.aware.radio import COLUMNS
from mmkernel.bandit.slots import SlotMap, Timed, column, owned_keys, split_keys
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints, Points, distinct, last_of_each, pair_keys
from mmkernel.gp import Placement

_MEMORY = 32.0  # measurements in a cell, after which the older ones fade, so that a change is followed


class LatestPowers(Timed):
    """The latest measurement of each link that has had one."""

    vehicle: Ints = column(-1)
    station: Ints = column(-1)
    power_db: Floats = column(0.0)
    offset: Points = column(0j)
    """From the station to where the vehicle then was."""
    age: Ints = column(0)
    """1 + the periods since."""
    mapped: Tensor
    """The gain that the map then gave."""
    is_mapped: Bools = column(False)
    """Whether that has been filled in."""

    def __init__(self, placement: Placement) -> None:
        self._send = placement.send
        super().__init__(mapped=column(placement.like.new_zeros(())))

    def note(self, links: Beacons, now: float) -> None:
        """Begin a period for these links, some of which come with a measurement."""
        keys = pair_keys(links.vehicle, links.station)
        known = self.find(keys)
        self.age[known[known >= 0]] += 1
        (fresh,) = np.nonzero(np.isfinite(links.power_db))
        slots = self.open(keys[fresh])
        self.vehicle[slots] = links.vehicle[fresh]
        self.station[slots] = links.station[fresh]
        self.power_db[slots] = links.power_db[fresh]
        self.offset[slots] = links.take(fresh).offset
        self.age[slots] = 1
        self.is_mapped[slots] = False
        self.time[slots] = now

    def evidence(self, links: Beacons, mapped: Tensor) -> Tensor:
        """The ``4 × L`` evidence on links that have been noted, and whose gains on the map are these."""
        slots = self.find(pair_keys(links.vehicle, links.station))
        is_fresh = np.isfinite(links.power_db) & (slots >= 0)
        (new,) = np.nonzero(is_fresh & ~self.is_mapped.take(slots))
        new = new[last_of_each(slots[new])]  # a vehicle may list a station several times
        self.mapped[self._send(slots[new])] = mapped[self._send(new)]
        self.is_mapped[slots[new]] = True

        is_stale = (slots >= 0) & ~is_fresh
        table = np.empty((EVIDENCE, len(slots)))
        table[POWER] = np.where(is_fresh, links.power_db, self.power_db.take(slots))
        table[AGE] = self.age.take(slots)
        table[MOVED] = is_stale * np.abs(links.offset - self.offset.take(slots))
        table[CHANGE] = is_stale
        evidence = self._send(table)
        evidence[CHANGE] *= mapped - self.mapped[self._send(slots)]
        return evidence


class PowerCells(SlotMap):
    """The measurements in each cell of each station's grid, under the station's slot and the cell."""

    count: Floats = column(0.0)
    means: Floats = column(np.zeros(COLUMNS + 1))
    """Of the observations, then of the power in dB."""

    def stations(self, slots: Ints) -> Ints:
        """The slot of the station that each cell belongs to."""
        return split_keys(self.keys.take(slots))[0]

    def note(self, stations: Ints, seen: Floats, powers_db: Floats) -> None:
        """Give the stations in ``n`` slots these powers, measured at ``6 × n`` observations."""
        slots, which = distinct(self.open(owned_keys(stations, cells_of(seen))))
        added = np.bincount(which)
        sums = np.column_stack([np.bincount(which, values) for values in (*seen, powers_db)])
        count = self.count.take(slots)
        self.means[slots] = (count[:, None] * self.means[slots] + sums) / (count + added)[:, None]
        self.count[slots] = np.minimum(count + added, _MEMORY)


class _Unread(NamedTuple):
    """``n`` measurements that have not yet found their cells."""

    stations: Ints
    seen: Tensor
    powers_db: Floats


class Powers(Stateful):
    """Both, for all stations."""

    _saved = saved("latest", "cells")

    def __init__(self, fields: Fields, placement: Placement) -> None:
        self._fields = fields
        self.latest = LatestPowers(placement)
        self.cells = PowerCells()
        self._send = placement.send
        self._unread: list[_Unread] = []

    @property
    def unread(self) -> list[Tensor]:
        """Observations that wait on the device, until something else is copied from there."""
        return [one.seen for one in self._unread]

    def note(self, links: Beacons, seen: Tensor, now: float, retention: float) -> None:
        """Begin a period for links with these ``6 × L`` observations. Some come with a measurement."""
        self.latest.expire(now, retention)
        self.latest.note(links, now)
        (fresh,) = np.nonzero(np.isfinite(links.power_db))
        if len(fresh):
            stations = self._fields.open(links.station[fresh])
            self._unread.append(_Unread(stations, seen[:, self._send(fresh)], links.power_db[fresh]))
            np.add.at(self._fields.measured, stations, 1)

    def fill_cells(self, observations: list[Floats]) -> None:
        """Put measurements in their cells, now that their :attr:`unread` observations are on the host."""
        for measured, seen in zip(self._unread, observations, strict=True):
            self.cells.note(measured.stations, seen, measured.powers_db)
        self._unread = []

    def forget_vehicles(self, vehicles: Ints) -> None:
        if len(self.latest) and len(vehicles):
            self.latest.drop(self.latest.having(self.latest.vehicle, vehicles))

    def forget_stations(self, stations: Ints) -> None:
        slots = self._fields.find(stations)
        self.cells.drop(self.cells.owned_by(slots[slots >= 0])[0])
        self.latest.drop(self.latest.having(self.latest.station, stations))
