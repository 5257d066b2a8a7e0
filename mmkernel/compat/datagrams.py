"""The datagrams of the aware variant in release 0.2."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from mmkernel.basics import Floats
from mmkernel.compat.layout import SAMPLE_WIDTH
from mmkernel.errors import InputError

_HEADER = struct.Struct("<2sBBqdI")
_CHECKSUM = struct.Struct("<I")
_REPORT = 5  # the last of the kinds
_ROW = np.dtype([("station", "<i8"), ("bearing", "<f4"), ("distance", "<f4"), ("reward", "<f8")])


class RewardReport(NamedTuple):
    """A vehicle's rewards from one station, with all that a request needs to carry them."""

    vehicle: int
    station: int
    session: int
    time: float
    samples: Floats


def read_datagram(data: bytes) -> list[RewardReport] | None:
    """The rewards that a datagram reports. None for the other kinds, which were of use only at once."""
    body = data[: -_CHECKSUM.size]
    if len(body) <= _HEADER.size or _CHECKSUM.pack(zlib.crc32(body)) != data[len(body) :]:
        raise InputError("refused a corrupt message: it is cut short, or its checksum is wrong")
    _, version, kind, vehicle, time, _ = _HEADER.unpack_from(body)
    if version != 1 or kind > _REPORT or (kind == _REPORT and (len(body) - _HEADER.size) % _ROW.itemsize):
        raise InputError("refused a corrupt message: its header does not describe its rows")
    if kind != _REPORT:
        return None
    rows = np.frombuffer(body, _ROW, offset=_HEADER.size)
    table = np.zeros((len(rows), SAMPLE_WIDTH))
    table[:, 0], table[:, 1], table[:, 4] = rows["bearing"], rows["distance"], rows["reward"]
    if not (np.isfinite(table).all() and np.isfinite(time) and (rows["station"] >= 0).all()):
        raise InputError("refused a corrupt message: it holds values that are not finite or out of range")
    session = zlib.crc32(body) << 16 | zlib.adler32(body) & 0xFFFF  # its own, so that a repeat is known
    return [
        RewardReport(vehicle, station, session, time, table[rows["station"] == station])
        for station in np.unique(rows["station"]).tolist()
    ]
