"""Merge rows that are nearly alike into one with less noise, so that a large log can be solved."""

import numpy as np

from mmkernel.basics import Floats, Ints, joint_key, mean_of_each
from mmkernel.context import ANGLE, COUNT, DOPPLER, STATION
from mmkernel.fitting.model.members import DRIVE, EAST, NORTH, ROW, SITE, TIME

_MOST_LABELS = 64
"""An own column with no more values is taken to hold labels. A 5G cell has up to so many beams."""


def pool(table: Floats, cells: int, own_columns: int = 0) -> Floats:
    """Average a table of rows, residuals and noise in a grid that leaves about ``cells``, with less noise.

    Cells are of one size, so a parked car's rows merge long before those of a road that was driven once.
    ``own_columns`` counts the contexts' columns after the five. A mean of their values may be none that a
    kernel can read, so they keep those of the cell's first row.
    """
    if len(table) <= cells:
        return table
    own = range(len(ROW), len(ROW) + own_columns)
    stations = np.unique(table[:, STATION], return_inverse=True)[1]
    groups = _parted_by_labels(stations, table[:, own], cells)
    cell = _cell_of_each(groups, _points(table, stations, own_columns), cells)
    _, first, counts = np.unique(cell, return_index=True, return_counts=True)

    pooled = mean_of_each(cell, table)
    angles = table[:, ANGLE]
    pooled[:, ANGLE] = np.arctan2(np.bincount(cell, np.sin(angles)), np.bincount(cell, np.cos(angles)))
    unaveraged = [STATION, SITE, DRIVE, TIME, *own]
    pooled[:, unaveraged] = table[first][:, unaveraged]
    pooled[:, -1] /= counts
    return pooled


def _parted_by_labels(groups: Ints, columns: Floats, cells: int) -> Ints:
    """Part the groups by each column of labels, as long as that leaves each group two of the cells."""
    for column in columns.T:
        values, labels = np.unique(column, return_inverse=True)
        distinct, parted = np.unique(groups * len(values) + labels, return_inverse=True)
        if len(values) <= _MOST_LABELS and 2 * len(distinct) <= cells:
            groups = parted
    return groups


def _points(table: Floats, stations: Ints, own_columns: int) -> Floats:
    """Return the rows as points from zero up, in units that make a step matter alike along each axis."""
    points = table[:, [EAST, NORTH, DOPPLER, COUNT, *range(len(ROW), table.shape[1] - 2)]]
    points -= points.min(axis=0)
    spread = np.sqrt(np.mean((points - mean_of_each(stations, points)[stations]) ** 2, axis=0))
    units = np.full(len(spread), 2.0)  # covariates and buildings are of order one
    units[:2] = np.hypot(*spread[:2])
    units[2:4] = 4 * spread[2:4]
    units[4 : 4 + own_columns] = spread[4 : 4 + own_columns]
    return points / np.maximum(units, 1e-9)


def _cell_of_each(groups: Ints, points: Floats, cells: int) -> Ints:
    """Number the cells of about the finest grid that has no more than ``cells``. Groups share no cell."""

    def grid(log_side: float) -> Ints:
        steps = (points / 2**log_side).clip(max=2**62).astype(np.int64)
        return np.unique(joint_key(groups, *steps.T), return_inverse=True)[1]

    fine = -14.0
    coarse = 4.0 if points.shape[1] == 4 else 20.0  # a blank covariate lies far from the rest
    for _ in range(8):
        middle = (fine + coarse) / 2
        if grid(middle).max() < cells:
            coarse = middle
        else:
            fine = middle
    return grid(coarse)
