"""A file of station positions."""

from dataclasses import dataclass

import numpy as np

from mmkernel.basics import Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells.coordinates import mast_columns, with_point_columns
from mmkernel.logs.cells.lookup import listing, locate, present
from mmkernel.logs.cells.table import Source, read_table, spell_lines
from mmkernel.logs.cells.values import missing
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import Ids
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.plan.columns import assign
from mmkernel.logs.plan.identity import best_scheme, find_id_columns
from mmkernel.logs.roles import GEOGRAPHIC, PLANE, Roles, position_axes
from mmkernel.logs.vocabulary import ALIASES

_IDS = (*ALIASES["station"], "id", "name", "label")
_ALIASES = {
    **{role: ALIASES[role] for role in ("lon", "lat", "x", "y", "carrier")},
    "height": ("height", "antennaheight", "z"),
}


@dataclass(frozen=True)
class StationPositions:
    """Named positions, in the order of their file."""

    names: tuple[str, ...]
    """``"0"``, ``"1"``, … where the file has no ids."""
    positions: Floats
    """``n × 2``: longitude and latitude in degrees if ``geographic``, else metres east and north."""
    geographic: bool
    heights_m: Floats | None
    """``n``, NaN where blank; ``None`` if the file has no heights."""
    notices: tuple[str, ...]


class StationTable:
    """Every row of a table of stations, usable or not."""

    def __init__(self, source: Source, options: ReadOptions | None, names: Roles) -> None:
        """``names`` are a log's columns by role, which play those roles here if the table has them."""
        self.table = table = with_point_columns(read_table(source, options, names=_words(names)))
        roles = assign(table, present(table, {r: names[r] for r in ("x", "y") if r in names}), _ALIASES)
        for pair in (GEOGRAPHIC, PLANE):
            roles = roles if set(pair) <= set(roles) else roles | mast_columns(table, pair)
        axes = position_axes(roles)
        if axes is None:
            others = listing(table, "lat", "lon")
            raise InputError(f"{table.name} needs the columns lat and lon, or x and y; it has {others}")
        self.geographic, self.fields = axes[0] == "lon", FieldReader(table, roles)
        self.positions = np.column_stack([self.fields.numbers(axis) for axis in axes])
        self.ids = find_id_columns(table, roles, _IDS)

    @property
    def names(self) -> list[str]:
        """The ids in the first column that has any."""
        return self.ids.read((self.ids.columns[0],)).names if self.ids.columns else []

    def heights_m(self) -> dict[tuple[float, float], float]:
        """By position, the height of the antenna there, wherever the table gives one."""
        if "height" not in self.fields.roles:
            return {}
        rows = np.column_stack([self.positions, self.fields.numbers("height", needed=False)]).tolist()
        return {(east, north): height for east, north, height in rows if height > 0}

    def named_by(self, columns: tuple[str, ...]) -> Ids:
        """The ids in ``columns`` if the table has them all, else in its best ones, else row numbers."""
        scheme = locate(self.table, columns) or best_scheme(self.ids, self.fields.usable, _IDS)
        rows = np.arange(len(self.positions))
        return self.ids.read(scheme) if scheme else Ids(rows, [str(row) for row in rows])


def _words(names: Roles) -> list[str]:
    """The numbers of a log's columns mean nothing in another file."""
    return [name for own in names.values() for name in own if not name.isdecimal()]


def read_stations(
    source: Source, options: ReadOptions | None = None, *, id_columns: tuple[str, ...] = ()
) -> StationPositions:
    """Read ids with ``lat, lon`` or ``x, y``, and ``height`` if present. Any bad row is refused.

    ``id_columns`` name the id if the file has them all.
    """
    sites = StationTable(source, options, {"station": id_columns})
    table, fields, positions, ids = sites.table, sites.fields, sites.positions, sites.named_by(id_columns)
    fields.drop(ids.codes < 0, "no station id")
    heights = None
    if "height" in fields.roles:
        heights = fields.numbers("height", needed=~missing(table.cells[fields.roles["height"][0]]))
    for reason, lines in fields.dropped.items():
        raise InputError(f"{table.name}, {spell_lines(lines)}: {reason}")
    first = np.unique(ids.codes, return_index=True)[1]
    if (moved := (positions != positions[first][ids.codes]).any(axis=1)).any():
        row = moved.argmax()
        raise InputError(
            f"{table.name}, line {table.lines[row]}: a second position for {ids.names[ids.codes[row]]!r}"
        )
    heights = None if heights is None else heights[first]
    return StationPositions(
        tuple(ids.names), positions[first], sites.geographic, heights, tuple(table.notices)
    )
