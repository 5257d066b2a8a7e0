"""Holds the masts of a log against the first live contexts.

Two candidates of one vehicle should place it alike. A mast is confirmed once it agrees with another.
"""

import numpy as np

from mmkernel.bandit.offline import MOVED_M, OfflineLog
from mmkernel.bandit.slots import SlotMap, column
from mmkernel.bandit.stateful import saved
from mmkernel.basics import Bools, Floats, Ints, Points
from mmkernel.context import DISTANCE, STATION, offsets

_PERIODS = 1000  # for so long masts are checked, so that one that is never met costs nothing for ever
_MOST_VEHICLES = 64  # a period, which keeps the cost flat
_BEARING_ERROR = 0.05  # radians that a context may be off, which moves a far vehicle further
_MOST_DOUBTS = 6  # three periods against confirmed masts, so that one wild fix moves none


class MastCheck(SlotMap):
    """The stations that logs taught, under their ids."""

    place: Points = column(0j)
    """Of the mast, in its ``frame``."""
    frame: Ints = column(0)
    estimated: Bools = column(False)
    """Whether its log had no masts, and was read about reference points."""
    confirmed: Bools = column(False)
    doubts: Ints = column(0)

    _saved = saved("_periods_left")

    def __init__(self) -> None:
        super().__init__()
        self._periods_left = 0

    def begin(self, log: OfflineLog) -> None:
        """Watch the masts of a log's stations, in frames that no earlier log has."""
        stations, first = np.unique(log.ids, return_index=True)
        first = first[stations >= 0]
        free_frame = self.frame[self.slots].max(initial=-1) + 1
        slots = self.open(stations[stations >= 0])
        self.reset(slots)
        self.place[slots] = log.links.masts.place[first]
        self.frame[slots] = free_frame + log.links.masts.frame[first]
        self.estimated[slots] = log.masts_estimated
        self._periods_left = _PERIODS

    def misplaced(self, contexts: Floats, mask: Bools) -> Ints:
        """Take in ``V × C × 5`` live contexts. Returns the slots of the masts that stand elsewhere."""
        self._periods_left -= 1
        if self._periods_left <= 0 or self.confirmed[self.slots].all():
            self.drop(self.slots)
            return self.slots
        stride = 1 + len(mask) // _MOST_VEHICLES
        some = slice(self._periods_left % stride, None, stride)
        self._compare(contexts[some], mask[some])
        slots = self.slots
        return slots[(self.doubts[slots] >= _MOST_DOUBTS) & ~self.confirmed[slots]]

    def _compare(self, contexts: Floats, mask: Bools) -> None:
        """A mast gets two doubts from a confirmed one that disagrees, or from two others; else one."""
        slots = np.where(mask, self.find(contexts[..., STATION].astype(np.int64)), -1)
        mine = slots[:, :, None]
        other = slots[:, None]
        comparable = (mine >= 0) & (other >= 0) & (mine != other) & (self.frame[mine] == self.frame[other])

        places = self.place[slots] + offsets(contexts)
        apart_m = np.abs(places[:, :, None] - places[:, None])
        tolerance_m = MOVED_M + _BEARING_ERROR * contexts[..., DISTANCE].max(axis=1, initial=0)
        agreeing = comparable & (apart_m < tolerance_m[:, None, None])
        self.confirmed[slots[agreeing.any(axis=2)]] = True

        witnesses = (comparable * (1 + self.confirmed[other])).sum(axis=2)
        doubts = np.zeros_like(self.doubts)
        np.maximum.at(doubts, slots, np.minimum(witnesses, 2))
        self.doubts += doubts
