"""Direct geometry, UMi path loss and spatially consistent randomness, which both models use."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft
from scipy.constants import speed_of_light

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.sim.scene import VEHICLE_HEIGHT_M

_SHORTEST_M = 1.0
_TILE_CELLS = 1024
_CELLS_PER_CORRELATION = 8


@dataclass(frozen=True, eq=False)
class Sightlines:
    """The straight lines of ``L`` links. Angles are radians, at the station."""

    azimuth: Floats
    zenith: Floats
    ground_m: Floats
    station_height_m: Floats

    @classmethod
    def between(cls, stations_m: Floats, positions_m: Floats) -> Self:
        """From ``L × 3`` antennas to ``L × 2`` vehicles."""
        east, north = (positions_m - stations_m[:, :2]).T
        ground_m, height_m = np.hypot(east, north), stations_m[:, 2]
        return cls(
            np.arctan2(north, east), np.arctan2(ground_m, VEHICLE_HEIGHT_M - height_m), ground_m, height_m
        )

    def path_loss_db(self, clear: Bools | bool, carrier_hz: float) -> Floats:
        """TR 38.901 Table 7.4.1-1, UMi street canyon, with line of sight where ``clear``."""
        rise_m = self.station_height_m - VEHICLE_HEIGHT_M
        log_distance = np.log10(np.maximum(np.hypot(self.ground_m, rise_m), _SHORTEST_M))
        log_carrier = math.log10(carrier_hz / 1e9)
        heights = np.maximum(self.station_height_m - 1, 0.5) * (VEHICLE_HEIGHT_M - 1)
        breakpoint_m = 4 * heights * carrier_hz / speed_of_light
        beyond = 40 * log_distance - 9.5 * np.log10(breakpoint_m**2 + rise_m**2)
        seen = 32.4 + 20 * log_carrier + np.maximum(21 * log_distance, beyond)
        hidden = 22.4 + 35.3 * log_distance + 21.3 * log_carrier - 0.3 * (VEHICLE_HEIGHT_M - 1.5)
        return np.where(clear, seen, np.maximum(seen, hidden))


class RandomFields:
    """Standard normal values fixed to the ground, correlated as ``exp(-distance / correlation_m)``.

    Each station has ``variables`` such fields. All are read from one periodic tile, 128 correlation
    distances wide, each from its own random origin.
    """

    def __init__(self, stations: int, variables: int, generator: np.random.Generator) -> None:
        steps = np.arange(_TILE_CELLS, dtype=np.float32)
        lag = np.minimum(steps, _TILE_CELLS - steps) / _CELLS_PER_CORRELATION
        spectrum = fft.rfft2(np.exp(-np.hypot(lag[:, None], lag))).real.clip(min=0)
        white = generator.standard_normal((_TILE_CELLS, _TILE_CELLS), dtype=np.float32)
        tile = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(white))
        self._tile = ((tile - tile.mean()) / tile.std()).ravel()
        self._origins = generator.integers(_TILE_CELLS, size=(2, stations, variables))

    def at(
        self, station: Ints, positions_m: Floats, variables: slice, correlation_m: Floats | float
    ) -> Floats:
        """``L × variables`` values at ``L × 2`` positions; ``correlation_m`` may differ by variable."""
        cells = np.floor(positions_m.T[..., None] * (_CELLS_PER_CORRELATION / correlation_m)).astype(np.int64)
        x, y = (cells + self._origins[:, station, variables]) & (_TILE_CELLS - 1)
        return self._tile[x * _TILE_CELLS + y].astype(np.float64)
