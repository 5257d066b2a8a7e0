"""The numbering and the reference points that give a log's contexts their meaning."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from mmkernel.basics import Floats, Ints
from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.io import check_format
from mmkernel.logs.roles import requested

_FORMAT, _VERSION = "mmkernel-frame", 4


def middle_points(stations: Ints, positions: Floats) -> dict[int, tuple[float, float]]:
    """The median position of each station's rows. Rewards play no part, so none leaks into a hold-out."""
    medians = pd.DataFrame(positions).groupby(stations).median()
    return {int(station): (float(east), float(north)) for station, east, north in medians.itertuples()}


@dataclass(frozen=True)
class Frame:
    """What a second file must share with a log for their contexts to be comparable."""

    station_names: tuple[str, ...] = ()
    """A context's station is an index into these."""
    factors: frozenset[str] = frozenset()
    """Those of angle, distance, doppler and count that the log has."""
    carrier_hz: float = 28e9
    """The carrier of derived Doppler; the log's median if it gives carriers in a column."""
    points: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By station name, where angles and distances are measured from. Empty if the log gives them itself."""
    geographic: bool = False
    """Whether points are longitude and latitude, and not metres east and north."""
    estimated: bool = False
    """Whether points were estimated from the log, for want of the stations' positions."""
    units: dict[str, str] = field(default_factory=dict)
    """By column name, the unit in which it was read."""
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By role, the columns that the user named. They hold for later files that have them."""
    carriers: dict[str, float] = field(default_factory=dict)
    """By station name, its usual carrier in hertz. Empty unless the log gives carriers in a column."""
    sites: dict[str, str] = field(default_factory=dict)
    """By station name, its site, where the log's ids tell it."""
    id_columns: tuple[str, ...] = ()
    """The columns whose values make a station's name."""
    missing: tuple[str, ...] = ()
    """The user's marks for no value. Like ``wide`` and ``raw_fixes``, they hold for later files."""
    wide: tuple[str, ...] = ()
    raw_fixes: bool = False
    where: str = ""
    """The condition that chose the log's rows. It does not hold for later files."""
    raw_rewards: bool = False
    """Whether watts, ASU, counters and uplink rows stay as they are written, as up to release 0.2."""
    heights_m: dict[str, float] = field(default_factory=dict)
    """By station name, its antenna's height above the ground, where the stations file gives one."""
    reward_column: str = ""
    """The column that gave the rewards. It goes before others in later files."""
    guess: bool = True
    """Whether the log was read with guessing on. Like ``hold_s`` and ``repairs``, it holds for later logs."""
    hold_s: dict[str, float] = field(default_factory=dict)
    """The user's, as in :class:`ReadOptions`, and so are ``repairs``."""
    repairs: dict[str, bool] = field(default_factory=dict)
    raw_rows: bool = False
    """Whether each row is a whole measurement, and names alone choose the columns, as up to release 0.3."""

    def __post_init__(self) -> None:
        for hertz in (self.carrier_hz, *self.carriers.values()):
            if not (math.isfinite(hertz) and hertz > 0):
                raise InputError(f"the carrier frequency must be positive, got {hertz:g} Hz")

    def origins(self, names: tuple[str, ...] | list[str]) -> Floats:
        """``n × 2``: the point of each name, NaN where there is none."""
        return np.array([self.points.get(name, (np.nan, np.nan)) for name in names]).reshape(-1, 2)

    def carrier_of(self, names: tuple[str, ...] | list[str]) -> Floats:
        """``n``: the carrier of each name, in hertz."""
        return np.array([self.carriers.get(name, self.carrier_hz) for name in names])

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values."""
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "station_names": list(self.station_names),
            "factors": [factor for factor in FACTORS if factor in self.factors],
            "carrier_hz": self.carrier_hz,
            "points": {name: list(point) for name, point in self.points.items()},
            "geographic": self.geographic,
            "estimated": self.estimated,
            "units": dict(self.units),
            "columns": {role: list(names) for role, names in self.columns.items()},
            "carriers": dict(self.carriers),
            "sites": dict(self.sites),
            "id_columns": list(self.id_columns),
            "missing": list(self.missing),
            "wide": list(self.wide),
            "raw_fixes": self.raw_fixes,
            "where": self.where,
            "raw_rewards": self.raw_rewards,
            "heights_m": dict(self.heights_m),
            "reward_column": self.reward_column,
            "guess": self.guess,
            "hold_s": dict(self.hold_s),
            "repairs": dict(self.repairs),
            "raw_rows": self.raw_rows,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The inverse of :meth:`to_dict`. Each earlier version lacks some of the last keys."""
        check_format(stored, "the stored frame", _FORMAT, _VERSION)
        try:
            return cls(
                tuple(map(str, stored["station_names"])),
                frozenset(stored["factors"]).intersection(FACTORS),
                float(stored["carrier_hz"]),
                {name: (float(east), float(north)) for name, (east, north) in stored["points"].items()},
                bool(stored["geographic"]),
                bool(stored["estimated"]),
                {column: str(unit) for column, unit in stored["units"].items()},
                requested(stored.get("columns")),
                {name: float(hertz) for name, hertz in stored.get("carriers", {}).items()},
                {name: str(site) for name, site in stored.get("sites", {}).items()},
                tuple(map(str, stored.get("id_columns", ()))),
                tuple(map(str, stored.get("missing", ()))),
                tuple(map(str, stored.get("wide", ()))),
                bool(stored.get("raw_fixes")),
                str(stored.get("where", "")),
                bool(stored.get("raw_rewards", stored["version"] < 3)),
                {name: float(metres) for name, metres in stored.get("heights_m", {}).items()},
                str(stored.get("reward_column", "")),
                bool(stored.get("guess", True)),
                {role: float(seconds) for role, seconds in stored.get("hold_s", {}).items()},
                {name: bool(wanted) for name, wanted in stored.get("repairs", {}).items()},
                bool(stored.get("raw_rows", stored["version"] < 4)),
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the stored frame is damaged: {error!r}") from error
