"""What the parts of the simulator hand each other. Coordinates are metres east, north and up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from shapely import LineString, Polygon

VEHICLE_HEIGHT_M = 1.5


@dataclass(frozen=True, eq=False)
class Scene:
    """The fixed geometry that a channel needs, around an origin near the map's centre."""

    buildings: tuple[Polygon, ...]
    """Valid footprints, which may have holes and may touch or overlap."""
    heights_m: NDArray[np.float64]
    """One for each building."""
    roads: tuple[LineString, ...]
    """Centre lines, each street once. Every vehicle is within 10 m of one."""
    stations_m: NDArray[np.float64]
    """``S × 3`` antenna positions. A station's id is its row."""

    @property
    def obstacles(self) -> tuple[NDArray[np.object_], NDArray[np.float64]]:
        """The footprints and heights of the buildings that rise above a vehicle's antenna."""
        tall = self.heights_m > VEHICLE_HEIGHT_M
        return np.array(self.buildings, dtype=object)[tall], self.heights_m[tall]


@dataclass(frozen=True, eq=False)
class Fleet:
    """The ``V`` vehicles on the road in one period."""

    ids: NDArray[np.int64]
    """``V``, rising, never reused."""
    positions_m: NDArray[np.float64]
    """``V × 2``."""
    velocities_mps: NDArray[np.float64]
    """``V × 2``."""
    headings: NDArray[np.float64] | None = None
    """``V``, in radians anticlockwise from east: where each points, even at rest. Default: as it moves."""
