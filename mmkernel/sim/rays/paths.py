"""The paths from the stations to a set of vehicles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Paths:
    """``N`` paths as flat arrays, sorted by vehicle, then station, then falling gain.

    A link with no path has no row. Angles are radians and give the direction from that end towards the
    path: azimuth anticlockwise from east in [-π, π], zenith from straight up in [0, π].
    """

    vehicle: NDArray[np.int64]
    """The row in the positions that were asked for."""
    station: NDArray[np.int64]
    gain: NDArray[np.float64]
    """Linear power gain between isotropic, vertically polarised antennas."""
    length_m: NDArray[np.float64]
    bounces: NDArray[np.int64]
    """Reflections on walls and the ground; 0 is the line of sight."""
    station_azimuth: NDArray[np.float64]
    station_zenith: NDArray[np.float64]
    vehicle_azimuth: NDArray[np.float64]
    vehicle_zenith: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.vehicle)
