"""The built-in tracer: the image method, for all the receivers of a station at once."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.constants import speed_of_light

from mmkernel.basics import Floats, Ints, Points
from mmkernel.geo import Rays, Walls, as_points
from mmkernel.sim.rays.beams import candidates
from mmkernel.sim.rays.fresnel import angles, concrete_permittivity, reflect
from mmkernel.sim.rays.paths import MAX_BOUNCES, Paths, merge
from mmkernel.sim.scene import VEHICLE_HEIGHT_M, Scene

UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class _Routes:
    """``N`` paths as the map shows them, each by way of ``k`` walls."""

    receiver: Ints
    walls: Ints
    """``N × k``."""
    corners: Points
    """``N × (k + 2)``: the station, the reflection points and the receiver."""

    def __getitem__(self, rows: np.ndarray) -> "_Routes":
        return _Routes(self.receiver[rows], self.walls[rows], self.corners[rows])


@dataclass(frozen=True, eq=False)
class _Profile:
    """The routes seen from the side, unfolded into straight lines. A height below 0 is past the ground."""

    legs_m: Floats
    """``N × (k + 1)`` lengths on the map."""
    directions: Points
    """``N × (k + 1)``."""
    heights_m: Floats
    """``N × (k + 2)``, at the corners."""
    slope: Floats


def find_paths(scene: Scene, points_m: Floats, carrier_hz: float) -> Paths:
    """The paths from every station to ``P × 2`` outdoor points at a vehicle's height."""
    walls = Walls(*scene.obstacles)
    points, receivers = as_points(points_m), shapely.STRtree(shapely.points(points_m))
    parts = []
    for station, station_m in enumerate(scene.stations_m):
        for receiver, sequence in candidates(walls, station_m, receivers):
            routes = _mirror(walls, as_points(station_m), points, receiver, sequence)
            for grounded in (False, True) if sequence.shape[1] < MAX_BOUNCES else (False,):
                clear = routes[_clear(walls, routes, _profile(routes, station_m[2], grounded))]
                profile = _profile(clear, station_m[2], grounded)
                parts.append(_describe(walls, clear, profile, grounded, station, carrier_hz))
    return merge(parts)


def _mirror(walls: Walls, station: Points, points: Points, receiver: Ints, sequence: Ints) -> _Routes:
    """Walk back from each receiver towards the station's images; keep the routes that meet their walls."""
    images = [np.full(len(receiver), station)]
    for wall in sequence.T:
        images.append(walls.mirror(images[-1], wall))
    rows, corners = np.arange(len(receiver)), points[receiver, None]
    for bounce in reversed(range(sequence.shape[1])):
        wall, image, target = sequence[rows, bounce], images[bounce + 1][rows], corners[:, 0]
        ahead_m, behind_m = walls.in_front(target, wall), -walls.in_front(image, wall)
        with np.errstate(divide="ignore", invalid="ignore"):
            hit = target + (image - target) * (ahead_m / (ahead_m + behind_m))
            between_ends = ((hit - walls.start[wall]) * np.conj(hit - walls.end[wall])).real <= 0
        met = (ahead_m > 0) & (behind_m > 0) & between_ends
        rows, corners = rows[met], np.column_stack([hit[met], corners[met]])
    return _Routes(receiver[rows], sequence[rows], np.column_stack([images[0][rows], corners]))


def _profile(routes: _Routes, station_height_m: float, grounded: bool) -> _Profile:
    """A path by way of the ground heads for the receiver's image below it."""
    legs = np.diff(routes.corners, axis=1)
    legs[legs == 0] = 1e-9  # a receiver right under the station
    legs_m = np.abs(legs)
    end_height_m = -VEHICLE_HEIGHT_M if grounded else VEHICLE_HEIGHT_M
    slope = (end_height_m - station_height_m) / legs_m.sum(axis=1)
    travelled_m = np.column_stack([np.zeros(len(legs)), legs_m.cumsum(axis=1)])
    return _Profile(legs_m, legs / legs_m, station_height_m + slope[:, None] * travelled_m, slope)


def _clear(walls: Walls, routes: _Routes, profile: _Profile) -> Ints:
    """The routes that meet their own walls below the top and pass over all others."""
    rows = np.flatnonzero((np.abs(profile.heights_m[:, 1:-1]) <= walls.top_m[routes.walls]).all(axis=1))
    for leg in reversed(range(profile.legs_m.shape[1])):  # backwards: the low end is the first to be blocked
        rays = Rays(
            origin=routes.corners[rows, leg + 1],
            direction=-profile.directions[rows, leg],
            length_m=profile.legs_m[rows, leg],
            height_m=profile.heights_m[rows, leg + 1],
            slope=-profile.slope[rows],
        )
        reach_m, _ = walls.cast(rays)
        rows = rows[reach_m == rays.length_m]
    return rows


def _normals(walls: Walls, routes: _Routes, profile: _Profile, grounded: bool) -> list[Floats]:
    """The ``N × 3`` normals of the reflecting surfaces, in the order they are met."""
    normals = [
        np.column_stack([tangent.imag, -tangent.real, np.zeros(len(tangent))])
        for tangent in walls.tangent[routes.walls.T]
    ]
    if not grounded:
        return normals
    if not normals:
        return [np.tile(UP, (len(routes.receiver), 1))]
    ground_first = profile.heights_m[:, 1:2] < 0
    return [np.where(ground_first, UP, normals[0]), np.where(ground_first, normals[0], UP)]


def _describe(
    walls: Walls, routes: _Routes, profile: _Profile, grounded: bool, station: int, carrier_hz: float
) -> Paths:
    """Give each clear route its gain, length and angles."""
    stretch = np.hypot(1, profile.slope)
    length_m = profile.legs_m.sum(axis=1) * stretch
    heading = profile.directions[:, 0]
    departure = np.column_stack([heading.real, heading.imag, profile.slope]) / stretch[:, None]
    normals = _normals(walls, routes, profile, grounded)
    arrival, share = reflect(departure, normals, concrete_permittivity(carrier_hz))
    free_space = np.minimum(speed_of_light / carrier_hz / (4 * np.pi * length_m), 1) ** 2
    return Paths(
        routes.receiver,
        np.full(len(length_m), station),
        share * free_space,
        length_m,
        np.full(len(length_m), len(normals)),
        *angles(departure),
        *angles(-arrival),
    )
