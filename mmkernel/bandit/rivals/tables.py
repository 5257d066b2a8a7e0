"""The tables that the learning rivals keep."""

import numpy as np

from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints


class KeyedRows(Stateful):
    """Rows of ``width`` numbers under integer keys, read and written in batches. An absent row is zero."""

    _saved = saved("keys", "rows")

    def __init__(self, width: int) -> None:
        self.keys: Ints = np.empty(0, np.int64)  # sorted
        self.rows: Floats = np.empty((0, width))

    def get(self, keys: Ints) -> Floats:
        """The rows of ``keys``, which may have any shape: ``... × width``."""
        places, found = self._find(keys)
        rows = np.zeros((*keys.shape, self.rows.shape[1]))
        rows[found] = self.rows[places[found]]
        return rows

    def places(self, keys: Ints) -> Ints:
        """Indices into :attr:`rows`, after making a row of zeros for each new key."""
        places, found = self._find(keys)
        if found.all():
            return places
        new = np.unique(keys[~found])
        before = np.searchsorted(self.keys, new)
        self.keys, self.rows = np.insert(self.keys, before, new), np.insert(self.rows, before, 0.0, axis=0)
        return self._find(keys)[0]

    def add(self, keys: Ints, rows: Floats) -> None:
        """Add ``n × width`` rows to those of ``n`` keys, which may repeat."""
        places = self.places(keys)
        np.add.at(self.rows, places, rows)

    def drop(self, unwanted: Bools) -> None:
        """Forget the rows where ``unwanted`` is true."""
        self.keys, self.rows = self.keys[~unwanted], self.rows[~unwanted]

    def _find(self, keys: Ints) -> tuple[Ints, Bools]:
        places = np.searchsorted(self.keys, keys)
        if not len(self.keys):
            return places, np.zeros(keys.shape, bool)
        return places, self.keys.take(places, mode="clip") == keys
