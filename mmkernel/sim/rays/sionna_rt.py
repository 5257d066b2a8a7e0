"""Sionna RT as a second tracer, on the same buildings and with the same mechanisms as the built-in one.

It runs in a process of its own, because it aborts the interpreter when the system's LLVM does not suit it.
"""

import ctypes.util
import importlib.metadata
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import shapely

from mmkernel.basics import Floats
from mmkernel.errors import InputError
from mmkernel.io import load_state, save_state
from mmkernel.sim.rays.paths import RANGE_M, Paths, merge
from mmkernel.sim.scene import VEHICLE_HEIGHT_M, Scene

SAMPLES = 100_000
"""Rays that Sionna shoots from a station to find the reflecting surfaces."""
EXCHANGE = ("mmkernel-sionna-job", 1)
"""The format and version of the temporary files between the two processes."""


def installed_version() -> str:
    """Sionna RT's version, found without importing it."""
    try:
        return importlib.metadata.version("sionna-rt")
    except importlib.metadata.PackageNotFoundError:
        raise InputError("the sionna tracer needs Sionna RT: pip install 'mmkernel[sionna]'") from None


def find_paths(scene: Scene, points_m: Floats, carrier_hz: float, samples: int = SAMPLES) -> Paths:
    """The paths from every station to ``P × 2`` outdoor points at a vehicle's height."""
    installed_version()
    job = {
        "triangles_m": triangles(scene, points_m),
        "stations_m": scene.stations_m,
        "receivers_m": np.column_stack([points_m, np.full(len(points_m), VEHICLE_HEIGHT_M)]),
        "carrier_hz": carrier_hz,
        "samples": samples,
    }
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "job.npz"
        save_state(exchange, *EXCHANGE, job)
        _run_worker(exchange)
        return merge([Paths(**load_state(exchange, *EXCHANGE))])


def triangles(scene: Scene, points_m: Floats) -> Floats:
    """The walls, flat roofs and ground as ``T × 3 × 3`` corners."""
    everything = np.concatenate([points_m, scene.stations_m[:, :2], np.zeros((1, 2))])
    ground = shapely.box(*everything.min(axis=0) - RANGE_M / 2, *everything.max(axis=0) + RANGE_M / 2)
    faces = [_level(ground, 0.0)]
    for footprint, height_m in zip(*scene.obstacles, strict=True):
        faces.append(_level(footprint, height_m))
        for ring in shapely.get_rings(shapely.remove_repeated_points(footprint)):
            foot = shapely.get_coordinates(shapely.force_3d(ring), include_z=True)
            eaves = foot + np.array([0, 0, height_m])
            faces.append(np.stack([foot[:-1], foot[1:], eaves[1:]], axis=1))
            faces.append(np.stack([foot[:-1], eaves[1:], eaves[:-1]], axis=1))
    return np.concatenate(faces)


def _level(polygon: shapely.Polygon, height_m: float) -> Floats:
    pieces = shapely.force_3d(shapely.constrained_delaunay_triangles(polygon), height_m)
    return shapely.get_coordinates(pieces, include_z=True).reshape(-1, 4, 3)[:, :3]


def _run_worker(exchange: Path) -> None:
    environment = dict(os.environ)
    if llvm := ctypes.util.find_library("LLVM-19"):  # left alone, Dr.Jit may pick an older one beside it
        environment.setdefault("DRJIT_LIBLLVM_PATH", llvm)
    command = [sys.executable, "-m", "mmkernel.sim.rays.sionna_worker", str(exchange)]
    worker = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
    if worker.returncode == 0:
        return
    cause = (worker.stderr.strip().splitlines() or [f"exit status {worker.returncode}"])[-1][:200]
    if "llvm" in worker.stderr.lower():
        raise InputError(
            "Sionna RT found no LLVM that it can use: install LLVM 19 (apt install libllvm19) and point "
            f"DRJIT_LIBLLVM_PATH at the library, or use the builtin tracer ({cause})"
        )
    raise InputError(f"Sionna RT failed: {cause}")
