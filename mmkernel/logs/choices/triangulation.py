"""Where the masts stand, from a log that gives each row's place only as seen from its own station.

A vehicle's place is its station's mast plus the row's offset, p = m + o, and it does not jump at a handover.
So three rows of one vehicle that follow each other lie nearly on a line, and the rows of one scan coincide.
Each of those is a linear equation in the masts.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from mmkernel.basics import Floats, Ints, Points
from mmkernel.context import Masts

_LONGEST_GAP = 3.0  # of the usual time between a vehicle's rows
_WIDTH_M, _ROUNDS = 5.0, 10  # of Cauchy's loss, and of reweighting for it
_WORST_FIT = 0.15  # the median residual, as a share of the median offset


def triangulate(station: Ints, offset: Points, time: Floats, vehicle: Ints, count: int) -> Masts:
    """The masts of ``count`` stations, from ``n`` rows. If the rows disagree, each has a frame of its own."""
    order = np.lexsort((time, vehicle))
    of_rows = _continuity(time[order], vehicle[order])
    of_masts = of_rows @ sparse.csr_array(
        (np.ones(len(order)), (np.arange(len(order)), station[order])), (len(order), count)
    )
    telling = abs(of_masts).sum(axis=1) > 1e-6
    apart = Masts(np.zeros(count, complex), np.arange(count))
    if not telling.any():
        return apart
    design, target = of_masts[telling], -(of_rows @ offset[order])[telling]
    place, weights = np.zeros(count, complex), np.ones(len(target))
    for _ in range(_ROUNDS):
        weighted = design.T * weights
        place = np.atleast_1d(
            spsolve((weighted @ design + 1e-9 * sparse.eye_array(count)).tocsc(), weighted @ target)
        )
        residuals = np.abs(design @ place - target)
        weights = 1 / (1 + (residuals / _WIDTH_M) ** 2)
    if np.median(residuals) > _WORST_FIT * np.median(np.abs(offset)):
        return apart
    return Masts(place, connected_components(abs(design).T @ abs(design) > 1e-6)[1])


def _continuity(time: Floats, vehicle: Ints) -> sparse.csr_array:
    """Sums of ``n`` ordered places that should be zero: one, less the line between its neighbours."""
    gaps = np.where(np.diff(vehicle) == 0, np.diff(time), np.inf)
    usual = gaps[(gaps > 0) & np.isfinite(gaps)]
    near = gaps <= _LONGEST_GAP * (np.median(usual) if len(usual) else 0.0)
    before, after = np.r_[np.inf, np.where(near, gaps, np.inf)], np.r_[np.where(near, gaps, np.inf), np.inf]
    (rows,) = np.nonzero(np.isfinite(before + after) | (before == 0))
    before, after = before[rows], after[rows]
    share = np.divide(before, before + after, out=np.zeros(len(rows)), where=before > 0)
    values = np.column_stack([share - 1, np.ones(len(rows)), -share])
    columns = np.minimum(rows[:, None] + (-1, 0, 1), len(time) - 1)
    return sparse.csr_array(
        (values.ravel(), (np.arange(len(rows)).repeat(3), columns.ravel())), (len(rows), len(time))
    )
