"""The paths from the stations to a set of vehicles, and the limits that every tracer keeps to."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from mmkernel.basics import Floats, Ints

MAX_BOUNCES = 2
RANGE_M = 1000.0
"""The longest path, measured on the map."""
MIN_GAIN = 1e-16
"""-160 dB."""
SAME_LENGTH_M, SAME_ANGLE = 0.01, 1e-3
"""Paths closer than this are one. Sionna's single precision can split a wall in two by 2e-4 radians."""
LIMITS = (MAX_BOUNCES, RANGE_M, MIN_GAIN, SAME_LENGTH_M, SAME_ANGLE)


@dataclass(frozen=True, eq=False)
class Paths:
    """``N`` paths as flat arrays, sorted by vehicle, then station, then falling gain.

    A link with no path has no row. Angles are radians and give the direction from that end towards the
    path: azimuth anticlockwise from east in [-π, π], zenith from straight up in [0, π].
    """

    vehicle: Ints
    """The row in the positions that were asked for."""
    station: Ints
    gain: Floats
    """Linear power gain between isotropic, vertically polarised antennas."""
    length_m: Floats
    bounces: Ints
    """Reflections on walls and the ground; 0 is the line of sight."""
    station_azimuth: Floats
    station_zenith: Floats
    vehicle_azimuth: Floats
    vehicle_zenith: Floats

    def __len__(self) -> int:
        return len(self.vehicle)


def take(paths: Paths, rows: Ints) -> Paths:
    """The given rows, in the given order."""
    return Paths(**{name: column[rows] for name, column in vars(paths).items()})


def merge(parts: Sequence[Paths]) -> Paths:
    """Join unsorted parts into sorted paths, without those that are too weak, too long or repeated."""
    columns: dict[str, np.ndarray] = {
        field.name: np.concatenate(
            [np.empty(0, np.int64 if field.type == Ints else np.float64)]
            + [getattr(part, field.name) for part in parts]
        )
        for field in fields(Paths)
    }
    paths = Paths(**columns)
    in_range = paths.length_m * np.sin(paths.station_zenith) <= RANGE_M
    paths = take(paths, np.flatnonzero(in_range & (paths.gain >= MIN_GAIN)))
    paths = take(paths, np.lexsort((-paths.gain, paths.station, paths.vehicle)))
    return take(paths, np.flatnonzero(~_repeats(paths)))


def _repeats(paths: Paths) -> NDArray[np.bool_]:
    """Mark each path that retraces a stronger one, as happens where two footprints share a façade."""
    repeated = np.zeros(len(paths), bool)
    later = np.arange(len(paths))
    for lag in range(1, len(paths)):
        later = later[later >= lag]
        for column in (paths.vehicle, paths.station):
            later = later[column[later] == column[later - lag]]
        if not len(later):
            break
        twins = later[np.abs(paths.length_m[later] - paths.length_m[later - lag]) < SAME_LENGTH_M]
        same = paths.bounces[twins] == paths.bounces[twins - lag]
        for angle in (paths.station_azimuth, paths.station_zenith, paths.vehicle_azimuth):
            same &= np.cos(angle[twins] - angle[twins - lag]) > np.cos(SAME_ANGLE)
        repeated[twins[same]] = True
    return repeated
