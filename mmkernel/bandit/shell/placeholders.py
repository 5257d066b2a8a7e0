"""Which measured values are a modem's mark for no value. With any offset, only the other values can tell."""

import math

import numpy as np

from mmkernel.bandit.inputs import placeholder_warning
from mmkernel.bandit.network import Incidents
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Floats

_MARKS = (-300, -256, -255, -200, -128, -1, 0, 1, 99, 100, 127, 255)
_MARGIN_DB = 10.0  # a true power may lie this far outside those that were seen before it


class Placeholders(Stateful):
    """A usual mark is a placeholder if it lies clear of all other powers so far."""

    _saved = saved("_lowest_db", "_highest_db")

    def __init__(self, incidents: Incidents) -> None:
        self._incidents = incidents
        self._lowest_db = math.inf
        self._highest_db = -math.inf

    def left_out(self, powers_db: Floats) -> Floats:
        """The powers, with NaN in place of each placeholder. Those are counted, and the user is told."""
        marked = np.isin(powers_db, _MARKS)
        others = powers_db[np.isfinite(powers_db) & ~marked]
        self._lowest_db = float(others.min(initial=self._lowest_db))
        self._highest_db = float(others.max(initial=self._highest_db))
        marked &= (powers_db < self._lowest_db - _MARGIN_DB) | (powers_db > self._highest_db + _MARGIN_DB)
        if not marked.any():
            return powers_db
        self._incidents.drop("measurements", marked.sum(), placeholder_warning(powers_db[marked]))
        return np.where(marked, np.nan, powers_db)
