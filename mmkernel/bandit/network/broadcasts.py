"""Broadcasts, which are neither acknowledged nor sent again: the next period's replace lost ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from mmkernel.bandit.network.incidents import Incidents
from mmkernel.bandit.network.messages import ENVELOPE_BYTES, Kind, Message
from mmkernel.basics import Ints, as_array, distinct
from mmkernel.io import State

if TYPE_CHECKING:
    from mmkernel.gp import Placement


@dataclass(slots=True)
class Broadcast:
    """The ``n`` rows of many senders' messages of one kind.

    ``ids`` and ``values`` may be tensors. They leave their device only when a transport needs bytes.
    """

    kind: Kind
    round: int
    senders: Ints
    ids: Any
    values: Any
    """``n × columns``."""
    sent: Any = None
    """A tensor of which rows are sent; all by default. The others must tell a receiver nothing new."""

    @classmethod
    def of(cls, messages: Sequence[Message]) -> "Broadcast":
        kind, table = messages[0].kind, np.concatenate([message.table for message in messages])
        senders = np.repeat([_sender(one) for one in messages], [len(one.table) for one in messages])
        return cls(kind, messages[0].revision, senders, table["id"].copy(), table["values"].copy())

    def nbytes(self, placement: "Placement") -> Any:
        """The length of all that :meth:`encode` gives. With ``sent`` it is a tensor."""
        (senders, which), row = distinct(self.senders), self.kind.row(placement.dtype.itemsize).itemsize
        if self.sent is None:
            return len(senders) * ENVELOPE_BYTES + len(which) * row
        rows = (sent := self.sent.long()).new_zeros(len(senders)).index_add_(0, placement.send(which), sent)
        return (rows * row + rows.sign() * ENVELOPE_BYTES).sum()

    def encode(self, session: int, time: float, serial: int, dtype: np.dtype) -> list[bytes]:
        """A message for each sender that has rows to send."""
        table = np.empty(len(self.senders), self.kind.row(dtype.itemsize))
        table["id"], table["values"] = as_array(self.ids, "ids", None), as_array(self.values, "values")
        rows = np.arange(len(table)) if self.sent is None else np.flatnonzero(as_array(self.sent, "sent"))
        rows = rows[self.senders[rows].argsort(kind="stable")]
        senders, starts = np.unique(self.senders[rows], return_index=True)
        messages = []
        for sender, own in zip(senders.tolist(), np.split(table[rows], starts[1:]), strict=False):
            vehicle, station = (sender, 0) if self.kind.from_vehicle else (0, sender)
            message = Message(self.kind, vehicle, station, session, time, serial, self.round, 0.0, 0.0, own)
            messages.append(message.encode())
        return messages


def _sender(message: Message) -> int:
    return message.vehicle if message.kind.from_vehicle else message.station


class Listener:
    """Lets a broadcast through once, and only if no later one of its kind has come from its process."""

    def __init__(self, incidents: Incidents) -> None:
        self._incidents = incidents
        self._latest: dict[tuple[str, int], tuple[int, set[int], float]] = {}  # serial, senders, when

    def news(self, heard: list[tuple[str, Message]], now: float) -> Iterator[tuple[str, float, Broadcast]]:
        """Join messages from named processes into broadcasts, in the order sent, with name and time."""

        def origin(entry: tuple[str, Message]) -> tuple[str, int, Kind, int]:
            return entry[0], entry[1].sequence, entry[1].kind, entry[1].values.itemsize

        for (process, serial, kind, _), group in groupby(sorted(heard, key=origin), origin):
            messages = [message for _, message in group]
            latest, senders, _ = self._latest.get((process, kind), (serial, set(), now))
            if serial < latest:
                self._incidents.drop("stale", len(messages))
                continue
            senders = senders if serial == latest else set()
            fresh = {_sender(one): one for one in messages if _sender(one) not in senders}
            senders.update(fresh)
            self._latest[process, kind] = serial, senders, now
            self._incidents.drop("repeated", len(messages) - len(fresh))
            if fresh:
                yield process, messages[0].time, Broadcast.of([*fresh.values()])

    def expire(self, before: float) -> None:
        """Forget processes that have been silent since ``before``."""
        self._latest = {key: entry for key, entry in self._latest.items() if entry[-1] >= before}

    def state_dict(self) -> State:
        return {
            "latest": [(*key, serial, sorted(ids), when) for key, (serial, ids, when) in self._latest.items()]
        }

    def load_state_dict(self, state: State) -> None:
        self._latest = {
            (name, kind): (serial, set(ids), when) for name, kind, serial, ids, when in state["latest"]
        }
