"""What the readers of a traffic file give and share. Points are complex numbers, east + i·north."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from mmkernel.basics import Floats, Ints, Points

PIECE_ROWS = 50_000
"""How many rows of a file are held as text at a time."""
SAME_MOMENT_S = 1e-6


@dataclass(frozen=True, eq=False)
class TrafficSamples:
    """``n`` rows, with places and headings as the file has them until a ``TrafficFrame`` converts both."""

    time_s: Floats
    vehicle: Ints
    place: Points
    speed_mps: Floats
    """NaN where the file gives none, like the heading."""
    heading: Floats
    """Radians anticlockwise from east."""

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def by_vehicle(self) -> Self:
        """Each vehicle's rows together and in order of time, with the first of any that share a moment."""
        rows = self[np.lexsort((self.time_s, self.vehicle))]
        return rows[(np.diff(rows.vehicle, prepend=-1) != 0) | (np.diff(rows.time_s, prepend=0) != 0)]


class Names(dict[str, int]):
    """Numbers each vehicle's name when it is first looked up."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]

    def numbers(self, names: Sequence[str]) -> Ints:
        return np.array([self[name] for name in names], np.int64)


def heading_of(degrees: Floats) -> Floats:
    """Degrees clockwise from north as radians anticlockwise from east."""
    return np.radians(90 - degrees)


@dataclass
class TrafficFile:
    """A file, and what has been learned about it so far."""

    path: Path
    is_sumo: bool = False
    in_degrees: bool = False
    """Whether the file itself says that it holds longitude and latitude."""
    goes_on: bool = False
    """Whether rows were passed over for being later than the run."""
    names: Names = field(default_factory=Names)
    skipped: Counter[str] = field(default_factory=Counter)
    """Rows left out, by reason."""
    notices: list[str] = field(default_factory=list)
