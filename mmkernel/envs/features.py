"""Turn what a ``Policy`` may know into a network's input: a row of numbers near 1 for each candidate."""

import math

import numpy as np
from numpy.typing import NDArray

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import COLUMNS, STATION

Features = NDArray[np.float32]

FEATURES = (*COLUMNS, "candidate", "serving", "rate", "measured", "power")
CANDIDATE = FEATURES.index("candidate")
GBIT = 1e9
"""In bit/s. It is the unit of rates and rewards, since a good link carries about that much."""

# Each unit is a usual size of its column in a city, and is the same in every world.
_CONTEXT_UNITS = np.array([100, math.pi, 100, 1000, 10])  # ids, radians, metres, hertz, users
_POWER_ZERO_DBM = -60.0
_POWER_UNIT_DB = 20.0


class Memory:
    """The station that each vehicle used last, and the rate that it earned there."""

    def __init__(self) -> None:
        self.stations: dict[int, int] = {}
        self.rates_bps: dict[int, float] = {}

    def remember(self, vehicles: Ints, contexts: Floats, rates_bps: Floats) -> None:
        """Take in ``n`` vehicles' chosen ``n × 5`` contexts, and their rates."""
        ids = vehicles.tolist()
        self.stations.update(zip(ids, contexts[:, STATION].astype(int).tolist(), strict=True))
        self.rates_bps.update(zip(ids, rates_bps.tolist(), strict=True))

    def forget(self, vehicles: Ints) -> None:
        for vehicle in vehicles.tolist():
            self.stations.pop(vehicle, None)
            self.rates_bps.pop(vehicle, None)

    def features(
        self, vehicles: Ints, contexts: Floats, mask: Bools, measured_dbm: Floats | None
    ) -> Features:
        """Return the ``V × C × 10`` :data:`FEATURES` for the arguments of ``select``. Padding is zero."""
        ids = vehicles.tolist()
        last_stations = np.array([self.stations.get(vehicle, -1) for vehicle in ids])
        last_rates_bps = np.array([self.rates_bps.get(vehicle, 0.0) for vehicle in ids])
        serving = contexts[..., STATION] == last_stations[:, None]
        rates = serving * last_rates_bps[:, None] / GBIT

        powers_dbm = np.full(mask.shape, np.nan) if measured_dbm is None else measured_dbm
        measured = ~np.isnan(powers_dbm)
        powers = np.where(measured, (powers_dbm - _POWER_ZERO_DBM) / _POWER_UNIT_DB, 0.0)

        further = np.stack([mask, serving, rates, measured, powers], axis=-1)
        features = np.concatenate([contexts / _CONTEXT_UNITS, further], axis=-1)
        return (features * mask[..., None]).astype(np.float32)
