"""Tables of GPS fixes from many vehicles, with no reward: the traffic of a simulation."""

from dataclasses import dataclass

import numpy as np

from mmkernel.basics import Bools, Floats, Ints, Points
from mmkernel.errors import InputError
from mmkernel.logs.cells import values
from mmkernel.logs.cells.coordinates import with_point_columns
from mmkernel.logs.cells.lookup import listing
from mmkernel.logs.cells.table import Table
from mmkernel.logs.plan.columns import assign
from mmkernel.logs.plan.units import timed_fields
from mmkernel.logs.roles import position_axes
from mmkernel.logs.vocabulary import ALIASES

_FLEET_WORDS = ("taxi", "cab", "bus", "trip", "track", "trace", "trajectory", "id", "name")
VEHICLE_COLUMNS = (*ALIASES["vehicle"], *_FLEET_WORDS)
_ALIASES = {
    "time": (*ALIASES["time"], "timestep"),
    "vehicle": VEHICLE_COLUMNS,
    **{role: ALIASES[role] for role in ("lon", "lat", "x", "y", "speed")},
    "heading": (*ALIASES["heading"], "bearing"),
}


@dataclass(frozen=True, eq=False)
class Traces:
    """A value for each row of a table. Speed and compass are NaN where it has none."""

    time_s: Floats
    vehicle: Ints
    """An index into ``names``, or −1."""
    names: list[str]
    place: Points
    """x + iy, or longitude + i·latitude if ``in_degrees``."""
    in_degrees: bool
    speed_mps: Floats
    compass: Floats
    """Degrees clockwise from north."""
    usable: Bools
    dropped: dict[str, int]
    """The number of rows that are not usable, by reason."""


def read_traces(table: Table) -> Traces:
    """Find the columns by their names, and parse them."""
    table = with_point_columns(table)
    roles = assign(table, {}, _ALIASES)
    axes = position_axes(roles)
    if axes is None or "time" not in roles:
        raise InputError(
            f"{table.name} needs the columns time, vehicle, lat and lon (or x and y); it has {listing(table)}"
        )
    in_degrees = axes[0] == "lon"
    fields, unknown = timed_fields(table, roles), np.full(len(table.lines), np.nan)
    vehicle, names = fields.ids("vehicle") if "vehicle" in roles else (np.zeros(len(unknown), int), [""])
    time_s = fields.seconds()
    # Degrees are not held to their ranges here, so that swapped columns can be recognised later.
    x, y = (fields.parsed(axis) if in_degrees else fields.numbers(axis) for axis in axes)
    fields.drop(np.isnan(x + y), "no position")
    speed = fields.numbers("speed", needed=False) if "speed" in roles else unknown
    compass = values.numbers(table, roles["heading"][0]) if "heading" in roles else unknown
    dropped = {reason: len(lines) for reason, lines in fields.dropped.items()}
    return Traces(
        time_s, vehicle, list(names), x + 1j * y, in_degrees, speed, compass, fields.usable, dropped
    )
