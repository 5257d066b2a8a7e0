"""Which rows of a log were measured together."""

import numpy as np
import pandas as pd

from mmkernel.basics import Floats, Ints

_JITTER_S = 0.2  # apps stamp each cell of a scan as they write it


def same_time(time: Floats, vehicle: Ints) -> Ints:
    """Each row's step, counted in order of time and then vehicle."""
    return pd.DataFrame({"time": time, "vehicle": vehicle}).groupby(["time", "vehicle"]).ngroup().to_numpy()


def scan_times(time: Floats, vehicle: Ints, station: Ints, scan_s: float | None) -> Floats:
    """The time at which each row's scan began.

    A scan lasts up to ``scan_s``, and ends when a station is heard again. With no ``scan_s``, rows a moment
    apart are one scan if the scans that this gives lie well apart.
    """
    longest = _JITTER_S if scan_s is None else scan_s
    order = np.lexsort((time, vehicle))
    gaps = np.diff(time[order])
    if not ((gaps > 0) & (gaps <= longest)).any():
        return time
    began = np.empty(len(time))
    owner, start, last, heard = None, 0.0, 0.0, set[int]()
    for row, who, now, cell in zip(
        *(own.tolist() for own in (order, vehicle[order], time[order], station[order])), strict=True
    ):
        if who != owner or now - start > longest or (cell in heard and now != last):
            owner, start, heard = who, now, set()
        began[row], last = start, now
        heard.add(cell)
    pauses = np.diff(began[order])
    distinct = (pauses > 0).any() and np.median(pauses[pauses > 0]) >= 4 * longest
    return began if distinct or scan_s is not None else time
