"""Blocks of rows that are taken to be independent, and their stacking into batches."""

from collections.abc import Iterator, Sequence

import numpy as np

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import STATION

_SMALL_BLOCK = 16
_LEAST_FILL = 0.85


def station_rows(contexts: Floats) -> dict[int, Ints]:
    """The row indices of each station id, in rising order of id."""
    order = np.argsort(contexts[:, STATION], kind="stable")
    ids, starts = np.unique(contexts[order, STATION], return_index=True)
    names = (int(station) if station.is_integer() else station for station in ids.astype(float).tolist())
    return dict(zip(names, np.split(order, starts[1:]), strict=False))


def buckets(sizes: Sequence[int], entries: int) -> Iterator[tuple[Ints, Bools]]:
    """Stack blocks of like size, which lie end to end, into buckets of about ``entries`` matrix entries.

    Each is ``b × n`` positions, in which a short block repeats its last, and which of them are no repeats.
    """
    size = np.asarray(sizes)
    start = np.cumsum(size) - size
    order = np.argsort(-size, kind="stable")
    while len(order) and (width := size[order[0]]):
        group = order[: max(entries // width**2, 1)]
        group = group[size[group] >= (1 if width <= _SMALL_BLOCK else _LEAST_FILL * width)]
        steps = np.arange(width)
        lengths = size[group, None]
        yield start[group, None] + np.minimum(steps, lengths - 1), steps < lengths
        order = order[len(group) :]
