"""A table's columns by role, in SI units, with an account of the rows that cannot be used."""

import math
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmkernel.basics import Bools, Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells import coordinates, times, values
from mmkernel.logs.cells.table import Table, spell_lines, spell_rows
from mmkernel.logs.cells.values import reported
from mmkernel.logs.names import key, split_unit
from mmkernel.logs.roles import Roles, role_named
from mmkernel.logs.vocabulary import MARKS, NO_VALUE, REWARD_UNITS, UNITS

_RANGES = {
    "lat": (-90.0, 90.0),
    "lon": (-180.0, 360.0),
    "distance": (0.0, 1e8),
    "count": (0.0, 1e9),
    "propensity": (1e-12, 1.0),
}
_CHOICES = {**UNITS, "rate": {*REWARD_UNITS, "counter", "linear"}}
_REWARD_CHOICES = "dBm, dB, dBW, W, mW, asu, bit/s, kbit/s, Mbit/s, Gbit/s, bytes, counter, linear"
TURN = 2 * math.pi + 0.01  # with room for rounding
_SCALED_DEGREES = {"nmea": 100, "e6": 1e6, "e7": 1e7}
_LARGEST = 1e30  # beyond this is a logger's mark for no value, and squares overflow float32


class FieldReader:
    """Reads one role at a time. A row is dropped for the first fault found in it."""

    def __init__(
        self,
        table: Table,
        roles: Roles,
        units: dict[str, str] | None = None,
        guessed: dict[str, str] | None = None,
    ) -> None:
        """``units`` gives, by column name, the unit to take where nothing states one. It gains those read.

        ``guessed`` gives, by role, the unit that the values showed, spelled as an option. Repairs add to it.
        """
        self.table, self.roles = table, roles
        self.usable = np.ones(len(table.lines), bool)
        self.dropped: dict[str, tuple[int, ...]] = {}
        self.units = {} if units is None else units
        self.guessed = {} if guessed is None else guessed
        self._stated = {role_named(role): key(unit) for role, unit in table.options.units.items()}
        for role, unit in self._stated.items():
            if role not in _CHOICES:
                raise InputError(f"the role {role!r} takes no unit; these do: {', '.join(_CHOICES)}")
            if unit not in _CHOICES[role]:
                choices = _REWARD_CHOICES if role == "rate" else ", ".join(UNITS[role])
                raise InputError(f"unknown {role} unit {unit!r}; choose from {choices}")
        for reason, rows in table.faults.items():
            self.drop(rows, reason)
        self.eligible = self.usable.copy()
        """The rows that are data, and that no condition left out."""

    def drop(self, rows: Bools, reason: str) -> None:
        """Mark rows as unusable."""
        if (fresh := rows & self.usable).any():
            self.dropped[reason] = (*self.dropped.get(reason, ()), *self.table.lines[fresh].tolist())
            self.usable &= ~fresh

    def refile(self, rows: Bools, reason: str) -> None:
        """Drop rows for ``reason``, though they may have been dropped for another already."""
        moved = set(self.table.lines[rows & ~self.usable].tolist())
        others = {
            why: tuple(line for line in lines if line not in moved) for why, lines in self.dropped.items()
        }
        self.dropped = {why: lines for why, lines in others.items() if lines}
        self.usable |= rows
        self.drop(rows, reason)

    def rewarded(self) -> Bools:
        """The eligible rows whose reward is not blank; all of them if no reward is read."""
        if "rate" not in self.roles:
            return self.eligible
        return self.eligible & reported(self.table, self.roles["rate"][0], numeric=True)

    def ids(self, role: str, *, needed: bool = True) -> tuple[NDArray[np.int64], list[str]]:
        """Each row's index into a list of names."""
        codes, names = values.labels(self.table, self.roles[role])
        self.drop((codes < 0) & needed, f"no {role} id")
        return codes, names

    def seconds(self, *, needed: bool = True) -> Floats:
        """The time of each row."""
        found = times.seconds(self.table, self.roles["time"], self.unit("time"))
        self._drop_unread(np.where(needed, found, 0.0), self.roles["time"][-1], "a time")
        return found

    def numbers(self, role: str, *, needed: Bools | bool = True, parsed: Floats | None = None) -> Floats:
        """A role's values. Only rows where it is ``needed`` are dropped for the lack of one.

        ``parsed`` stands in for the numbers in its column.
        """
        (column,) = self.roles[role]
        found = self.as_written(role, needed=needed, parsed=parsed)
        unit = self.unit(role)
        if unit == "nmea":
            found = np.trunc(found / 100) + np.fmod(found, 100) / 60
        found = found * (UNITS[role][unit] if unit else 1.0)
        low, high = _RANGES.get(role, (-_LARGEST, _LARGEST))
        outside = (found < low) | (found > high)
        foreign = outside & ~np.isin(found, MARKS)
        if role in ("lat", "lon") and foreign.sum() > np.isfinite(found).sum() / 2:
            self._refuse_degrees(column, found[foreign])
        self.drop(outside & needed, f"{column!r} is out of range")
        return np.where(outside, np.nan, found)

    def parsed(self, role: str) -> Floats:
        """The numbers in a role's column; NaN where a cell holds none."""
        if role not in ("lat", "lon") or not {"lat", "lon"} <= self.roles.keys():
            return values.numbers(self.table, self.roles[role][0])
        columns = {axis: self.roles[axis][0] for axis in ("lat", "lon")}
        return coordinates.degrees(self.table, columns, role, plain=self.unit(role) not in (None, "deg"))

    def as_written(self, role: str, *, needed: Bools | bool = True, parsed: Floats | None = None) -> Floats:
        """A role's values in the file's own unit; NaN where there is none, or a placeholder."""
        (column,) = self.roles[role]
        found = self.parsed(role) if parsed is None else parsed
        self._drop_unread(np.where(needed, found, 0.0), column, "a finite number")
        if role == "rate" or not self.table.options.allows("placeholders"):
            return found  # what marks a reward depends on its scale, so a repair finds those
        return self.without_placeholders(column, found, _usual_marks(role, found), needed & self.usable)

    def without_placeholders(self, column: str, found: Floats, marked: Bools, needed: Bools) -> Floats:
        """Values with NaN where they are ``marked``. Such rows are dropped if they are ``needed``."""
        if not marked.any():
            return found
        marks = ", ".join(f"{mark:.10g}" for mark in np.unique(found[marked])[:3])
        self.refile(marked & needed, f"{column!r} is a placeholder for no value ({marks})")
        rows = spell_rows(marked.sum())
        self.table.repaired("placeholders", f"On {rows}, {column!r} is a mark for no value ({marks})")
        return np.where(marked, np.nan, found)

    def option(self, role: str) -> str | None:
        """The unit that the user gave for a role."""
        return self._stated.get(role)

    def stated_unit(self, role: str) -> str | None:
        """The unit that an option, the column's name or a row of units gives."""
        column = self.roles[role][0]
        stated = self._stated.get(role), split_unit(column)[1], self.table.units.get(column)
        return next((unit for unit in stated if unit in UNITS.get(role, ())), None)

    def unit(self, role: str) -> str | None:
        """The stated unit, or else the guessed one, or that of an earlier file's column of this name."""
        column, unit = self.roles[role][0], self.stated_unit(role)
        if not unit and role in self.guessed:
            return key(self.guessed[role])
        earlier = self.units.get(column, "")
        # "heading (rad)" leaves open where it is measured from.
        refined = role == "heading" and unit and "from" not in unit and earlier.startswith(unit[:3])
        if earlier in UNITS.get(role, ()) and (refined or not unit):
            return earlier
        if unit:
            self.units[column] = unit
        return unit

    def swap_remedy(self) -> str:
        """The options that read latitude as longitude and the reverse."""
        (lat,), (lon,) = self.roles["lat"], self.roles["lon"]
        return f"if so, pass --column {shlex.quote(f'lat={lon}')} --column {shlex.quote(f'lon={lat}')}"

    def _refuse_degrees(self, column: str, found: Floats) -> None:
        typical, (lat,), (lon,) = np.median(found), self.roles["lat"], self.roles["lon"]
        problem = f"{self.table.name}: {column!r} is about {typical:.10g}, which is out of range"
        if column == lat and abs(typical) <= 180:
            raise InputError(f"{problem}. Latitude and longitude may be swapped; {self.swap_remedy()}")
        metres = f"--column {shlex.quote(f'x={lon}')} --column {shlex.quote(f'y={lat}')}"
        problem += f". For projected metres, pass {metres}"
        north, east = (abs(pd.Series(self.parsed(axis)).median()) for axis in ("lat", "lon"))
        scales = [unit for unit, size in _SCALED_DEGREES.items() if north <= 90 * size and east <= 180 * size]
        if scales:
            problem += f"; for scaled degrees, --unit lat={scales[0]} --unit lon={scales[0]}"
            problem += " (or e7)" * (scales[0] == "e6")
        raise InputError(problem)

    def _drop_unread(self, found: Floats, column: str, what: str) -> None:
        if (unread := np.isnan(found)).any():
            self.drop(unread & values.missing(self.table.cells[column]), f"{column!r} is missing")
            self.drop(unread, f"{column!r} is not {what}")


def _usual_marks(role: str, found: Floats) -> Bools:
    """Where a value is one that loggers write for none."""
    marked = np.isin(found, NO_VALUE)
    if role == "speed":
        marked |= (found < 0) | (found > 1e5) | np.isin(found, MARKS)
    elif role == "heading":  # iOS writes -1 among its degrees
        marked |= np.isin(found, MARKS) | ((found == -1) & (found > TURN).any() & ~(found < -1).any())
    return marked


def require_rows(files: Sequence[FieldReader]) -> None:
    """Refuse tables of which nothing is left, with what befell most of the rows that have a reward."""
    if any(fields.usable.any() for fields in files):
        return
    first = files[0]
    rewarded = first.table.lines[first.rewarded()]

    def weight(reason: str) -> tuple[int, int]:
        lines = first.dropped[reason]
        return int(np.isin(lines, rewarded).sum()), len(lines)

    reason = max(first.dropped, key=weight)
    others = ", nor has any other file" * (len(files) > 1)
    raise InputError(
        f"{first.table.name} has no usable row: {reason} ({spell_lines(first.dropped[reason])}){others}"
    )
