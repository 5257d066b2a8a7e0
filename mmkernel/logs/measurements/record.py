"""What a table measured."""

from dataclasses import dataclass

import numpy as np

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.errors import InputError
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import IdColumns, Ids
from mmkernel.logs.outages import Outages
from mmkernel.logs.plan.record import Plan


@dataclass(frozen=True)
class Motion:
    """Of ``n`` rows. Velocities are ``n × 2`` metres a second east and north; ``None`` if there are none."""

    time: Floats | None
    position: Floats | None
    velocity: Floats | None = None
    past_velocity: Floats | None = None
    """Likewise, from no later fix."""
    used: frozenset[str] = frozenset()
    """Those of the roles speed and heading that had a part in the velocity."""
    source: str = ""
    """Where the velocity comes from, in words."""


@dataclass(frozen=True)
class Measurements:
    """A value for every row of a table; ``fields.usable`` says which rows count, and why others do not."""

    plan: Plan
    fields: FieldReader
    id_columns: IdColumns
    stations: Ids
    vehicles: Ids | None
    time: Floats | None
    position: Floats | None
    factors: dict[str, Floats]
    """Those that have a column."""
    moving: dict[str, Floats]
    """Speed and heading as written."""
    stops: Floats | None
    """Speeds that serve only to tell stops from held fixes."""
    rewards: Floats | None
    reward_unit: str
    propensity: Floats | None
    chosen: Bools
    """False for a candidate that a log with propensities lists with no reward."""
    outages: Outages | None = None
    motion: Motion = Motion(None, None)
    """Of the usable rows alone, once it has been repaired."""

    @property
    def vehicle(self) -> Ints:
        """A number for each row's vehicle; 0 if the table names none."""
        return np.zeros(len(self.chosen), np.int64) if self.vehicles is None else self.vehicles.codes

    @property
    def link(self) -> Ints:
        """A number for each row's pair of a vehicle and a station."""
        return self.vehicle * (self.stations.codes.max() + 2) + self.stations.codes

    def kept(self, values: np.ndarray) -> np.ndarray:
        """The usable rows of an array."""
        return values[self.fields.usable]

    def check_coordinates(self, geographic: bool) -> None:
        """Refuse positions that are not in the coordinates of the stations'."""
        if ("lat" in self.fields.roles) != geographic:
            has, needs = ("x, y", "lat, lon") if geographic else ("lat, lon", "x, y")
            raise InputError(
                f"{self.fields.table.name} gives positions as {has}, but the stations' positions are "
                f"{needs}; convert one of the files, or name the log's other coordinates with --column"
            )
