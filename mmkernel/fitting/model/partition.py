"""Cut a log of any size into parts that can be solved.

A GP of up to ``exact_rows`` rows is solved as it is. Up to three times as many are first pooled: rows that
are nearly alike become one with less noise. A larger log is cut into parts, each pooled and solved alone.
The cuts depend on the log only, so a query's answer does not depend on the other queries.
"""

from typing import NamedTuple

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.context import STATION
from mmkernel.fitting.model.layout import Layout
from mmkernel.fitting.model.members import EAST, NORTH

EXACT_ROWS = 3000
_POOLING = 3
_MOST_PARTS = 32
"""A log is cut no finer than this share of its rows, so the work hardly grows with it."""
_CELLS_A_STATION = 30
_OVERLAP = 0.1
_BUNDLED_ROWS = 200
"""Stations that share nothing are still solved together up to this size, which saves many small calls."""


class _Cut(NamedTuple):
    """Rows whose key on the ``axis`` is under ``at`` go below. A side is a cut, or the number of a part."""

    axis: int
    at: float
    below: "_Cut | int"
    above: "_Cut | int"


class Partition:
    """A tree of cuts through a member's rows: by the station's point, its id, then the row's position.

    Args:
        separate: Whether the stations share nothing.
    """

    def __init__(self, layout: Layout, rows: Floats, exact_rows: int, separate: bool) -> None:
        self.cells = exact_rows if len(rows) <= _POOLING * exact_rows else max(exact_rows // _POOLING, 1)
        """About how many rows each part is pooled to."""
        self.rows: list[Ints] = []
        """Of each part. Those of one station overlap."""
        self._layout = layout
        self._separate = separate
        self._tree = self._cut(self._keys(rows), np.arange(len(rows)))

    def of(self, queries: Floats) -> Ints:
        """The part of each query."""
        keys = self._keys(queries)
        found = np.zeros(len(queries), np.int64)
        pending = [(self._tree, np.arange(len(queries)))]
        while pending:
            node, wanted = pending.pop()
            if isinstance(node, int):
                found[wanted] = node
            elif len(wanted):
                left = keys[wanted, node.axis] < node.at
                pending += [(node.below, wanted[left]), (node.above, wanted[~left])]
        return found

    def _keys(self, rows: Floats) -> Floats:
        return np.column_stack([self._layout.points(rows), rows[:, [STATION, EAST, NORTH]]])

    def _cut(self, keys: Floats, given: Ints) -> _Cut | int:
        own = keys[given]
        stations = len(np.unique(own[:, 2]))
        if len(given) <= self._most_rows(stations, len(keys)):
            self.rows.append(given)
            return len(self.rows) - 1
        extent = np.ptp(own, axis=0)
        if stations > 1:
            axis = int(extent[:2].argmax()) if extent[:2].any() and not self._separate else 2
            values = own[:, axis]
            cut = max(np.median(values), values[values > values.min()].min())
            below = given[values < cut]
            above = given[values >= cut]
        else:
            axis = 3 + int(extent[3:].argmax())
            order = given[own[:, axis].argsort(kind="stable")]
            size = int((0.5 + _OVERLAP) * len(given))
            cut = np.median(own[:, axis])
            below = order[:size]
            above = order[-size:]
        return _Cut(axis, cut, self._cut(keys, below), self._cut(keys, above))

    def _most_rows(self, stations: int, rows: int) -> int:
        if stations > 1 and self._separate:
            return min(_BUNDLED_ROWS, self.cells)
        if stations > max(self.cells // _CELLS_A_STATION, 1):  # pooling would leave each too few
            return self.cells
        return max(_POOLING * self.cells, rows // _MOST_PARTS)
