"""The stations of Algorithm 1: each keeps every sample that it was sent."""

import math

import numpy as np
from numpy.typing import NDArray

from mmkernel.bandit.network import Answers, Batch, Network, Stations, Tables, Uploads
from mmkernel.bandit.slots import Rows, column
from mmkernel.basics import Floats, Ints
from mmkernel.gp import REWARD, SAMPLE_WIDTH
from mmkernel.io import State

_SAMPLE = slice(0, REWARD + 1)
_SESSION, _EAST, _NORTH, _WIDTH = 5, 6, 7, 8  # the other columns of a log, before a user's own
_NOBODY = 0  # the session of logged samples


class StationLogs(Stations):
    """A station offers its newest ``window`` samples, or all for a window of 0."""

    log: NDArray[np.object_] = column(None)
    first: Ints = column(0)
    """The first row of its log that still holds."""

    def __init__(self, window: int, dtype: np.dtype) -> None:
        super().__init__()
        self._window, self._dtype = window, dtype

    def warm_start(self, stations: Ints, samples: Floats) -> None:
        """Store ``n`` samples at ``n`` station ids."""
        slots = self.open(stations)
        for slot in np.unique(slots):
            self._store(slot, samples[slots == slot], _NOBODY)

    def answer(self, requests: Batch, uploads: Uploads, radius: float, network: Network) -> Answers:
        """Store each upload, and reply with others' samples within ``radius`` that the vehicle lacks."""
        revisions, tables = [], []
        for i, samples in enumerate(Tables.end_to_end(uploads.samples, uploads.counts)):
            station, session, (angle, distance) = uploads.stations[i], requests.session[i], requests.centre[i]
            whole = self._store(station, samples, session)
            log = whole[self.first[station] :][-self._window :]
            east = log[:, _EAST] - distance * math.cos(angle)
            north = log[:, _NORTH] - distance * math.sin(angle)
            others = log[:, _SESSION] != session
            wanted = others & (east * east + north * north < radius**2)
            network.totals.rows_offered += int(np.count_nonzero(others))
            network.totals.rows_in_subspace += int(np.count_nonzero(wanted))

            self.revision[station] += 1
            revisions.append(self.revision[station])
            first = len(whole) - len(log)
            rows = network.sessions.lacking(
                uploads.sessions[i], wanted, first, requests.revision[i], revisions[-1], network.most_samples
            )
            table = np.column_stack([log[rows, _SAMPLE], first + rows, log[rows, _WIDTH:]])
            tables.append(table.astype(self._dtype))
        return Answers(np.array(revisions), Tables.of(tables), self.first.take(uploads.stations))

    def restart(self, stations: Ints) -> None:
        """Offer none of these stations' present samples again. The rows keep their numbers."""
        self.first[stations] = [len(log or ()) for log in self.log[stations]]

    def _store(self, station: int, samples: NDArray[np.floating], session: int) -> Floats:
        own = samples[:, SAMPLE_WIDTH:]
        if self.log[station] is None:
            self.log[station] = Rows(np.empty((0, _WIDTH + own.shape[1])))
        angle, distance, *_ = samples.T
        extra = [np.full(len(samples), session), distance * np.cos(angle), distance * np.sin(angle)]
        self.log[station].extend(np.column_stack([samples[:, _SAMPLE], *extra, own]), len(samples))
        return self.log[station].values

    def drop(self, slots: Ints) -> None:
        self.log[slots] = None
        super().drop(slots)

    def entries(self) -> list[tuple[int, State]]:
        """Each station's id and log."""
        return [
            (int(self.keys[slot]), {"log": self.log[slot].values})
            for slot in self.slots
            if self.log[slot] is not None
        ]

    def load_entries(self, entries: list[tuple[int, State]]) -> None:
        for station, entry in entries:
            self.log[self.find(np.array([station]))[0]] = Rows(entry["log"])
