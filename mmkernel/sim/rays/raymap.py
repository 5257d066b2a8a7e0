"""Trace a scene once, keep the result on disk, and look vehicles up in it."""

import hashlib
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree

from mmkernel.basics import Floats, expand_ranges
from mmkernel.errors import InputError
from mmkernel.io import cache_dir, load_state, save_state
from mmkernel.sim.rays import images, sionna_rt
from mmkernel.sim.rays.beams import FAN_RAYS
from mmkernel.sim.rays.fresnel import concrete_permittivity
from mmkernel.sim.rays.paths import LIMITS, Paths, take
from mmkernel.sim.scene import VEHICLE_HEIGHT_M, Scene

TRACERS = {"builtin": images.find_paths, "sionna": sionna_rt.find_paths}
SPACING_M = 2.0
MAX_OFFSET_M = 10.0
"""How far a vehicle may be from the nearest road point."""
FORMAT = "mmkernel-rays"
VERSION = 1
"""Part of every cache key: raise it with any change to what a tracer returns."""


class RayMap:
    """The paths from every station to ``points_m``, the ``P × 2`` points sampled along the roads."""

    def __init__(self, points_m: Floats, paths: Paths) -> None:
        """``paths.vehicle`` is a row of ``points_m``."""
        self.points_m = points_m
        self._paths = paths
        self._first = np.searchsorted(paths.vehicle, np.arange(len(points_m) + 1))
        self._tree = KDTree(points_m)

    def paths(self, positions_m: Floats) -> Paths:
        """The paths to ``V × 2`` vehicles, each of which gets those of the nearest road point."""
        positions_m = np.asarray(positions_m, dtype=np.float64)
        if positions_m.ndim != 2 or positions_m.shape[1] != 2 or not np.isfinite(positions_m).all():
            raise InputError(f"positions must be finite and of shape (V, 2); got shape {positions_m.shape}")
        offset_m, point = self._tree.query(positions_m)
        if (offset_m > MAX_OFFSET_M).any():
            east, north = positions_m[offset_m.argmax()]
            raise InputError(
                f"position ({east:g}, {north:g}) is over {MAX_OFFSET_M:g} m from any traced road"
            )
        vehicle, rows = expand_ranges(self._first[point], self._first[point + 1])
        return replace(take(self._paths, rows), vehicle=vehicle)


def trace(scene: Scene, carrier_hz: float, *, tracer: str = "builtin") -> RayMap:
    """Find the line of sight and up to two reflections from every station to every road point.

    ``tracer`` is ``"builtin"`` or ``"sionna"``. The result is cached on disk under a digest of its inputs.
    """
    _check(scene, tracer)
    points_m = road_points(scene)
    key = _cache_key(scene, points_m, carrier_hz, tracer)
    entry = cache_dir() / "rays" / f"{key}.npz"
    paths = _load(entry)
    if paths is None:
        outdoors = np.flatnonzero(~indoors(scene, points_m))
        paths = TRACERS[tracer](scene, points_m[outdoors], carrier_hz)
        paths = replace(paths, vehicle=outdoors[paths.vehicle])
        _save(entry, paths)
    return RayMap(points_m, paths)


def road_points(scene: Scene) -> Floats:
    """The middles of equal pieces of each road, none longer than ``SPACING_M``: ``P × 2``."""
    roads = np.array(scene.roads, dtype=object)
    pieces = np.ceil(shapely.length(roads) / SPACING_M).astype(np.int64)
    road, piece = expand_ranges(np.zeros_like(pieces), pieces)
    points = shapely.line_interpolate_point(roads[road], (piece + 0.5) / pieces[road], normalized=True)
    return shapely.get_coordinates(points)


def indoors(scene: Scene, points_m: Floats) -> np.ndarray:
    """Mark the points that are under a building, where no ray arrives."""
    footprints, _ = scene.obstacles
    _, covered = shapely.STRtree(shapely.points(points_m)).query(footprints, "intersects")
    return np.isin(np.arange(len(points_m)), covered)


def _check(scene: Scene, tracer: str) -> None:
    if tracer not in TRACERS:
        raise InputError(f"unknown tracer {tracer!r}; choose from {', '.join(TRACERS)}")
    if scene.heights_m.shape != (len(scene.buildings),) or not np.isfinite(scene.heights_m).all():
        raise InputError("the scene needs one finite height for each building")
    stations_m = scene.stations_m
    if stations_m.shape[1:] != (3,) or not np.isfinite(stations_m).all() or (stations_m[:, 2] <= 0).any():
        raise InputError("each station needs a finite east, north and height, and must be above the ground")


def _cache_key(scene: Scene, points_m: Floats, carrier_hz: float, tracer: str) -> str:
    effort = FAN_RAYS if tracer == "builtin" else (sionna_rt.installed_version(), sionna_rt.SAMPLES)
    limits = (*LIMITS, VEHICLE_HEIGHT_M)
    settings = (VERSION, tracer, effort, limits, float(carrier_hz), concrete_permittivity(float(carrier_hz)))
    arrays = (scene.heights_m, scene.stations_m, points_m)
    digest = hashlib.sha256(repr((settings, [array.shape for array in arrays])).encode())
    for array in arrays:
        digest.update(array.astype("<f8").tobytes())
    for building in scene.buildings:
        digest.update(building.wkb)
    return digest.hexdigest()[:32]


def _load(entry: Path) -> Paths | None:
    """Read a cache entry, unless it is missing, damaged or another entry's copy."""
    try:
        state = load_state(entry, FORMAT, VERSION)
        return Paths(**state["paths"]) if state["key"] == entry.stem else None
    except (InputError, KeyError, TypeError):
        return None


def _save(entry: Path, paths: Paths) -> None:
    try:
        save_state(entry, FORMAT, VERSION, {"key": entry.stem, "paths": vars(paths)})
    except OSError as error:
        message = f"cannot cache the traced rays in {entry.parent}: {error.strerror}; set MMKERNEL_CACHE"
        warnings.warn(message, stacklevel=3)
