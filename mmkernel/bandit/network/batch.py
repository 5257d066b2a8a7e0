"""Many messages as arrays. They become bytes only when a transport needs them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mmkernel.bandit.network.messages import ENVELOPE_BYTES, Kind, Message
from mmkernel.basics import Floats, Ints, spans


@dataclass(slots=True)
class Tables:
    """``n`` tables, each a run of ``rows``. Several may be the same run."""

    rows: NDArray[np.floating]
    starts: Ints
    sizes: Ints
    names: Ints | None = None
    """From a sender in this process: a number for each table, equal only for equal tables."""

    @classmethod
    def end_to_end(cls, rows: NDArray[np.floating], sizes: Ints) -> "Tables":
        return cls(rows, sizes.cumsum() - sizes, sizes)

    @classmethod
    def of(cls, tables: Sequence[NDArray[np.floating]]) -> "Tables":
        return cls.end_to_end(np.concatenate(tables), np.array([len(table) for table in tables]))

    def __iter__(self) -> Iterator[NDArray[np.floating]]:
        for start, size in zip(self.starts.tolist(), self.sizes.tolist(), strict=True):
            yield self.rows[start : start + size]

    def take(self, which: Ints) -> "Tables":
        """Some of the tables."""
        names = None if self.names is None else self.names.take(which)
        return Tables(self.rows, self.starts.take(which), self.sizes.take(which), names)

    def joined(self) -> Floats:
        """A copy of all their rows, table after table."""
        return self.rows.take(spans(self.starts, self.sizes), axis=0).astype(np.float64, copy=False)


@dataclass(slots=True)
class Batch:
    """``n`` messages of one kind, at most one for each session. The fields are those of :class:`Message`."""

    kind: Kind
    vehicle: Ints
    station: Ints
    session: Ints
    time: Floats
    sequence: Ints
    revision: Ints
    centre: Floats
    """``n × 2``: angle and distance."""
    tables: Tables

    @classmethod
    def of(cls, messages: Sequence[Message]) -> "Batch":
        kinds, vehicle, station, session, time, sequence, revision, *centre, tables = zip(
            *messages, strict=True
        )
        address = np.array(vehicle), np.array(station), np.array(session, np.uint64).view(np.int64)
        numbers = np.array(time), np.array(sequence), np.array(revision)
        return cls(kinds[0], *address, *numbers, np.array(centre).T, Tables.of(tables))

    def __len__(self) -> int:
        return len(self.vehicle)

    @property
    def nbytes(self) -> int:
        """The length of all that :meth:`encode` gives."""
        row_bytes = self.tables.rows.shape[1] * self.tables.rows.itemsize
        return len(self) * ENVELOPE_BYTES + int(np.add.reduce(self.tables.sizes)) * row_bytes

    def take(self, which: Ints) -> "Batch":
        """Some of the messages."""
        vehicle, station, session, time, sequence, revision = (one[which] for one in self._header())
        address, numbers = (vehicle, station, session), (time, sequence, revision)
        return Batch(self.kind, *address, *numbers, self.centre[which], self.tables.take(which))

    def encode(self) -> list[bytes]:
        """Each message's bytes."""
        vehicle, station, session, *numbers = self._header()
        columns = [
            one.tolist() for one in (vehicle, station, session.view(np.uint64), *numbers, *self.centre.T)
        ]
        return [Message(self.kind, *fields).encode() for fields in zip(*columns, self.tables, strict=True)]

    def _header(self) -> tuple[np.ndarray, ...]:
        return self.vehicle, self.station, self.session, self.time, self.sequence, self.revision


def batches(messages: Sequence[Message]) -> Iterator[Batch]:
    """Messages of one kind in their order, cut wherever a session would appear twice."""
    run: dict[tuple[int, int], Message] = {}
    for message in messages:
        if (message.station, message.session) in run:
            yield Batch.of(list(run.values()))
            run = {}
        run[message.station, message.session] = message
    if run:
        yield Batch.of(list(run.values()))
