"""The vehicles' end: each vehicle's dealings with each station, and the samples that wait for an answer."""

import math
import os
import secrets

import numpy as np

from mmkernel.bandit.network.batch import Batch, Tables
from mmkernel.bandit.network.clocks import OWN
from mmkernel.bandit.network.messages import AGE, Kind
from mmkernel.bandit.slots import ABSENT, Queues, SlotMap, column, owned_keys, split_keys
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.io import State

_COUNTER_BITS = 24
_FIRST_RANGE = 1 << 25  # sessions below it come from version 0.1, and say nothing of their process
_LAST_RANGE = 1 << 29  # so that a session is exact in a float64


class SessionNumbers(Stateful):
    """Hands out sessions from a range drawn afresh by each process, so a restart never repeats one."""

    _saved = saved("ranges", "inherited")

    def __init__(self) -> None:
        self.ranges: list[int] = []  # replaced as it grows, since a state shares it
        self.inherited = False
        """Whether this state was saved by version 0.1, whose sessions all kept its clock."""
        self._next, self._holder = 0, (0, 0)

    def take(self, count: int) -> Ints:
        """``count`` new sessions."""
        holder = os.getpid(), id(self)  # a fork or a copy draws its own range
        if holder != self._holder or (self._next + count) >> _COUNTER_BITS != self.ranges[-1]:
            self.ranges = [*self.ranges, _FIRST_RANGE + secrets.randbelow(_LAST_RANGE - _FIRST_RANGE)]
            self._next, self._holder = self.ranges[-1] << _COUNTER_BITS, holder
        self._next += count
        return np.arange(self._next - count, self._next)

    def sender(self, session: int, vehicle: int) -> str:
        """A name for the clock that a session's messages keep."""
        if (drawn := session >> _COUNTER_BITS) < _FIRST_RANGE:
            return OWN if self.inherited else f"vehicle {vehicle}"
        return OWN if drawn in self.ranges else f"process {drawn}"


class Contacts(SlotMap):
    """One row for each vehicle and station that have to do with each other. Algorithms add columns.

    Args:
        own_columns: How many columns of the user's own each sample has, after its usual six.
    """

    owner: Ints = column(ABSENT)
    """The vehicle's slot."""
    station: Ints = column(-1)
    session: Ints = column(0)
    sequence: Ints = column(0)
    """How many of its samples the station has acknowledged."""
    queued: Ints = column(0)
    """How many more wait in the outbox."""
    unsent: Ints = column(0)
    """How many of those were taken since the last upload."""
    restored: Ints = column(0)
    """How many samples it had taken when this process loaded it."""
    skipped: Ints = column(0)
    """How many numbers an earlier life of this process used up after it had saved."""
    asked: Floats = column(math.inf)
    """When a request that is still unanswered was sent."""
    revision: Ints = column(0)
    """Of the last reply that it took in."""
    centre: Floats = column([0.0, 0.0])
    """Angle and distance at the last upload."""

    _saved = saved("_stations", "_outbox", "numbers")

    def __init__(self, vehicles: SlotMap, own_columns: int = 0) -> None:
        super().__init__()
        self.own_columns = own_columns
        self.vehicles = vehicles
        self.numbers = SessionNumbers()
        self._stations = SlotMap()
        self._outbox = Queues(Kind.REQUEST.columns + own_columns)

    def between(self, owners: Ints, stations: Ints) -> Ints:
        """The contacts of the vehicles in slots ``owners`` with these station ids, new ones included."""
        return self.open(owned_keys(owners, self._stations.open(stations)))

    def lookup(self, vehicles: Ints, stations: Ints) -> Ints:
        """The contacts of these vehicle ids with these station ids, or ``ABSENT``."""
        return self.find(owned_keys(self.vehicles.find(vehicles), self._stations.find(stations)))

    def add(self, keys: Ints) -> Ints:
        slots, (owners, stations) = super().add(keys), split_keys(keys)
        self.owner[slots], self.station[slots] = owners, self._stations.keys.take(stations)
        self.session[slots] = self.numbers.take(len(slots))
        return slots

    def drop(self, slots: Ints) -> None:
        if len(slots):
            if np.count_nonzero(self.queued.take(slots)):
                self._outbox.pop(slots)
            super().drop(slots)

    def forget_stations(self, stations: Ints) -> None:
        """Forget the ids of stations whose contacts have been dropped."""
        self._stations.drop(self._stations.find(stations))

    def queue(self, contacts: Ints, samples: Floats) -> None:
        """Put ``n`` samples, each with its time, in the outboxes of ``n`` contacts."""
        self._outbox.push(contacts, self.sequence.take(contacts) + self.queued.take(contacts), samples)
        np.add.at(self.queued, contacts, 1)
        np.add.at(self.unsent, contacts, 1)

    def outboxes(self, contacts: Ints) -> Tables:
        """A copy of each contact's samples that are not yet acknowledged."""
        return Tables.end_to_end(self._outbox.peek(contacts), self.queued.take(contacts))

    def requests(self, contacts: Ints, now: float, dtype: np.dtype, *, upload: bool, most: float) -> Batch:
        """A request from each of distinct ``contacts``: with its ``most`` oldest samples, or with none."""
        self.asked[contacts] = now
        if upload:
            waiting = self.outboxes(contacts)
            waiting.rows[:, AGE] = now - waiting.rows[:, AGE]
            sizes = np.minimum(waiting.sizes, most).astype(np.int64)
            self.unsent[contacts] = waiting.sizes - sizes
            tables = Tables(waiting.rows.astype(dtype, copy=False), waiting.starts, sizes)
        else:
            none = np.zeros(len(contacts), np.int64)
            tables = Tables(np.empty((0, Kind.REQUEST.columns + self.own_columns), dtype), none, none)
        return Batch(
            Kind.REQUEST,
            self.vehicles.keys.take(self.owner.take(contacts)),
            self.station.take(contacts),
            self.session.take(contacts),
            np.full(len(contacts), now),
            self.sequence.take(contacts) + self.skipped.take(contacts),
            self.revision.take(contacts),
            self.centre.take(contacts, axis=0),
            tables,
        )

    def addressed(self, replies: Batch) -> tuple[Ints, Bools]:
        """Each reply's contact, and whether that is still there."""
        contacts = self.lookup(replies.vehicle, replies.station)
        return contacts, (contacts >= 0) & (self.session.take(contacts) == replies.session)

    def acknowledge(self, contacts: Ints, arrived: Ints) -> None:
        """Empty the outboxes of what has arrived: the first ``arrived`` samples of each session."""
        sequence, queued = self.sequence.take(contacts), self.queued.take(contacts)
        sent = queued - self.unsent.take(contacts)
        done = np.maximum(arrived - self.skipped.take(contacts) - sequence, 0)
        if np.count_nonzero(ahead := done > sent):
            # The station counts more than was ever sent, so this process was restored from an older save.
            # What it has sent since was taken for repeats, and goes again under numbers that are free.
            older = (self.restored.take(contacts) - sequence).clip(0, sent)
            self.skipped[contacts] += ahead * (done - older)
            done = np.where(ahead, older, done)
        if np.count_nonzero(done):
            self._outbox.pop(contacts, done)
            self.sequence[contacts], self.queued[contacts] = sequence + done, queued - done
        self.asked[contacts[done == sent]] = math.inf

    def load_state_dict(self, state: State) -> None:
        self.numbers = SessionNumbers()
        super().load_state_dict(state)
        self.restored = self.sequence + self.queued
