"""Colours and label positions for the regions of a raster of station numbers, NaN where there is none."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from mmkernel.basics import Floats, Ints

_SPOTS = 40


def colour_numbers(stations: Floats, count: int, colours: int) -> Ints:
    """A colour for each of ``count`` stations. Where there are too few, neighbours get different ones."""
    chosen = np.arange(count) % colours
    if count <= colours:
        return chosen
    sides = [(stations[1:], stations[:-1]), (stations[:, 1:], stations[:, :-1])]
    borders = np.hstack([np.stack(side).reshape(2, -1) for side in sides])
    borders = borders[:, np.abs(borders[0] - borders[1]) > 0].astype(int)
    here, there = np.hstack([borders, borders[::-1]])
    done = np.zeros(count, bool)
    for station in largest_first(stations):
        neighbours = there[(here == station) & done[there]]
        shared, used = (np.bincount(chosen[some], minlength=colours) for some in (neighbours, done))
        chosen[station], done[station] = np.lexsort((used, shared))[0], True
    return chosen


def label_spots(stations: Floats) -> Iterator[tuple[int, Ints]]:
    """Each station, the largest first, with some of its cells, those deepest in its region first."""
    numbered = np.nan_to_num(stations, nan=-1).astype(int)
    windows = ndimage.find_objects(numbered + 1)
    for station in largest_first(stations):
        rows, columns = windows[station]
        depth = ndimage.distance_transform_edt(np.pad(numbered[rows, columns] == station, 1))[1:-1, 1:-1]
        row, column = np.nonzero(depth >= depth.max() / 3)
        order = np.argsort(-depth[row, column], kind="stable")[:: 1 + len(row) // _SPOTS]
        yield station, (row[order] + rows.start) * stations.shape[1] + column[order] + columns.start


def largest_first(stations: Floats) -> list[int]:
    """The stations that have cells, by their number of cells."""
    present, sizes = np.unique(stations[~np.isnan(stations)].astype(int), return_counts=True)
    return present[np.argsort(-sizes, kind="stable")].tolist()
