"""Arithmetic on groups of unequal size that share one array."""

import numpy as np

from mmkernel.basics.arrays import Bools, Floats, Ints

_FEW = 1024  # values, which are sorted in less time than it takes to try another way


def spans(starts: Ints | int, counts: Ints) -> Ints:
    """``starts[i], …, starts[i] + counts[i] − 1`` for each ``i`` in turn."""
    if len(counts) == 1:
        return starts + np.arange(counts[0])
    offsets = (starts - counts.cumsum() + counts).repeat(counts)
    return offsets + np.arange(len(offsets))


def groups(counts: Ints) -> Ints:
    """``i``, ``counts[i]`` times, for each ``i`` in turn."""
    return np.arange(len(counts)).repeat(counts)


def expand_ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """List every index in the ranges ``starts[i]:stops[i]``, as the pair of arrays ``(i, index)``."""
    return groups(stops - starts), spans(starts, stops - starts)


def run_starts(ordered: Ints) -> Bools:
    """Where a value differs from the one before it."""
    starts = np.empty(len(ordered), bool)
    starts[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    return starts


def distinct(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values in rising order, and each value's place among them."""
    if len(values) > _FEW and int(values.max()) - int(least := values.min()) < len(values):
        offsets = values - least
        present = np.bincount(offsets) > 0  # values in a narrow range need no sorting
        return least + np.flatnonzero(present), (present.cumsum() - 1).take(offsets)
    order = values.argsort()
    ordered = values.take(order)
    starts = run_starts(ordered)
    places = np.empty(len(values), np.int64)
    places[order] = starts.cumsum() - 1
    return ordered[starts], places


def find(keys: Ints, wanted: Ints) -> Ints:
    """For each of ``wanted``, the first entry of ``keys`` that equals it, or −1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = keys.argsort(kind="stable")
    entries = order.take(keys.take(order).searchsorted(wanted), mode="clip")
    return np.where(keys.take(entries) == wanted, entries, -1)


def earlier(labels: Ints, amounts: Ints | None = None) -> Ints:
    """For each entry, the sum of ``amounts`` (default: the number) of earlier entries with its label."""
    order, sums = labels.argsort(kind="stable"), np.zeros(len(labels), np.int64)
    starts = run_starts(labels.take(order))
    if np.count_nonzero(starts) < len(starts):
        before = (
            np.arange(len(labels)) if amounts is None else (amounts := amounts.take(order)).cumsum() - amounts
        )
        sums[order] = before - np.maximum.accumulate(before * starts)
    return sums


def least_of_each(labels: Ints, values: np.ndarray) -> Ints:
    """For labels from 0 with none left out: the first entry of each that has its least value."""
    least, entries = np.full(labels.max() + 1, values.max()), np.full(labels.max() + 1, len(labels))
    np.minimum.at(least, labels, values)
    (candidates,) = (values == least.take(labels)).nonzero()
    np.minimum.at(entries, labels.take(candidates), candidates)
    return entries


def first_of_each(values: Ints) -> Ints:
    """The distinct values, in the order in which they first appear."""
    return values[earlier(values) == 0] if len(values) > 1 else values


def last_of_each(values: Ints) -> Ints:
    """The entries, in rising order, whose value does not come again."""
    return np.flatnonzero(earlier(values[::-1])[::-1] == 0)


def mean_of_each(labels: Ints, values: Floats) -> Floats:
    """For labels from 0 with none left out: the mean of each one's ``n`` values, or ``n × k``."""
    if values.ndim > 1:
        return np.column_stack([mean_of_each(labels, column) for column in values.T])
    return np.bincount(labels, values) / np.bincount(labels)
