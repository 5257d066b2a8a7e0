"""All that must be settled before a table's rows can be read."""

from dataclasses import dataclass, field

from mmkernel.logs.cells.table import Table
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import IdColumns
from mmkernel.logs.roles import Roles, position_axes


@dataclass(frozen=True)
class Plan:
    """How to read one table."""

    table: Table
    """With a row for each station of a wide table, with points as numbers, and with the user's marks."""
    roles: Roles
    id_columns: IdColumns
    units: dict[str, str]
    """By column name, the units that the files of one frame share."""
    guessed: dict[str, str]
    """By role, the unit that its values showed, spelled as an option."""
    hold_s: dict[str, float] = field(default_factory=dict)
    """As in :class:`ReadOptions`. It is empty for a tidy log."""
    stops: tuple[str, ...] = ()
    """A column of speeds that serves only to tell stops from held fixes."""
    timed: bool = True
    """Whether a row needs its time and its vehicle."""

    def fields(self) -> FieldReader:
        """A reader for trying the plan out. The rows that it drops stay in the plan."""
        return FieldReader(self.table, self.roles, self.units, self.guessed)

    def columns(self, role: str) -> tuple[str, ...]:
        """Those of a role that may be held. The position's is its first axis."""
        if role == "position":
            axes = position_axes(self.roles)
            return self.roles[axes[0]] if axes else ()
        return self.roles.get(role) or (self.stops if role == "speed" else ())
