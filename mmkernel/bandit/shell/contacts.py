"""Vehicles, and their contacts with stations as those come in range, are used and are left behind."""

import math

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.moments import RewardStatistics
from mmkernel.bandit.network import (
    SWEEPS,
    Contacts,
)
from mmkernel.bandit.slots import column

_KEPT_IDLE = 0.9


_RETRY, _RETRY_GROWTH = 50.0, 0.25  # periods out of use, and more for each that came before the last use


class Vehicles(RewardStatistics):
    """The vehicles that are present, under their ids."""

    seen: Floats = column(-math.inf)

    def see(self, vehicles: Ints, now: float) -> Ints:
        """The slots of vehicles that have just been heard from."""
        slots = self.open(vehicles)
        self.seen[slots] = now
        return slots


class LearningContacts(Contacts):
    """Contacts with what all variants keep for each."""

    vehicles: Vehicles

    in_range: Bools = column(False)
    """Whether the station was a candidate, or was used, when the vehicle was last seen."""
    used: Bools = column(False)
    age: Ints = column(0)
    """In how many periods the station has been a candidate."""
    idle: Ints = column(0)
    """How many of those came after its last reward."""

    def come_in_range(self, owners: Ints, stations: Floats, mask: Bools, *, keep: bool) -> tuple[Ints, Bools]:
        """The contacts for the ``V × C`` stations on the mask, and which of them have just come in range.

        Those that leave range unused are dropped, unless they are to ``keep`` waiting for a reply.
        """
        contacts = self.between(owners.repeat(mask.sum(axis=1)), stations[mask].astype(np.int64))
        arrived, theirs = ~self.in_range.take(contacts), self.owned_by(owners)[0]
        before = theirs[self.in_range.take(theirs)]
        self.in_range[before], self.in_range[contacts] = False, True
        self.age[contacts] += 1
        self.idle[contacts] += 1
        if len(left := before[~self.in_range.take(before)]):
            self.release(left)
            unused = left[~self.used.take(left)]
            if keep:
                self.age[unused] = self.idle[unused] = 0
            else:
                self.drop(unused)
        return contacts, arrived

    def earned(self, vehicles: Ints, stations: Floats, rewards: Floats, now: float) -> Ints:
        """Note that ``n`` vehicles had these rewards of ``n`` stations, and return their contacts."""
        owners = self.vehicles.see(vehicles, now)
        contacts = self.between(owners, stations.astype(np.int64))
        self.in_range[contacts] = self.used[contacts] = True
        paid = rewards > self.vehicles.mean.take(owners)  # a retry that pays is soon made again
        self.idle[contacts] = self.idle.take(contacts) * (_KEPT_IDLE * paid)
        self.vehicles.note(owners, rewards)
        return contacts

    def retry_bonus(self, contacts: Ints) -> Floats:
        """max(idle / patience − 1, 0)², in standard deviations of the rewards.

        A station that has long been passed over may have changed, so in the end it is tried again. Patience
        grows with the time for which it has been known, so retries grow only with the logarithm of time.
        """
        age, idle = self.age.take(contacts), self.idle.take(contacts)
        patience = _RETRY + _RETRY_GROWTH * (age - idle)
        return np.square(np.maximum(idle / patience - 1, 0.0))

    def sweep(self, now: float, retention: float) -> Ints:
        """Drop the contacts that came to nothing. Returns the ids of vehicles that have fallen silent."""
        slots, vehicles = self.slots, self.vehicles
        awaited = now - self.asked.take(slots)  # minus infinity if no reply is awaited
        idle = ~(self.in_range.take(slots) | self.used.take(slots))
        self.drop(slots[idle & ((awaited < 0) | (awaited > retention / SWEEPS))])
        return vehicles.keys[vehicles.slots[vehicles.seen.take(vehicles.slots) < now - retention]]

    def check_memory(self) -> None:
        """Warn if the posteriors are about to need too much. Bounded ones never do."""

    def release(self, contacts: Ints) -> None:
        """Free the posteriors of contacts that are out of range."""
        self.in_range[contacts] = False
