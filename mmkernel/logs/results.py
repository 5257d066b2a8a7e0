"""What reading gives: contexts, and an account of how they were read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import STATION, Candidates
from mmkernel.errors import InputError
from mmkernel.logs.cells.lookup import locate, resolve
from mmkernel.logs.cells.values import labels
from mmkernel.logs.choices.candidates import candidates
from mmkernel.logs.extras import Values, column_values, unused_values
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.outages import Outages
from mmkernel.logs.roles import Roles


@dataclass(frozen=True, eq=False, repr=False)
class Reading:
    """The contexts of ``n`` usable rows, in their files' order, and an account of how they were read."""

    contexts: Floats
    """``n × 5``. The station is an index into :attr:`station_names`; an absent factor is 0."""
    lines: Ints
    """``n``: each row's line in its file."""
    frame: Frame
    mapping: Roles
    """The columns that were used, by role."""
    notices: tuple[str, ...]
    dropped: dict[str, tuple[int, ...]]
    """The lines that were left out, by reason."""

    @property
    def station_names(self) -> tuple[str, ...]:
        return self.frame.station_names

    @property
    def factors(self) -> frozenset[str]:
        """Those of angle, distance, doppler and count that are present."""
        return self.frame.factors

    @property
    def sites(self) -> Ints:
        """A number for each of :attr:`station_names`, the same for cells with one site id or one mast."""
        frame = self.frame
        masts = {} if frame.estimated else frame.points
        site_at = {masts[name]: site for name, site in frame.sites.items() if name in masts}
        numbers: dict[Any, int] = {}
        keys = [
            frame.sites.get(name) or (site_at.get(masts[name], masts[name]) if name in masts else (name,))
            for name in self.station_names
        ]
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys])

    @property
    def rows_dropped(self) -> int:
        return sum(map(len, self.dropped.values()))

    def describe(self) -> dict[str, Any]:
        """The account as JSON values, with the first 100 lines of each reason for dropping."""
        return {
            "rows_used": len(self.contexts),
            "rows_dropped": self.rows_dropped,
            "stations": len(np.unique(self.contexts[:, STATION])),
            "station_names": list(self.station_names),
            "mapping": {role: list(names) for role, names in self.mapping.items()},
            "notices": list(self.notices),
            "dropped": {why: {"rows": len(at), "lines": list(at[:100])} for why, at in self.dropped.items()},
        }

    def __repr__(self) -> str:
        sizes = f"{len(self.contexts)} rows, {self.rows_dropped} dropped, {len(self.station_names)} stations"
        return f"<{type(self).__name__}: {sizes}, {len(self.notices)} notices>"


@dataclass(frozen=True, eq=False)
class Alternatives:
    """The ``m`` candidates that a log with propensities lists with no reward, as they were not chosen."""

    contexts: Floats
    time: Floats | None
    vehicle: Ints | None


@dataclass(frozen=True, eq=False, repr=False)
class Log(Reading):
    """Contexts with their rewards. A field is ``None`` where the log has nothing to give it."""

    rewards: Floats
    """``n``, in :attr:`reward_unit`."""
    time: Floats | None = None
    """``n`` seconds."""
    vehicle: Ints | None = None
    propensity: Floats | None = None
    """``n``: the probability with which the logging policy chose the row's station."""
    alternatives: Alternatives | None = None
    position: Floats | None = None
    """``n × 2``, in the coordinates of the frame's points."""
    velocity_m_s: Floats | None = None
    """``n × 2``, east and north, where Doppler was derived from it."""
    as_logged: Floats | None = None
    """``n × 4``: position and velocity from no later fix, where held fixes were interpolated."""
    tables: tuple[FieldReader, ...] = ()
    """The tables behind :meth:`column`."""
    reward_unit: str = ""
    """Such as ``"dBm"`` or ``"Mbit/s"``; empty if neither the file nor its values tell it."""
    outages: Outages | None = None
    """The rows with no service."""
    warning: str = ""
    """The first of the notices, if over a fifth of the rows with a reward were lost; else empty."""
    arguments: dict[str, Any] | None = None
    """The keywords with which :func:`read_log` reads these files in the same way, and guesses nothing.

    It is ``None`` if the files were read in different ways, which one call cannot state.
    """

    def describe(self) -> dict[str, Any]:
        """The account as JSON values, with the first 100 lines of each reason for dropping."""
        lines = [] if self.outages is None else np.sort(self.outages.lines).tolist()
        return super().describe() | {
            "warning": self.warning,
            "reward_unit": self.reward_unit,
            "outages": {"rows": len(lines), "lines": lines[:100]},
        }

    @property
    def reward_name(self) -> str:
        return self.mapping["rate"][0]

    @property
    def files(self) -> tuple[str, ...]:
        """The names of the files that were read."""
        return tuple(fields.table.name for fields in self.tables)

    @property
    def file(self) -> Ints:
        """``n``: each row's index into :attr:`files`."""
        sizes = [fields.usable.sum() for fields in self.tables] or [len(self.rewards)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def drive(self) -> Ints:
        """``n``: a number from 0 up for each vehicle of each file."""
        if self.vehicle is None:
            return np.unique(self.file, return_inverse=True)[1]
        return np.unique(self.file + 1j * self.vehicle, return_inverse=True)[1]

    def values(self, name: str, numeric: bool | None = None) -> Values:
        """``n``: a column as numbers, NaN where blank, or as text. By default, whichever it mostly holds."""
        return column_values(self.tables, name, numeric)

    def candidates(self, censoring: float | None = None) -> Candidates:
        """The rows, with the stations that were as near as any that the log used and that it does not list.

        There are none if the log does not tell where its stations stand in relation to each other.
        ``censoring`` is the share of its choices that were the best in range. Default: what it shows.
        """
        return candidates(self, censoring)

    def unused(self, rows: Ints) -> dict[str, Values]:
        """The :meth:`values` of some rows, in each column that plays no role."""
        return unused_values(self.tables, rows)

    def column(self, name: str) -> NDArray[np.object_]:
        """``n``: the text in a column, in that of a role, or each row's ``"file"``. Empty where blank."""
        if not self.tables:
            raise InputError(f"this log was not read from a table, so it has no column {name!r}")
        parts = []
        for fields in self.tables:
            if name == "file" and not locate(fields.table, (name,)):
                codes, texts = np.zeros(len(fields.usable), int), [fields.table.name]
            else:
                codes, texts = labels(fields.table, resolve(fields.table, fields.roles, name))
            parts.append(np.array([*texts, ""], object)[codes[fields.usable]])
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False, repr=False)
class Query(Reading):
    """Contexts to predict at, with the table they came from."""

    cells: pd.DataFrame
    """Every row as it was written, usable or not."""
    usable: Bools
    """Which rows of :attr:`cells` have a context."""
    tables: tuple[FieldReader, ...] = ()
    """The table behind :meth:`values`."""

    def values(self, name: str, numeric: bool | None = None) -> Values:
        """``n``: a column of the usable rows, as :meth:`Log.values` gives it."""
        return column_values(self.tables, name, numeric)

    def with_columns(self, **columns: ArrayLike) -> pd.DataFrame:
        """The table plus columns of ``n`` values, blank in unusable rows.

        A column that already has such a name is kept, with ``query_`` before it.
        """
        table = self.cells.copy()
        for name, values in columns.items():
            former = name
            while former in table:
                former = f"query_{former}"
            full = np.full(len(table), np.nan)
            full[self.usable] = np.ravel(values)
            table = table.rename(columns={name: former}).assign(**{name: full})
        return table
