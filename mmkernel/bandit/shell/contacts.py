"""Vehicles, and their contacts with stations as those come in range, are used and are left behind."""

import math

import numpy as np

from mmkernel.bandit.moments import RewardStatistics
from mmkernel.bandit.network import SWEEPS, Contacts
from mmkernel.bandit.shell.period import Earned, FleetPeriod
from mmkernel.bandit.slots import column
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import DISTANCE, STATION

_PATIENCE = 50.0  # periods out of use before a retry. A vehicle in a city has passed the station by then.
_PATIENCE_GROWTH = 0.25  # more for each period before the last use, so that retries thin out geometrically
_KEPT_IDLE = 0.9  # of the wait, after a retry that paid, so that it is made again within a few periods
_LONG_AGO = 1000  # periods, for what has never happened


class Vehicles(RewardStatistics):
    """The vehicles that are present, under their ids."""

    seen: Floats = column(-math.inf)
    """When it was last heard from."""
    chose: Floats = column(-math.inf)
    """When it last had candidates to choose among."""
    unanswered: Ints = column(0)
    """How many times it has asked the stations since any last replied."""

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
    offered_m: Floats = column(math.nan)
    """Its distance when it was last a candidate."""
    used: Bools = column(False)
    age: Ints = column(0)
    """In how many periods the station has been a candidate."""
    idle: Ints = column(0)
    """How many of those came after it was last chosen or used."""
    rested: Ints = column(0)
    """How long it had been idle when it was chosen, until the reward of that comes."""
    index: Floats = column(math.nan)
    """What it scored when it was last a candidate."""
    unmeasured: Ints = column(_LONG_AGO)
    """In how many periods it has been a candidate since it was last measured."""

    def meet(self, vehicles: Ints, contexts: Floats, mask: Bools, now: float, *, keep: bool) -> FleetPeriod:
        """Begin a period, in which ``V`` vehicles have the ``V × C × 5`` contexts on the mask in range.

        Contacts that leave range unused are dropped, unless they are to ``keep`` waiting for a reply.
        """
        owners = self.vehicles.see(vehicles, now)
        self.vehicles.chose[owners] = now
        stations = contexts[..., STATION][mask].astype(np.int64)
        contacts = self.between(owners.repeat(mask.sum(axis=1)), stations)
        arrived = ~self.in_range.take(contacts)

        theirs, _ = self.owned_by(owners)
        before = theirs[self.in_range.take(theirs)]
        self.in_range[before] = False
        self.in_range[contacts] = True
        self._leave(before[~self.in_range.take(before)], keep=keep)

        self.offered_m[contacts] = contexts[..., DISTANCE][mask]
        self.age[contacts] += 1
        self.idle[contacts] += 1
        return FleetPeriod(now, vehicles, owners, contexts, mask, contacts, arrived)

    def _leave(self, contacts: Ints, *, keep: bool) -> None:
        if not len(contacts):
            return
        self.release(contacts)
        unused = contacts[~self.used.take(contacts)]
        if keep:
            self.age[unused] = 0
            self.idle[unused] = 0
        else:
            self.drop(unused)

    def note_choices(self, vehicles: Ints, stations: Ints) -> None:
        """A retry is over once it is chosen, however late its reward is."""
        contacts = self.lookup(vehicles, stations)
        contacts = contacts[contacts >= 0]
        self.rested[contacts] = np.maximum(self.rested.take(contacts), self.idle.take(contacts))
        self.idle[contacts] = 0

    def are_current(self, earned: Earned, *, timed: bool) -> Bools:
        """Which rewards are of their vehicle's latest period.

        Unless the user has ``timed`` them, only the context can tell.
        """
        current = earned.time >= self.vehicles.chose.take(self.vehicles.find(earned.vehicles))
        if timed:
            return current
        contacts = self.lookup(earned.vehicles, earned.contexts[:, STATION].astype(np.int64))
        return current & (self.offered_m.take(contacts) == earned.contexts[:, DISTANCE])

    def note_rewards(self, earned: Earned, now: float) -> Ints:
        """Note that vehicles had these rewards, and return their contacts."""
        owners = self.vehicles.see(earned.vehicles, now)
        contacts = self.between(owners, earned.contexts[:, STATION].astype(np.int64))
        self.in_range[contacts] = True
        self.used[contacts] = True
        paid = earned.rewards > self.vehicles.mean.take(owners)
        waited = np.maximum(self.rested.take(contacts), self.idle.take(contacts))
        self.idle[contacts] = waited * (_KEPT_IDLE * paid)
        self.rested[contacts] = 0
        self.vehicles.note(owners, earned.rewards)
        return contacts

    def retry_bonus(self, contacts: Ints) -> Floats:
        """max(idle / patience − 1, 0)², in standard deviations of the rewards.

        A station that has long been passed over may have changed, so in the end it is tried again. Patience
        grows with the time for which it has been known, so retries grow only with the logarithm of time.
        """
        idle = self.idle.take(contacts)
        patience = _PATIENCE + _PATIENCE_GROWTH * (self.age.take(contacts) - idle)
        return np.square(np.maximum(idle / patience - 1, 0.0))

    def sweep(self, now: float, retention: float) -> Ints:
        """Drop the contacts that came to nothing. Returns the ids of vehicles that have fallen silent."""
        slots = self.slots
        waited = now - self.asked.take(slots)  # minus infinity if no reply is awaited
        idle = ~(self.in_range.take(slots) | self.used.take(slots))
        self.drop(slots[idle & ((waited < 0) | (waited > retention / SWEEPS))])
        present = self.vehicles.slots
        return self.vehicles.keys[present[self.vehicles.seen.take(present) < now - retention]]

    def check_memory(self) -> None:
        """Warn if the posteriors are about to need too much. Bounded ones never do."""

    def release(self, contacts: Ints) -> None:
        """Free the posteriors of contacts that are out of range."""
        self.in_range[contacts] = False
        self.offered_m[contacts] = math.nan
        self.index[contacts] = math.nan
        self.unmeasured[contacts] = _LONG_AGO
