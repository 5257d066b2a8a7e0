"""Carries requests to stations, replies back and broadcasts both ways, directly or through a transport."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from mmkernel.bandit.interrupts import escapable
from mmkernel.bandit.network.batch import Batch, Tables, batches
from mmkernel.bandit.network.broadcasts import Broadcast, Listener
from mmkernel.bandit.network.clocks import OWN, Clock, StationClock
from mmkernel.bandit.network.contacts import Contacts
from mmkernel.bandit.network.incidents import Incidents
from mmkernel.bandit.network.messages import DATAGRAM_BYTES, Kind, Message, most_samples
from mmkernel.bandit.network.sessions import Sessions, Stations, Uploads, session_keys
from mmkernel.bandit.network.transport import Transport
from mmkernel.bandit.policy import Communication
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints, groups
from mmkernel.context import WIDTH
from mmkernel.errors import InputError
from mmkernel.io import State

if TYPE_CHECKING:
    from torch import Tensor

    from mmkernel.gp import Placement

SWEEPS = 10
"""How often within one retention time the silent are forgotten."""


class Answers(NamedTuple):
    """What stations reply to ``n`` requests."""

    revisions: Ints
    tables: Tables
    firsts: Ints | int = 0
    """The first row of each station's log that still holds."""


class Ends(Protocol):
    """What an algorithm does with the messages that reach it."""

    kinds: Sequence[Kind]
    """A request, its reply, then any broadcasts."""
    reply_limit: float
    """The most rows that a reply may have."""

    @property
    def contacts(self) -> Contacts: ...

    @property
    def stations(self) -> Stations: ...

    def decode(self, data: bytes) -> list[Message]:
        """The messages in some bytes, or an ``InputError``."""

    def answer(self, requests: Batch, uploads: Uploads) -> Answers:
        """At the stations: store the uploads in order, and reply."""

    def receive(self, contacts: Ints, replies: Batch) -> int:
        """At the vehicles: take in a reply for each of distinct ``contacts``; count those with news."""

    def hear(self, broadcast: Broadcast, time: float) -> list[Broadcast]:
        """Take in a broadcast, sent at ``time`` by the stations' clock, and return those that answer it."""


Gate = Callable[[Ints, Floats, bool], Bools]
"""Takes station ids, their samples, and whether those come from another process. Says which to keep."""


class Network(Stateful):
    """Both ends of the protocol. With no ``transport`` every message arrives at once, and none is encoded."""

    _saved = saved("clock", "station_clock", "sessions", "totals", "_swept")

    def __init__(
        self,
        ends: Ends,
        gate: Gate,
        incidents: Incidents,
        retention: float,
        placement: "Placement",
        transport: Transport | None,
    ) -> None:
        self._ends = ends
        self._gate = gate
        self.incidents = incidents
        self.retention = retention
        self._placement = placement
        self.transport = transport
        self.totals = Communication()
        self.sessions = Sessions()
        self.clock = Clock(retention, incidents)
        self.station_clock = StationClock(retention)
        self._listener = Listener(incidents)
        self._serial = 0
        self._swept = -math.inf
        self.uncounted: list[Tensor] = []
        """Bytes of broadcasts that only the device knows, until they are read and given to :meth:`count`."""

    @property
    def most_samples(self) -> float:
        """In one message."""
        return math.inf if self.transport is None else most_samples(self._ends.contacts.own_columns)

    def count(self, sizes: Sequence[Floats]) -> None:
        """Add the :attr:`uncounted` bytes to the totals, now that they are on the host."""
        self.totals.bytes_shared += int(sum(sizes))
        self.uncounted = []

    def start_period(self, time: float | None) -> None:
        """Move the clocks on to ``time``, or by 1."""
        if time is None:
            self.clock.now = max(self._present() + 1, 0.0)
        else:
            self.clock.tick(time)
        self._follow_clock()

    def stamp(self, time: float | None) -> float:
        """The clock's reading at the ``time`` of some rewards, which by default is now."""
        if time is None:
            present = self._present()
            reading = self.clock.now = present if present > -math.inf else 0.0
        else:
            reading = self.clock.stamp(time)
        self._follow_clock()
        return reading

    def _present(self) -> float:
        return max(self.clock.now, self.station_clock.own_time)

    def _follow_clock(self) -> None:
        self.station_clock.hear(OWN, self.clock.now)
        self._expire()

    def overdue(self, contacts: Ints, delay: float) -> Bools:
        """Which contacts have waited at least ``delay`` for a reply."""
        return self.clock.now - self._ends.contacts.asked.take(contacts) >= delay

    def poll(self) -> None:
        """Hand over whatever the transport has held back until now."""
        self._carry([])

    def sync(self, contacts: Ints, *, upload: bool = True) -> None:
        """Send a request from each of distinct ``contacts``, and hand over whatever arrives."""
        if not len(contacts):
            self.poll()
            return
        requests = self._ends.contacts.requests(
            contacts, self.clock.now, self._placement.dtype, upload=upload, most=self.most_samples
        )
        self.totals.syncs += len(requests)
        self.totals.bytes_shared += requests.nbytes
        if self.transport is not None:
            self._carry(requests.encode())
        else:
            times = requests.time + self.station_clock.hear(OWN, self.clock.now)
            self._take(contacts, self._answer(requests, times, foreign=False))

    def broadcast(self, broadcast: Broadcast) -> None:
        """Send a broadcast, and hand over whatever arrives."""
        self._carry(self._air(broadcast))

    def read(self, data: bytes) -> list[Message]:
        """Decode bytes that suit this end, or count them as dropped and raise ``InputError``."""
        cause = "corrupt"
        try:
            messages = self._ends.decode(data)
            cause = "mismatched"
            return [self._suited(message) for message in messages]
        except InputError:
            self.incidents.drop(cause, 1)
            raise

    def _suited(self, message: Message) -> Message:
        """The message, if it suits this end. An empty table gets this end's width."""
        kind = message.kind
        rows = len(message.table)
        if kind not in self._ends.kinds:
            raise InputError("refused a message from the other variant: both ends need the same one")
        if kind is Kind.SUMMARY and rows > (limit := self._ends.reply_limit):
            raise InputError(f"refused a summary of {rows} cells: inducing_points is {limit} here")
        own_columns = self._ends.contacts.own_columns
        if kind.is_broadcast or message.own_columns == own_columns:
            return message
        if rows:
            raise InputError(
                f"refused a message whose contexts have {WIDTH + message.own_columns} columns: the kernel "
                f"here reads {WIDTH + own_columns}, and both ends need the same one"
            )
        return message._replace(table=message.table.reshape(0, kind.columns + own_columns))

    def deliver(self, messages: Sequence[Message]) -> None:
        """Take in messages that arrived on their own, and send the replies."""
        self._carry(self._dispatch(messages))

    def hang_up(self, contacts: Ints) -> None:
        """Drop contacts, and what stations in this process keep for their sake alone."""
        ours = self._ends.contacts
        keys = session_keys(ours.station.take(contacts), ours.session.take(contacts))
        self.sessions.close(self.sessions.find(keys))
        ours.drop(contacts)

    def forget_stations(self, stations: Ints) -> None:
        """Forget these stations, whose contacts have been dropped."""
        self._ends.contacts.forget_stations(stations)
        self._ends.stations.drop(self._ends.stations.find(stations))
        self.sessions.drop(self.sessions.having(self.sessions.station, stations))

    def _air(self, broadcast: Broadcast) -> list[bytes]:
        """Count a broadcast. With a transport it becomes bytes, and without one it is heard at once."""
        if self.transport is None:
            if broadcast.sent is None:
                self.totals.bytes_shared += broadcast.nbytes(self._placement)
            else:
                self.uncounted.append(broadcast.nbytes(self._placement))
            return self._hear(broadcast, self.station_clock.now)
        self._serial += 1
        clock = self.clock if broadcast.kind.from_vehicle else self.station_clock
        session = int(self._ends.contacts.numbers.take(1)[0])  # which names this process
        messages = broadcast.encode(session, clock.now, self._serial % 2**32, self._placement.dtype)
        self.totals.bytes_shared += sum(map(len, messages))
        return messages

    def _hear(self, broadcast: Broadcast, time: float) -> list[bytes]:
        return [data for reply in self._ends.hear(broadcast, time) for data in self._air(reply)]

    def _carry(self, outgoing: list[bytes]) -> None:
        """Send messages, and the replies to those that arrive, until no more are to be sent."""
        while self.transport is not None:
            self._check_sizes(outgoing)
            with escapable():  # to leave a transport is no worse than to lose its messages
                carried = list(self.transport(outgoing))
            arrived: list[Message] = []
            for data in carried:
                try:
                    arrived += self.read(data)
                except InputError as error:  # the protocol recovers, as from a loss
                    self.incidents.warn("refused", str(error))
            if not (outgoing := self._dispatch(arrived)):
                return

    def _check_sizes(self, messages: list[bytes]) -> None:
        longest = max(map(len, messages), default=0)
        if longest > DATAGRAM_BYTES:
            self.incidents.warn(
                "long message",
                f"a message of {longest:,} bytes does not fit a UDP datagram. If your transport needs it to, "
                "lower inducing_points, or give each station fewer vehicles to quote",
            )

    def _dispatch(self, arrived: Sequence[Message]) -> list[bytes]:
        """Hand messages to their ends, and return the replies that are to be carried."""
        outgoing, sender_of = [], self._ends.contacts.numbers.sender
        heard = [(sender_of(one.session, one.vehicle), one) for one in arrived if one.kind.is_broadcast]
        for process, time, broadcast in self._listener.news(heard, self.station_clock.now):
            offset = self.station_clock.hear(process, time) if broadcast.kind.from_vehicle else 0.0
            outgoing += self._hear(broadcast, time + offset)
        for replies in batches([message for message in arrived if message.kind is self._ends.kinds[1]]):
            self._route(replies)
        for requests in batches([message for message in arrived if message.kind is Kind.REQUEST]):
            pairs = zip(requests.session.tolist(), requests.vehicle.tolist(), strict=True)
            senders = [sender_of(*pair) for pair in pairs]
            times = requests.time + list(map(self.station_clock.hear, senders, requests.time.tolist()))
            self._expire()
            # Once a session is forgotten, a repeat of its samples could not be told from news.
            stale = times < self.station_clock.now - self.retention
            if stale.any():
                stale &= self.sessions.find(session_keys(requests.station, requests.session)) < 0
                warning = f"dropped a request that is older than retention={self.retention:g}"
                self.incidents.drop("stale", stale.sum(), warning)
                requests, times = requests.take((~stale).nonzero()[0]), times[~stale]
            if len(requests):
                replies = self._answer(requests, times, foreign=set(senders) != {OWN})
                if self.transport is None:
                    self._route(replies)
                else:
                    outgoing += replies.encode()
        return outgoing

    def _answer(self, requests: Batch, times: Floats, *, foreign: bool) -> Batch:
        stations = self._ends.stations.open(requests.station)
        if self.transport is not None or foreign:
            self._ends.stations.outnumber(stations, requests.revision)
        if len(requests.tables.rows) or Kind.SAMPLES in self._ends.kinds:
            uploads = self._uploads(stations, requests, times, foreign=foreign)
            arrived = self.sessions.arrived.take(uploads.sessions)
        else:
            uploads = Uploads(stations, stations[:0], requests.tables.joined(), requests.tables.sizes)
            arrived = self.sessions.acknowledged(requests, times)
        revisions, tables, firsts = self._ends.answer(requests, uploads)
        centre = np.zeros((len(requests), 2))
        centre[:, 0] = firsts
        address = requests.vehicle, requests.station, requests.session
        numbers = np.full(len(requests), self.station_clock.now), arrived, revisions
        replies = Batch(self._ends.kinds[1], *address, *numbers, centre, tables)
        self.totals.bytes_shared += replies.nbytes
        return replies

    def _uploads(self, stations: Ints, requests: Batch, times: Floats, *, foreign: bool) -> Uploads:
        sessions, samples, counts = self.sessions.accept(requests, times)
        self.incidents.drop("repeated", np.count_nonzero(requests.tables.sizes[counts == 0]))
        ids = requests.station.repeat(counts)
        if len(samples) and not (sound := self._gate(ids, samples, foreign)).all():
            samples, counts = samples[sound], np.bincount(groups(counts)[sound], minlength=len(counts))
        return Uploads(stations, sessions, samples, counts)

    def _route(self, replies: Batch) -> None:
        contacts, present = self._ends.contacts.addressed(replies)
        if not present.all():
            self.incidents.drop("orphaned", np.count_nonzero(~present))
            contacts, replies = contacts[present], replies.take(present.nonzero()[0])
        if len(replies):
            self._take(contacts, replies)

    def _take(self, contacts: Ints, replies: Batch) -> None:
        self._ends.contacts.acknowledge(contacts, replies.sequence)
        taken = self._ends.receive(contacts, replies)
        self.incidents.drop("repeated", np.count_nonzero(replies.tables.sizes) - taken)

    def _expire(self) -> None:
        now, retention, sessions = self.station_clock.now, self.retention, self.sessions
        if now - self._swept >= retention / SWEEPS:
            self._swept = now
            sessions.drop(sessions.slots[sessions.heard.take(sessions.slots) < now - retention])
            self.station_clock.expire()
            self._listener.expire(now - retention)

    def state_dict(self) -> State:
        transport: Any = self.transport
        return super().state_dict() | {
            "dropped": dict(self.incidents.dropped),
            "broadcasts": self._listener.state_dict() | {"serial": self._serial},
            "transport": transport.state_dict() if hasattr(transport, "state_dict") else None,
        }

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._listener.load_state_dict(state["broadcasts"])
        self._serial = state["broadcasts"]["serial"]
        self.uncounted = []
        self.incidents.dropped = dict.fromkeys(self.incidents.dropped, 0) | state["dropped"]
        transport: Any = self.transport
        if state["transport"] is not None and hasattr(transport, "load_state_dict"):
            transport.load_state_dict(state["transport"])
