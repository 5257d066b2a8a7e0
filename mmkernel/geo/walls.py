"""The walls of buildings, and casting many rays at them at once.

Walls are vertical, so a ray is a line on the map with a height that changes at a constant rate. Points and
directions on the map are complex numbers, east + i north.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from mmkernel.basics import Floats, Ints, Points, expand_ranges

STEP_M = 12.0
CELL_M = 4.0
MAX_CELLS = 1_000_000
CLEARANCE_M = 1e-6
"""A ray ignores walls this close to either end, and so the walls that it is reflected by."""


def as_points(coordinates_m: Floats) -> Points:
    """Turn rows that start with east and north into complex numbers."""
    return coordinates_m[..., 0] + 1j * coordinates_m[..., 1]


def cross(a: Points, b: Points) -> Floats:
    """Positive where ``b`` points to the left of ``a``."""
    return a.real * b.imag - a.imag * b.real


@dataclass(frozen=True, eq=False)
class Rays:
    """``R`` rays. One that sinks below the ground comes up again, as its reflection does."""

    origin: Points
    direction: Points
    """Of unit length."""
    length_m: Floats
    """On the map."""
    height_m: Floats
    """At the origin; negative for a ray that the ground has already reflected."""
    slope: Floats


class Crossings(NamedTuple):
    """Where rays meet walls on the map, whether they pass over them or not."""

    ray: Ints
    wall: Ints
    distance_m: Floats


class Walls:
    """Every edge of every footprint, running from ``start`` to ``end`` with the outside on its right."""

    def __init__(self, footprints: NDArray[np.object_], heights_m: Floats) -> None:
        rings, building = shapely.get_rings(shapely.orient_polygons(footprints), return_index=True)
        coordinates, ring = shapely.get_coordinates(rings, return_index=True)
        corners = as_points(coordinates)
        edges = np.flatnonzero((ring[:-1] == ring[1:]) & (corners[:-1] != corners[1:]))
        self.start, self.end = corners[edges], corners[edges + 1]
        self.tangent = (self.end - self.start) / np.abs(self.end - self.start)
        self._building = building[ring[edges]]
        self.top_m = heights_m[self._building]
        self._grid = _Grid(np.stack([coordinates[edges], coordinates[edges + 1]], axis=1))

    def mirror(self, points: Points, wall: Ints) -> Points:
        """The image of each point in its wall."""
        return self.start[wall] + self.tangent[wall] ** 2 * np.conj(points - self.start[wall])

    def in_front(self, points: Points, wall: Ints) -> Floats:
        """How far each point is outside the plane of its wall, in metres."""
        return cross(points - self.start[wall], self.tangent[wall])

    def cast(self, rays: Rays) -> tuple[Floats, Crossings]:
        """How far each ray gets on the map, and its crossings up to and with the wall that stops it."""
        reach_m = rays.length_m.copy()
        found = [Crossings(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        flying = np.arange(len(reach_m))
        travelled_m = 0.0
        while len(flying := flying[reach_m[flying] > travelled_m]):
            ray, wall, distance_m = step = self._cross_step(rays, flying, travelled_m)
            stopped = np.abs(rays.height_m[ray] + rays.slope[ray] * distance_m) < self.top_m[wall]
            np.minimum.at(reach_m, ray[stopped], distance_m[stopped])
            found.append(step)
            travelled_m += STEP_M
        ray, wall, distance_m = map(np.concatenate, zip(*found, strict=True))
        reached = distance_m <= reach_m[ray] + CLEARANCE_M
        return reach_m, Crossings(ray[reached], wall[reached], distance_m[reached])

    def obstruction(self, rays: Rays) -> tuple[Floats, Floats]:
        """Each ray's metres inside buildings, and how far the worst roof's edge rises into it.

        An edge ``h`` above the ray, at ``d₁`` and ``d₂`` from its ends, rises by ``h √(2 / d₁ + 2 / d₂)``.
        That is positive if the ray is blocked, and −∞ if it crosses no wall. Rays must stay above the ground.
        """
        steps = np.arange(0, rays.length_m.max(initial=0) + STEP_M, STEP_M)
        found = [self._cross_step(rays, np.flatnonzero(rays.length_m > step), step) for step in steps]
        ray, wall, distance_m = map(np.concatenate, zip(*found, strict=True))
        inside_m, rise = np.zeros(len(rays.origin)), np.full(len(rays.origin), -np.inf)
        above_m = self.top_m[wall] - rays.height_m[ray] - rays.slope[ray] * distance_m
        np.maximum.at(rise, ray, above_m * np.sqrt(2 / distance_m + 2 / (rays.length_m[ray] - distance_m)))

        def below_m(ray: Ints, top_m: Floats, reach_m: Floats) -> Floats:
            """How much of a ray's first ``reach_m`` lies lower than ``top_m``."""
            slope = np.where(rays.slope[ray] == 0, 1e-12, rays.slope[ray])
            level_m = np.clip((top_m - rays.height_m[ray]) / slope, 0, reach_m)
            return np.where(slope > 0, level_m, reach_m - level_m)

        leaving = np.sign(cross(rays.direction[ray], self.tangent[wall]))
        np.add.at(inside_m, ray, leaving * below_m(ray, self.top_m[wall], distance_m))
        back = np.argsort(-distance_m)
        last = back[np.unique((ray * len(self.top_m) + self._building[wall])[back], return_index=True)[1]]
        ray, wall = (part[last[leaving[last] < 0]] for part in (ray, wall))  # these rays end indoors
        np.add.at(inside_m, ray, below_m(ray, self.top_m[wall], rays.length_m[ray]))
        return inside_m.clip(min=0), rise

    def _cross_step(self, rays: Rays, flying: Ints, travelled_m: float) -> Crossings:
        """The crossings in the next ``STEP_M`` of the flying rays."""
        origin, direction = rays.origin[flying], rays.direction[flying]
        row, wall = self._grid.near(origin + (travelled_m + STEP_M / 2) * direction)
        origin, direction = origin[row], direction[row]
        # Two walls get the same side for the corner they share, so no ray slips between them.
        start_left = cross(direction, self.start[wall] - origin) > 0
        end_left = cross(direction, self.end[wall] - origin) > 0
        met = np.flatnonzero(start_left != end_left)
        ray, wall = flying[row[met]], wall[met]
        with np.errstate(divide="ignore", invalid="ignore"):  # a ray along a wall does not cross it
            distance_m = self.in_front(origin[met], wall) / cross(self.tangent[wall], direction[met])
        within = distance_m >= max(travelled_m, CLEARANCE_M)
        within &= distance_m < np.minimum(travelled_m + STEP_M, rays.length_m[ray] - CLEARANCE_M)
        return Crossings(ray[within], wall[within], distance_m[within])


class _Grid:
    """Square cells, each listing the segments (``W × 2 × 2``) within half a step of any point in it."""

    def __init__(self, segments_m: Floats) -> None:
        corners = segments_m.reshape(-1, 2) if len(segments_m) else np.zeros((1, 2))
        self._low = corners.min(axis=0) - STEP_M
        size_m = corners.max(axis=0) + STEP_M - self._low
        self._cell_m = max(CELL_M, np.sqrt(size_m.prod() / MAX_CELLS))
        self._shape = np.ceil(size_m / self._cell_m).astype(np.int64)
        centres = self._low + (np.indices(self._shape).reshape(2, -1).T + 0.5) * self._cell_m
        cell, self._segment = shapely.STRtree(shapely.linestrings(segments_m)).query(
            shapely.points(centres), "dwithin", STEP_M / 2 + self._cell_m * np.sqrt(0.5)
        )
        self._first = np.searchsorted(cell, np.arange(len(centres) + 1))

    def near(self, points: Points) -> tuple[Ints, Ints]:
        """Pairs of a point's row and a segment, among them all that are within half a step."""
        east, north = (
            np.clip((along - low) / self._cell_m, 0, count - 1).astype(np.int64)
            for along, low, count in zip((points.real, points.imag), self._low, self._shape, strict=True)
        )
        cell = east * self._shape[1] + north
        row, entry = expand_ranges(self._first[cell], self._first[cell + 1])
        return row, self._segment[entry]
