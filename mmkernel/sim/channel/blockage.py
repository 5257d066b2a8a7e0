"""Whether buildings cut the straight line from a station to a vehicle."""

import math

import numpy as np
import shapely

from mmkernel.bandit.policy import Bools, Floats, Ints
from mmkernel.sim.scene import VEHICLE_HEIGHT_M, Scene

_SECTORS = 1024


class Blockage:
    """An exact test in three dimensions. Walls are indexed by their bearing from each station."""

    def __init__(self, scene: Scene) -> None:
        rings, building = shapely.get_rings(np.array(scene.buildings, object), return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        starts = (ring[:-1] == ring[1:]).nonzero()[0]
        points = corners[:, 0] + 1j * corners[:, 1]
        self._start, self._span = points[starts], points[starts + 1] - points[starts]
        self._height_m = scene.heights_m[building[ring[starts]]]
        self._sites = scene.stations_m[:, 0] + 1j * scene.stations_m[:, 1]
        self._site_height_m = scene.stations_m[:, 2]

        indexes = [self._walls_by_sector(site) for site in self._sites]
        self._walls = np.concatenate([np.empty(0, np.int64), *(walls for walls, _ in indexes)])
        self._edges = np.concatenate([[0], *(counts for _, counts in indexes)]).cumsum()

    def clear(self, station: Ints, positions_m: Floats) -> Bools:
        """``L``: true where no wall stands between that station and that ``L × 2`` position."""
        sight = positions_m[:, 0] + 1j * positions_m[:, 1] - self._sites[station]
        sector = station * _SECTORS + _sector(np.angle(sight)) % _SECTORS
        link, entry = _ranges(self._edges[sector], self._edges[sector + 1])
        wall, site = self._walls[entry], station[link]
        start, span, sight = self._start[wall] - self._sites[site], self._span[wall], sight[link]
        with np.errstate(divide="ignore", invalid="ignore"):  # a parallel wall is never crossed
            along_sight, along_wall = np.array([_cross(start, span), _cross(start, sight)]) / _cross(
                sight, span
            )
            height_m = VEHICLE_HEIGHT_M + (1 - along_sight) * (self._site_height_m[site] - VEHICLE_HEIGHT_M)
        crossed = (along_sight > 0) & (along_sight < 1) & (along_wall >= 0) & (along_wall <= 1)
        return np.bincount(link[crossed & (height_m < self._height_m[wall])], minlength=len(station)) == 0

    def _walls_by_sector(self, site: complex) -> tuple[Ints, Ints]:
        """The walls that reach into each sector, one sector after another, and how many each has."""
        start = self._start - site
        bearing, sweep = np.angle(start), np.angle((start + self._span) * start.conj())
        wall, sector = _ranges(_sector(bearing + sweep.clip(max=0)), _sector(bearing + sweep.clip(min=0)) + 1)
        sector = (sector % _SECTORS).astype(np.uint16)
        return wall[sector.argsort(kind="stable")], np.bincount(sector, minlength=_SECTORS)


def _sector(bearing: Floats) -> Ints:
    return np.floor(bearing * (_SECTORS / math.tau)).astype(np.int64)


def _ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Every integer in each range, with the index of the range it is in."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (stops - counts.cumsum())[owner]


def _cross(a: np.ndarray, b: np.ndarray) -> Floats:
    return a.real * b.imag - a.imag * b.real
