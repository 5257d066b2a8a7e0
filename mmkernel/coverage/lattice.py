"""A large map from fewer predictions: it is interpolated wherever a test shows the model to be smooth."""

from collections.abc import Callable

import numpy as np

from mmkernel.basics import Floats, Ints

_STRIDES = (8, 4, 2)
_CLEARANCE = 0.5
"""In strides. The model has a kink at each measurement, which a test at the middle of a square would miss."""
_TOLERANCE = 0.05
"""In standard deviations."""
_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def interpolated(
    predict: Callable[[Ints], Floats], nodes: Ints, clear: Floats, progress: Callable[[int], None]
) -> Floats:
    """``n × 2`` means and deviations at ``n × 3`` nodes, each a station, a column and a row.

    A node takes the bilinear blend of the corners of the largest square whose middle that blend gets right.
    The rest are predicted.

    Args:
        predict: Gives such values at any nodes, even beyond the grid.
        nodes: Where they are wanted.
        clear: ``n`` distances from the nearest measurement or mast, in cells.
        progress: Called with the number of nodes that are settled.
    """
    shape = nodes.max(axis=0) + _STRIDES[0] + 1
    keys, known = np.empty(0, int), np.empty((0, 2))

    def exactly(asked: Ints) -> Floats:
        nonlocal keys, known
        wanted = np.ravel_multi_index(tuple(asked.T), shape)
        if len(new := np.setdiff1d(wanted, keys)):
            keys, order = np.unique(np.r_[keys, new], return_index=True)
            known = np.vstack([known, predict(np.column_stack(np.unravel_index(new, shape)))])[order]
        return known[np.searchsorted(keys, wanted)]

    found = np.full((len(nodes), 2), np.nan)
    for stride in _STRIDES:
        tried = np.flatnonzero(np.isnan(found[:, 0]) & (clear >= _CLEARANCE * stride))
        within = nodes[tried, 1:] % stride
        starts = nodes[tried] - np.pad(within, ((0, 0), (1, 0)))
        _, first, square = np.unique(np.ravel_multi_index(tuple(starts.T), shape), True, True)
        steps = np.pad(np.vstack([stride * _CORNERS, [stride // 2] * 2]), ((0, 0), (1, 0)))
        values = exactly((starts[first, None] + steps).reshape(-1, 3)).reshape(-1, 5, 2)
        corners, middle = values[:, :4], values[:, 4]
        smooth = (np.abs(corners.mean(axis=1) - middle) <= _TOLERANCE * middle[:, 1:]).all(axis=1)[square]
        weights = (1 - np.abs(within[smooth, None] / stride - _CORNERS)).prod(axis=2)
        found[tried[smooth]] = np.einsum("nc,ncv->nv", weights, corners[square[smooth]])
        progress(int(np.isfinite(found[:, 0]).sum()))
    rest = np.isnan(found[:, 0])
    found[rest] = exactly(nodes[rest])
    progress(len(nodes))
    return found
