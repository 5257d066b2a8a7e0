"""What vehicles and stations say to each other, and its byte form."""

import math
import struct
import zlib
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmkernel.errors import InputError

VERSION = 2
"""Its rows may end in a user's own columns. A message that has none is sent as version 1, which all read."""
REWARD, AGE, ROW, WEIGHT, SPREAD = 4, 5, 5, 5, 6
"""Columns of a table, after angle, distance, Doppler and count. A user's own come after these."""

_MAGIC = b"MK"
_HEADER = struct.Struct("<2sBBBqqQdIIddI")
_CHECKSUM = struct.Struct("<I")
ENVELOPE_BYTES = _HEADER.size + _CHECKSUM.size
"""The length of a message with no rows."""
DATAGRAM_BYTES = 65_507
"""The most that a UDP datagram holds."""
MOST_SAMPLES = 1024
"""In one message through a transport, or fewer if a datagram holds fewer. The others follow in later ones."""
NOT_MEASURED = 999.0
"""Stands for NaN among powers in dB, since a message holds finite values alone."""


class Kind(IntEnum):
    """A message's direction and what its table holds."""

    REQUEST = 0
    """Vehicle to station: every sample not yet acknowledged, with its age. With none it is a fetch."""
    SAMPLES = 1
    """Station to vehicle: other vehicles' samples, each with its row in the station's log."""
    SUMMARY = 2
    """Station to vehicle: the station's cells, or none if the vehicle has this revision already."""
    RECEIPT = 3
    """Station to vehicle: no table, only how many samples have arrived."""

    # The others are broadcasts. Each of their rows starts with an id.
    BEACON = 4
    """From a vehicle, for each candidate station: bearing, distance, 1 for a handover (−1 if it is new)."""
    INTENT = 5
    """From a vehicle: the station that it now means to use, and its bearing from there."""
    CHOICE = 6
    """Likewise, the station that it will use."""
    QUOTE = 7
    """From a station, for each vehicle that asked: the reward's mean and standard deviation."""
    PRICE = 8
    """From a station, for each interferer: the reward lost for each nat that it adds, and its bearing."""
    PATTERN = 9
    """From a station: each knot of the curve that gives those nats from a vehicle's aim."""
    MEASURED = 10
    """A beacon with a fourth column: the measured power in dB, or :data:`NOT_MEASURED`."""

    @property
    def columns(self) -> int:
        return _COLUMNS[self]

    @property
    def is_broadcast(self) -> bool:
        return self >= Kind.BEACON

    @property
    def from_vehicle(self) -> bool:
        return self in (Kind.REQUEST, Kind.BEACON, Kind.MEASURED, Kind.INTENT, Kind.CHOICE)

    def row(self, size: int, own_columns: int = 0) -> np.dtype:
        """A row as it is sent, with ``size`` bytes for each value."""
        return _row(self, size, own_columns)


_COLUMNS = (6, 6, 7, 6, 3, 1, 1, 2, 2, 1, 4)


@lru_cache(256)
def _row(kind: Kind, size: int, own_columns: int) -> np.dtype:
    values = np.dtype((f"<f{size}", (kind.columns + own_columns,)))
    return np.dtype([("id", "<i8"), ("values", values)]) if kind.is_broadcast else values


def most_samples(own_columns: int) -> int:
    """Return how many samples one message through a transport may hold."""
    row_bytes = Kind.REQUEST.row(8, own_columns).itemsize
    return min(MOST_SAMPLES, (DATAGRAM_BYTES - ENVELOPE_BYTES) // row_bytes)


class Message(NamedTuple):
    """One message between a vehicle and a station. A broadcast names its sender alone."""

    kind: Kind
    vehicle: int
    station: int
    session: int
    """Names this vehicle's dealings with this station, so that a reused vehicle id starts afresh."""
    time: float
    sequence: int
    """A request: the number of its first sample. A reply: how many of the session's samples arrived.
    A broadcast: how many its process has sent."""
    revision: int
    """A reply: its number, or its summary's. A request: the last such number that the vehicle took in.
    A broadcast: its round."""
    angle: float
    """A reply of samples: the first row of the station's log that still holds."""
    distance: float
    """A request: with ``angle``, where the vehicle is, which is the centre of the subspace."""
    table: np.ndarray

    @property
    def values(self) -> NDArray[np.floating]:
        """The table, less the ids of a broadcast."""
        return self.table["values"] if self.kind.is_broadcast else self.table

    @property
    def own_columns(self) -> int:
        return self.values.shape[1] - self.kind.columns

    @property
    def nbytes(self) -> int:
        """The length of :meth:`encode`."""
        return ENVELOPE_BYTES + self.table.nbytes

    def encode(self) -> bytes:
        """Little-endian header, the table row by row, and a CRC-32 of both."""
        size = self.values.itemsize
        version = VERSION if len(self.table) and self.own_columns > 0 else 1
        header = _HEADER.pack(_MAGIC, version, size, *self[:-1], len(self.table))
        body = header + self.table.astype(self.kind.row(size).base).tobytes()
        return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(data: bytes) -> Message:
    """Read :meth:`Message.encode`'s bytes, or raise :class:`InputError`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"a message is bytes, got {type(data).__name__}")
    data = bytes(data)
    if len(data) < ENVELOPE_BYTES or not data.startswith(_MAGIC):
        raise InputError("refused a message: it is cut short or is not an mmkernel message")
    body = data[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(body)) != data[len(body) :]:
        raise InputError("refused a corrupt message: its checksum is wrong")
    _, version, size, kind, *fields, rows = _HEADER.unpack_from(body)
    if not 1 <= version <= VERSION:
        raise InputError(
            f"refused a message of version {version}: this mmkernel reads up to version {VERSION}"
        )
    row = _row_of(version, kind, size, rows, len(body) - _HEADER.size)
    if row is None:
        raise InputError("refused a corrupt message: its header does not describe its table")
    table = np.frombuffer(body, row, offset=_HEADER.size)
    message = Message._make([Kind(kind), *fields, table])
    if not _plausible(message):
        raise InputError("refused a corrupt message: it holds values that are not finite or out of range")
    return message


def _row_of(version: int, kind: int, size: int, rows: int, table_bytes: int) -> np.dtype | None:
    """The row of which so many make up a table, if a header's numbers allow one."""
    if kind > max(Kind) or size not in (4, 8):
        return None
    own_columns = 0
    if version > 1 and rows and not Kind(kind).is_broadcast:
        own_columns = max(table_bytes // (rows * size) - Kind(kind).columns, 0)
    row = Kind(kind).row(size, own_columns)
    return row if rows * row.itemsize == table_bytes else None


def _plausible(message: Message) -> bool:
    table = message.values
    if not (math.isfinite(message.time + message.angle + message.distance) and np.isfinite(table).all()):
        return False
    if message.kind.is_broadcast:
        return len(table) > 0
    if message.kind is Kind.SUMMARY:
        return bool((table[:, WEIGHT] > 0).all() and (table[:, SPREAD] >= 0).all())
    return message.station >= 0 and bool((table[:, AGE] >= 0).all())
