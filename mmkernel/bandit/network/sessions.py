"""The stations' end: what each remembers of each vehicle, so that no sample counts twice."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmkernel.bandit.network.batch import Batch, Tables
from mmkernel.bandit.network.messages import AGE
from mmkernel.bandit.slots import SlotMap, column
from mmkernel.basics import MULTIPLIERS, Bools, Floats, Ints, pair_keys
from mmkernel.io import State

_HELD = -1  # in `Sessions.sent`: the vehicle is known to have this row
_LAST_REVISION = 1 << 30


class Uploads(NamedTuple):
    """``n`` requests as their stations take them."""

    stations: Ints
    sessions: Ints
    """Slots, both."""
    samples: Floats
    """The samples that are new to their stations, request after request, each with its time."""
    counts: Ints
    """How many each request brought."""


class Stations(SlotMap):
    """The stations that have been heard of, under their ids. Algorithms add columns."""

    revision: Ints = column(0)
    """The number of its latest reply or summary."""

    def outnumber(self, stations: Ints, revisions: Ints) -> None:
        """A vehicle with a later revision than its station's shows that the station has restarted.

        The station then counts on from there, since the vehicle would take its replies for old ones.
        """
        if (later := (revisions > self.revision.take(stations)) & (revisions < _LAST_REVISION)).any():
            np.maximum.at(self.revision, stations[later], revisions[later] + 1)

    def entries(self) -> list[tuple[int, State]]:
        """Each station's id, with what is saved of it besides its columns."""
        return []

    def load_entries(self, entries: list[tuple[int, State]]) -> None:
        """Restore :meth:`entries`."""


def session_keys(stations: Ints, sessions: Ints) -> Ints:
    """The keys of :class:`Sessions`."""
    return pair_keys(sessions, stations, MULTIPLIERS[0])


class Sessions(SlotMap):
    """One row for each contact that a station has heard from lately."""

    station: Ints = column(-1)
    arrived: Ints = column(0)
    """Samples are numbered and a request starts at the first unacknowledged one, so one count is enough."""
    heard: Floats = column(-math.inf)
    sent: NDArray[np.object_] = column(None)
    """Where replies carry rows of a log: for each row, the last reply that did, or 0."""

    def accept(self, requests: Batch, times: Floats) -> tuple[Ints, Floats, Ints]:
        """Take requests sent at ``times``. Returns the last three fields of :class:`Uploads`."""
        sessions, tables = self.open(session_keys(requests.station, requests.session)), requests.tables
        arrived = self.arrived.take(sessions)
        known = np.minimum(np.maximum(arrived - requests.sequence, 0), tables.sizes)
        fresh = Tables(tables.rows, tables.starts + known, tables.sizes - known)
        samples = fresh.joined()
        samples[:, AGE] = times.repeat(fresh.sizes) - samples[:, AGE]  # from here on, the time
        self.station[sessions] = requests.station
        self.arrived[sessions] = np.maximum(arrived, requests.sequence + tables.sizes)
        self.heard[sessions] = np.maximum(self.heard.take(sessions), times)
        return sessions, samples, fresh.sizes

    def acknowledged(self, fetches: Batch, times: Floats) -> Ints:
        """How many samples of each session have arrived. A fetch brings none, so it opens no session."""
        sessions = self.find(session_keys(fetches.station, fetches.session))
        known = sessions >= 0
        np.maximum.at(self.heard, sessions[known], times[known])
        return np.maximum(self.arrived.take(sessions), fetches.sequence)

    def lacking(
        self, session: int, wanted: Bools, first: int, confirmed: int, revision: int, most: float
    ) -> Ints:
        """Which ``wanted`` rows of a log, counted from its row ``first``, the reply ``revision`` must carry.

        ``confirmed`` is the last reply that the vehicle took in. Rows of other replies are sent again.
        Only the newest ``most`` go now.
        """
        before = np.zeros(0, np.int32) if self.sent[session] is None else self.sent[session]
        self.sent[session] = np.concatenate([before, np.zeros(first + len(wanted) - len(before), np.int32)])
        sent = self.sent[session][first:]
        if confirmed:
            sent[sent == confirmed] = _HELD
        (rows,) = (wanted & (sent != _HELD)).nonzero()
        if len(rows) > most:
            rows = rows[-int(most) :]
        sent[rows] = revision
        return rows

    def close(self, sessions: Ints) -> None:
        """Free all of departed vehicles' records but what stops a late repeat from counting."""
        self.sent[sessions] = None

    def drop(self, slots: Ints) -> None:
        self.close(slots)
        super().drop(slots)

    def state_dict(self) -> State:
        sent = [(slot, rows.copy()) for slot, rows in enumerate(self.sent) if isinstance(rows, np.ndarray)]
        return super().state_dict() | {"rows_sent": sent}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        for slot, rows in state["rows_sent"]:
            self.sent[slot] = np.array(rows, np.int32)
