"""The state of a whole fleet as arrays: a slot map, with a row for each member under an integer key."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mmkernel.bandit.stateful import Stateful
from mmkernel.basics import Floats, Ints, distinct, earlier, groups, is_tensor, spans
from mmkernel.io import State

ABSENT = -1
"""The slot of a key that is not there. Every column reads as blank at it."""

_OWNER_SHIFT = 32
_FEW = 256  # keys, which are searched for in less time than it takes to try another way
_BEYOND = np.iinfo(np.int64).max


class _Column(NamedTuple):
    blank: Any
    key: str | None


def column(blank: Any, dtype: DTypeLike | None = None, *, key: str | None = None) -> Any:
    """Declare a column of a :class:`SlotMap` by what a new member holds: a number, an array or None.

    A tensor makes a column on its device. ``key`` is its name in a saved state, if that differs.
    """
    return _Column(blank if is_tensor(blank) else np.asarray(blank, dtype), key)


def owned_keys(owners: Ints, numbers: Ints | int) -> Ints:
    """Keys that :meth:`SlotMap.owned_by` finds by their owner. Both parts are from 0 to 2³¹."""
    return (owners << _OWNER_SHIFT) + numbers


def split_keys(keys: Ints) -> tuple[Ints, Ints]:
    """The two parts of :func:`owned_keys`."""
    return keys >> _OWNER_SHIFT, keys & ((1 << _OWNER_SHIFT) - 1)


def _beside(tensor: Any, slots: Ints) -> Any:
    """Slots on a tensor's device. As they are, they would make the host wait for it."""
    from mmkernel.basics import upload  # maps without tensors need no torch

    return upload(slots, tensor.device)


class SlotMap(Stateful):
    """Members under 64-bit keys. Each keeps its *slot*, an index into every column, until it is dropped.

    A subclass declares its columns with :func:`column`; those whose shape is known only later are passed
    to the constructor. Columns are replaced as the map grows, so hold slots and not views.
    """

    keys: Ints = column(0)
    alive: np.ndarray = column(False)

    def __init__(self, **columns: Any) -> None:
        declared = dict(inspect.getmembers(type(self), lambda value: isinstance(value, _Column))) | columns
        self._blanks = {name: one.blank for name, one in declared.items()}
        self._saved_columns = {one.key or name: name for name, one in declared.items()}
        own = [(name, blank) for name, blank in self._blanks.items() if name not in ("keys", "alive")]
        self._declared_on_host = [(name, blank) for name, blank in own if not is_tensor(blank)]
        self._declared_on_device = [(name, blank) for name, blank in own if is_tensor(blank)]
        self._used = 0
        self._resize(1)
        self._ordered, self._slots = np.array([_BEYOND]), np.array([ABSENT])  # so every search finds a place

    def __len__(self) -> int:
        return len(self._slots) - 1

    @property
    def slots(self) -> Ints:
        """All members, in the order of their keys."""
        return self._slots[:-1]

    def find(self, keys: Ints) -> Ints:
        """The slots of ``keys``, or :data:`ABSENT`."""
        if len(keys) > _FEW and self._is_consecutive:
            places = (keys - self._ordered[0]).clip(0, len(self))
        else:
            places = self._ordered.searchsorted(keys)
        places[self._ordered.take(places) != keys] = -1
        return self._slots.take(places)

    @property
    def _is_consecutive(self) -> bool:
        """Whether the keys have no gaps, as with ids counted from 0. Then a key needs no search."""
        return len(self) > 0 and int(self._ordered[-2]) - int(self._ordered[0]) == len(self) - 1

    def open(self, keys: Ints) -> Ints:
        """The slots of ``keys``, which may repeat. New ones get blank rows."""
        slots = self.find(keys)
        (missing,) = (slots < 0).nonzero()
        if len(missing) == 1:
            slots[missing] = self.add(keys.take(missing))
        elif len(missing):
            new, which = distinct(keys.take(missing))
            slots[missing] = self.add(new).take(which)
        return slots

    def add(self, keys: Ints) -> Ints:
        """Blank rows for distinct ``keys`` that are not there yet."""
        if (needed := len(self._slots) - 1 + len(keys)) >= len(self.alive):
            self._resize(needed + needed // 4 + 8)
        self._used = max(self._used, needed)
        slots = (~self.alive[: self._used]).nonzero()[0][: len(keys)]
        self.reset(slots)
        self.keys[slots] = keys
        self.alive[slots] = True
        merged = np.concatenate([keys, self._ordered])
        order = merged.argsort(kind="stable")  # linear, as most are in order
        self._ordered, self._slots = merged.take(order), np.concatenate([slots, self._slots]).take(order)
        return slots

    def drop(self, slots: Ints) -> None:
        """Forget these members. Their slots will be used again."""
        if len(slots):
            self.alive[slots] = False
            kept = self.alive.take(self._slots)
            kept[-1] = True
            self._ordered, self._slots = self._ordered.compress(kept), self._slots.compress(kept)

    def forget(self, keys: Ints) -> None:
        """Drop those of ``keys`` that are there."""
        slots = self.find(keys)
        self.drop(slots[slots >= 0])

    def having(self, column: Ints, values: Ints) -> Ints:
        """The slots of the members that hold one of ``values`` in this ``column`` of theirs."""
        return self.slots[np.isin(column.take(self.slots), values)]

    def reset(self, slots: Ints) -> None:
        """Make these members as they were when new."""
        columns = vars(self)
        for name, blank in self._declared_on_host:
            columns[name][slots] = blank
        for name, blank in self._declared_on_device:
            columns[name][_beside(blank, slots)] = blank

    def owned_by(self, owners: Ints) -> tuple[Ints, Ints]:
        """For keys from :func:`owned_keys`: the slots of each owner in turn, and how many each has."""
        counts = self.count_owned(owners)
        return self._slots.take(spans(self._first_owned(owners), counts)), counts

    def count_owned(self, owners: Ints) -> Ints:
        """For keys from :func:`owned_keys`: how many each owner has."""
        return self._first_owned(owners + 1) - self._first_owned(owners)

    def _first_owned(self, owners: Ints) -> Ints:
        return self._ordered.searchsorted(owners << _OWNER_SHIFT)

    def state_dict(self) -> State:
        """Copies of the members' rows, with their slots. Columns of objects are left to the subclass."""
        state = super().state_dict() | {"slots": self.slots.copy()}
        for key, name in self._saved_columns.items():
            if self._blanks[name].dtype != object:
                rows = getattr(self, name)[self.slots]
                state[key] = rows.cpu().numpy() if is_tensor(rows) else rows
        return state

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`. Columns that it lacks are blank."""
        super().load_state_dict(state)
        slots = np.array(state["slots"], np.int64)
        self._used = 0
        self._resize(slots.max(initial=ABSENT) + 2)
        self._used = len(self.alive) - 1
        for key, name in self._saved_columns.items():
            blank = self._blanks[name]
            rows = state.get(key, blank)
            getattr(self, name)[slots] = blank.new_tensor(rows) if is_tensor(blank) and key in state else rows
        self._ordered, self._slots = np.append(self.keys[slots], _BEYOND), np.append(slots, ABSENT)

    def _resize(self, rows: int) -> None:
        for name, blank in self._blanks.items():
            if is_tensor(blank):
                resized = blank.new_empty(rows, *blank.shape)
            else:
                resized = (np.empty if blank.dtype == object else np.zeros)((rows, *blank.shape), blank.dtype)
            if self._used:
                resized[: self._used] = getattr(self, name)[: self._used]
            resized[-1:] = blank  # the last row stays so, for ABSENT
            setattr(self, name, resized)


class Timed(SlotMap):
    """Each member has the time at which it was last written."""

    time: Floats = column(-np.inf)

    def expire(self, now: float, life: float) -> None:
        """Drop the members that are more than ``life`` old."""
        self.drop(self.slots[np.abs(now - self.time.take(self.slots)) > life])


class Queues(SlotMap):
    """For each owner, numbered rows of ``width`` values that wait their turn."""

    rows: Floats

    def __init__(self, width: int) -> None:
        super().__init__(rows=column(np.zeros(width)))

    def push(self, owners: Ints, next_numbers: Ints, rows: Floats) -> None:
        """Queue ``n`` rows. ``next_numbers`` is, for each row, the first number that its owner has free."""
        slots = self.add(owned_keys(owners, next_numbers + earlier(owners)))
        self.rows[slots] = rows

    def peek(self, owners: Ints) -> Floats:
        """All rows of each owner in turn, oldest first."""
        return self.rows.take(self.owned_by(owners)[0], axis=0)

    def pop(self, owners: Ints, counts: Ints | None = None) -> Floats:
        """Remove and return the oldest ``counts`` rows (default: all) of each of distinct ``owners``."""
        slots, held = self.owned_by(owners)
        if counts is not None:
            slots = slots[spans(0, held) < counts.take(groups(held))]
        self.drop(slots)
        return self.rows.take(slots, axis=0)


class Rows:
    """Rows of one width, in storage that doubles."""

    __slots__ = ("_size", "_storage")

    def __init__(self, initial: Floats) -> None:
        self._storage, self._size = np.array(initial, dtype=np.float64), len(initial)

    def __len__(self) -> int:
        return self._size

    @property
    def values(self) -> Floats:
        """A view of the rows so far."""
        return self._storage[: self._size]

    def extend(self, rows: ArrayLike, count: int) -> None:
        """Add ``count`` rows."""
        if self._size + count > len(self._storage):
            self._storage = np.concatenate(
                [self.values, np.empty((self._size + count, self._storage.shape[1]))]
            )
        self._storage[self._size : self._size + count] = rows
        self._size += count
