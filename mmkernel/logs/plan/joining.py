"""Positions from a separate track, joined to a log by time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmkernel import geo
from mmkernel.basics import Bools, Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells import values
from mmkernel.logs.cells.coordinates import with_point_columns
from mmkernel.logs.cells.lookup import listing
from mmkernel.logs.cells.table import Source, Table, read_table
from mmkernel.logs.cells.times import DAY_S, spell_time
from mmkernel.logs.measurements.events import MAX_GAP_S
from mmkernel.logs.measurements.fields import require_rows
from mmkernel.logs.options import ReadOptions, Rules
from mmkernel.logs.plan.columns import assign
from mmkernel.logs.plan.units import timed_fields
from mmkernel.logs.repairs.strays import find_strays
from mmkernel.logs.repairs.tracks import MAX_SPEED_M_S
from mmkernel.logs.roles import GEOGRAPHIC, PLANE, Roles, position_axes
from mmkernel.logs.vocabulary import ALIASES

_ROLES = {role: ALIASES[role] for role in ("time", "vehicle", *GEOGRAPHIC, *PLANE)}
FROM_TRACK = " (track)"
"""How the names of the columns that a track adds end."""
_AT_REST_M = 30.0
"""Loggers pause at rest, so fixes this close are joined over any gap."""
_SLACK_S = 1.0
_ZONE_SHIFTS_S = np.array(
    sorted(np.arange(-14 * 4, 14 * 4 + 1) * 900.0, key=lambda s: (s % 3600 != 0, abs(s)))
)


@dataclass(frozen=True)
class Fixes:
    """The ``n`` timed positions of one or more files, in order of time."""

    name: str
    time: Floats
    position: Floats
    vehicle: np.ndarray
    """Text; empty where the file names none."""
    geographic: bool
    notices: tuple[str, ...]
    repairs: frozenset[str]

    def covers(self, time: Floats) -> Bools:
        """The times at which the position is known."""
        joined = (np.diff(self.time) <= MAX_GAP_S) | (self._steps_m() <= _AT_REST_M)
        after = np.searchsorted(self.time, time)
        edges = np.r_[-np.inf, self.time, np.inf]
        return np.r_[False, joined, False][after] | (
            np.minimum(time - edges[after], edges[after + 1] - time) <= _SLACK_S
        )

    def of(self, vehicle: str) -> "Fixes":
        own = self.vehicle == vehicle
        return replace(self, time=self.time[own], position=self.position[own], vehicle=self.vehicle[own])

    def check_is_one_vehicle(self) -> None:
        if (self._steps_m() > MAX_SPEED_M_S * np.maximum(np.diff(self.time), 1)).sum() > len(self.time) / 10:
            raise InputError(
                f"{self.name} is in several places at once; give it and the log a column of the same vehicle "
                "ids"
            )

    def _steps_m(self) -> Floats:
        return np.hypot(
            *np.diff(geo.Plane(self.position[0], self.geographic).metres(self.position), axis=0).T
        )


def read_fixes(sources: Sequence[Source], options: Rules) -> Fixes:
    """Read GPX, KML, or any table of times and positions."""
    repairs = {"stray-fixes": options.allows("stray-fixes")}
    own = ReadOptions(options.encoding, date_order=options.date_order, repairs=repairs)
    files = [_read(with_point_columns(read_table(source, own))) for source in sources]
    if len({file.geographic for file in files}) > 1:
        raise InputError("the tracks must all be in degrees, or all in metres")
    order = np.argsort(np.concatenate([file.time for file in files]), kind="stable")
    time, position, vehicle = (
        np.concatenate([getattr(file, part) for file in files])[order]
        for part in ("time", "position", "vehicle")
    )
    name = files[0].name if len(files) == 1 else "the tracks"
    notices = sum((file.notices for file in files), ())
    made = frozenset().union(*(file.repairs for file in files))
    return Fixes(name, time, position, vehicle, files[0].geographic, notices, made)


def with_track(table: Table, roles: Roles, fixes: Fixes, units: dict[str, str]) -> tuple[Table, Roles]:
    """A log with the track's position at the time of each row, in place of any of its own."""
    if "time" not in roles:
        raise InputError(f"{table.name} has no times by which to join {fixes.name}; pass --column time=NAME")
    logged = timed_fields(table, roles, dict(units)).seconds(needed=False)
    if not np.isfinite(logged).any():
        raise InputError(f"{table.name}: {roles['time'][0]!r} holds no times by which to join {fixes.name}")
    time = logged - (table.options.track_offset_s or 0.0)
    if np.nanmax(time) < 2 * DAY_S < fixes.time[0]:
        time = time + DAY_S * np.rint((fixes.time[0] - np.nanmin(time)) / DAY_S)  # a clock with no date
    groups = [(fixes, np.ones(len(time), bool))]
    if "vehicle" in roles and len(set(fixes.vehicle)) > 1:
        codes, names = values.labels(table, roles["vehicle"])
        groups = [
            (fixes.of(name), codes == at) for at, name in enumerate(names) if name in fixes.vehicle
        ] or groups
    position = np.full((len(time), 2), np.nan)
    for own, rows in groups:
        own.check_is_one_vehicle()
        rows = rows & own.covers(time)
        position[rows] = geo.interpolated(time[rows], own.time, own.position, own.geographic)
    placed = np.isfinite(position[:, 0])
    remark = _check_clocks(table, fixes, logged, time, placed)
    table.notices.extend(fixes.notices)
    table.repairs.update(fixes.repairs)
    table.notices.append(
        f"{placed.sum():,} of {len(time):,} rows took their position from {fixes.name}, by time.{remark}"
    )
    axes = GEOGRAPHIC if fixes.geographic else PLANE
    columns = {axis + FROM_TRACK: position[:, at] for at, axis in enumerate(axes)}
    faults = table.faults | {"the track has no position at that time": ~placed & np.isfinite(time)}
    roles = {role: names for role, names in roles.items() if role not in (*GEOGRAPHIC, *PLANE)}
    roles |= {axis: (name,) for axis, name in zip(axes, columns, strict=True)}
    return replace(table, cells=table.cells.assign(**columns), faults=faults), roles


def _read(table: Table) -> Fixes:
    roles = assign(table, {}, _ROLES)
    axes = position_axes(roles)
    if axes is None or "time" not in roles:
        raise InputError(
            f"the track {table.name} needs times, and lat and lon or x and y; it has {listing(table)}"
        )
    fields, geographic = timed_fields(table, roles), axes == GEOGRAPHIC
    time, position = fields.seconds(), np.column_stack([fields.numbers(axis) for axis in axes])
    fields.drop((position == 0).all(axis=1) & geographic, "no position fix (0, 0)")
    codes, names = fields.ids("vehicle") if "vehicle" in roles else (np.zeros(len(time), int), [""])
    require_rows([fields])
    kept = np.flatnonzero(fields.usable)
    if lost := len(time) - len(kept):
        table.notices.append(f"{lost:,} points of {table.name} have no time or no position.")
    if table.options.allows("stray-fixes"):
        stray = find_strays(position[kept], time[kept], codes[kept], 0 * kept, geographic)
        if stray.any():
            table.repaired(
                "stray-fixes", f"{stray.sum():,} points of {table.name} have strayed, and were left out"
            )
        kept = kept[~stray]
    vehicle = np.array(names)[codes[kept]]
    made = frozenset(table.repairs & {"stray-fixes"})
    return Fixes(table.name, time[kept], position[kept], vehicle, geographic, tuple(table.notices), made)


def _check_clocks(table: Table, fixes: Fixes, logged: Floats, time: Floats, placed: Bools) -> str:
    """Refuse clocks that do not meet. Returns a remark if another time zone would join more rows."""
    sample = pd.Series(time).dropna().to_numpy()[:: 1 + len(time) // 2000]
    shares = [
        np.mean((fixes.time[0] - _SLACK_S <= own) & (own <= fixes.time[-1] + _SLACK_S))
        for own in sample - _ZONE_SHIFTS_S[:, None]
    ]
    best = int(np.argmax(np.array(shares) >= max(shares) - 0.02))
    stated = table.options.track_offset_s
    remedy = f"--track-offset-s {(stated or 0.0) + _ZONE_SHIFTS_S[best]:.0f}"
    if not placed.any() or (stated is None and shares[0] < 0.5 and shares[best] > 0.9):
        spans = (
            f"from {spell_time(np.nanmin(own))} to {spell_time(np.nanmax(own))}"
            for own in (logged, fixes.time)
        )
        advice = f"if the log is in local time, pass {remedy}"
        if not best:
            advice = f"if they began together, pass --track-offset-s {np.nanmin(logged) - fixes.time[0]:.0f}"
        raise InputError(f"{table.name} runs {next(spans)}, but {fixes.name} {next(spans)}; {advice}")
    better = stated is None and shares[best] > shares[0] + 0.1
    return f" If the log is in local time, {remedy} joins more." if better else ""
