"""One table's rows as numbers, before they are joined with other files' and turned into contexts."""

import contextlib
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.logs.cells.values import missing
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.carriers import read_carriers
from mmkernel.logs.measurements.fields import Fields
from mmkernel.logs.measurements.rewards import drop_uplink, from_counter, read_rewards
from mmkernel.logs.names import is_loose, rank
from mmkernel.logs.outages import Outages
from mmkernel.logs.plan.identity import IdColumns, Ids
from mmkernel.logs.repairs.outages import Evidence, find_outages
from mmkernel.logs.repairs.strays import find_strays
from mmkernel.logs.repairs.tracks import MAX_GAP_S
from mmkernel.logs.roles import GEOGRAPHIC, PLANE, Roles

MOVING = ("speed", "heading")
FAR_M = 100e3
"""No link is longer."""


@dataclass(frozen=True)
class Records:
    """A value for every row of a table; ``fields.usable`` says which rows count."""

    fields: Fields
    id_columns: IdColumns
    stations: Ids
    vehicles: Ids | None
    time: Floats | None
    position: Floats | None
    factors: dict[str, Floats]
    """Those that have a column."""
    moving: dict[str, Floats]
    """Speed and heading as written."""
    rewards: Floats | None
    propensity: Floats | None
    chosen: Bools
    """False for a candidate that a log with propensities lists with no reward."""
    reward_unit: str
    outages: Outages | None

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

    def carriers(self) -> tuple[Floats, str] | None:
        """Each row's carrier in hertz, NaN where it is unknown, and how that was read."""
        if "carrier" not in self.fields.roles:
            return None
        columns = (*self.fields.roles["carrier"], *self.id_columns.more_carriers)
        return read_carriers(self.fields.table, columns, self.fields.unit("carrier"), self.id_columns.radio)


def narrow(roles: Roles, wanted: Roles, frame: Frame, *, placed: bool) -> Roles:
    """Keep one source for each factor: a named column, then the log's own angle and distance, then fixes.

    ``placed`` says that the stations' positions are known.
    """
    roles, polar = dict(roles), {"angle", "distance"}

    def doubtful(pair: tuple[str, str]) -> bool:
        return pair[0] not in wanted and is_loose(roles[pair[0]][0], pair[0])

    pairs = [pair for pair in (PLANE, GEOGRAPHIC) if set(pair) <= set(roles)]
    pairs.sort(
        key=lambda p: (p[0] not in wanted, doubtful(p) and not placed, (p == GEOGRAPHIC) != frame.geographic)
    )
    if pairs and "angle" in roles and "angle" not in wanted and rank(roles["angle"][0], ("bearing",)):
        bearing = roles.pop("angle")  # beside a fix, this is the direction of travel
        if "heading" not in wanted:
            roles.setdefault("heading", bearing)
    if pairs and not placed and pairs[0][0] not in wanted:
        given = polar & set(roles)
        pairs = [] if given == polar or (given and doubtful(pairs[0])) else pairs
    unused = {*PLANE, *GEOGRAPHIC}.difference(*pairs[:1])
    for role in unused:
        if wanted.get(role) and not pairs and not polar <= set(roles):
            raise InputError(f"the column for {role} needs its partner: x with y, or lat with lon")
    if pairs:
        unused |= polar - set(wanted)
    if "doppler" in (*roles, *wanted) or not (pairs or "angle" in roles):
        unused |= set(MOVING)
    return {role: names for role, names in roles.items() if role not in unused}


def read_records(
    fields: Fields, id_columns: IdColumns, frame: Frame, *, placed: bool, timed: bool = True
) -> Records:
    """Read a table's roles, dropping rows that lack one. Unless ``timed``, it needs no time or vehicle.

    ``placed`` says that the stations' positions are known.
    """
    roles = fields.roles
    chosen, rewards, unit, propensity, outages = np.ones_like(fields.usable), None, "", None, None
    if "propensity" in roles:
        chosen = ~missing(fields.table.cells[roles["rate"][0]])
    if "rate" in roles:
        rewards, unit = read_rewards(fields, id_columns, chosen, raw=frame.raw_rewards)
    if "propensity" in roles:
        propensity = fields.numbers("propensity", needed=chosen)
    stations = Ids(np.zeros(len(fields.usable), int), [])
    if "station" in roles:
        stations = id_columns.read(roles["station"])
        fields.drop(stations.codes < 0, "no station id")
    time = None
    if "time" in roles:
        with contextlib.nullcontext() if timed else contextlib.suppress(InputError):
            time = fields.seconds(needed=timed)
    vehicles = Ids(*fields.ids("vehicle", needed=timed)) if "vehicle" in roles else None
    factors = {role: fields.numbers(role) for role in FACTORS if role in roles}
    position = _positions(fields, time, vehicles)
    vehicle = np.zeros(len(fields.usable), int) if vehicles is None else vehicles.codes
    if rewards is not None:  # a query may ask about any place
        evidence = Evidence(rewards, stations, vehicle, time, position)
        _drop_strays(fields, evidence, placed=placed)
        if frame.columns.get("service") != ():
            outages = find_outages(fields, evidence, frame.missing)
        if not frame.raw_rewards:
            drop_uplink(fields, rewards, unit, frame.where)
            rewards, unit = from_counter(fields, rewards, unit, time, vehicle, stations.codes)
    # Where the track can stand in for a speed or a heading, a row needs neither. At rest it needs no heading.
    needed = set(MOVING) <= set(roles) and (time is None or position is None)
    moving = {}
    if "speed" in roles:
        moving["speed"] = fields.as_written("speed", needed=needed)
    if "heading" in roles:
        moving["heading"] = fields.as_written("heading", needed=needed and moving["speed"] != 0)
    return Records(
        fields,
        id_columns,
        stations,
        vehicles,
        time,
        position,
        factors,
        moving,
        rewards,
        propensity,
        chosen,
        unit,
        outages,
    )


def _positions(fields: Fields, time: Floats | None, vehicles: Ids | None) -> Floats | None:
    axes = GEOGRAPHIC if "lat" in fields.roles else PLANE
    if axes[0] not in fields.roles:
        return None
    own = np.arange(len(fields.usable))
    source = own if time is None else _last_fixes(fields, axes[0], time, vehicles)
    position = np.column_stack([fields.numbers(axis, needed=source == own) for axis in axes])[source]
    fields.drop(np.isnan(position.sum(axis=1)), "the last position fix is unreadable")
    if axes == GEOGRAPHIC:
        fields.drop(lost := (position == 0).all(axis=1), "no position fix (0, 0)")
        position[lost] = np.nan
    position[np.isnan(position.sum(axis=1))] = np.nan
    if fields.usable.any():
        fields.table.notices.extend(_position_notices(fields, position[fields.usable]))
    return position


def _drop_strays(fields: Fields, rows: Evidence, *, placed: bool) -> None:
    """Drop the rows whose fix has strayed, and forget it."""
    position, geographic = rows.position, "lat" in fields.roles
    if position is None or fields.table.options.raw_fixes:
        return
    known = np.isfinite(position[:, 0] + (0.0 if rows.time is None else rows.time))
    for faulty in fields.table.faults.values():
        known &= ~faulty
    # Other metres may be offsets from each row's station, which leap at every handover.
    if not known.any() or not (geographic or placed or np.hypot(*np.median(position[known], axis=0)) > FAR_M):
        return
    time = None if rows.time is None else rows.time[known]
    known[known] = find_strays(
        position[known], time, rows.vehicle[known], rows.stations.codes[known], geographic
    )
    fields.drop(known, "a stray fix, far from the rest of the track (--raw-fixes keeps it)")
    position[known] = np.nan


def _last_fixes(fields: Fields, axis: str, time: Floats, vehicles: Ids | None) -> Ints:
    """The row that holds each row's position: its own, unless most are blank, as in an export of events."""
    own, cells = np.arange(len(time)), fields.table.cells[fields.roles[axis][0]]
    if not missing(cells.iloc[:1000]).any():
        return own
    blank = missing(cells)
    if (blank & fields.usable).sum() < fields.usable.sum() / 2:
        return own
    fixes = pd.Series(own).mask(blank).groupby(0 * own if vehicles is None else vehicles.codes)
    last = fixes.ffill().fillna(pd.Series(own)).to_numpy(np.int64)
    source = np.where(np.abs(time - time[last]) <= MAX_GAP_S, last, own)
    if taken := int(((source != own) & fields.usable).sum()):
        fields.table.notices.append(f"{taken:,} rows have no position of their own, and took the last fix.")
    return source


def _position_notices(fields: Fields, position: Floats) -> list[str]:
    east, north = position[0]
    if (
        "x" in fields.roles
        and 0 < np.ptp(position, axis=0).max() < 0.5
        and 1 < max(abs(east), abs(north)) <= 180
    ):
        (x,), (y,) = fields.roles["x"], fields.roles["y"]
        return [
            f"{x!r} and {y!r} span under half a metre. If they are degrees, pass "
            f"--column {shlex.quote(f'lon={x}')} --column {shlex.quote(f'lat={y}')}."
        ]
    return []
