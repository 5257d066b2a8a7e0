"""A user's log, read for the stations of a simulated world."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from mmkernel.bandit import OfflineLog, needed_conversion, offline_log, ticking
from mmkernel.basics import Points, Progress, check_range
from mmkernel.context import DISTANCE
from mmkernel.errors import InputError
from mmkernel.geo import as_points, to_lon_lat, to_metres

if TYPE_CHECKING:
    from mmkernel.logs import Log
    from mmkernel.sim.world import World

_SAME_MAST_M, _FAR_M = 10.0, 2000.0
_USUAL_BITS_PER_HZ = (1.0, 14.0)


@dataclass(frozen=True)
class WarmStartSettings:
    """A log that the policies learn before the first period."""

    file: str | None = None
    stations: str | None = None
    """Where the masts stood when the log was made, if it has positions. Default: where the run has them."""
    censoring: float | None = None
    """The share of the log's choices that were the best in range. Default: what the log shows."""
    columns: dict[str, str] = field(default_factory=dict)
    """By role, the columns that are not recognised, as with ``--column``."""
    units: dict[str, str] = field(default_factory=dict)
    """Likewise, as with ``--unit``."""
    where: str = ""

    def __post_init__(self) -> None:
        check_range("warm_start.censoring", self.censoring or 0, 0, 1)
        if self.file is None and (
            self.stations or self.columns or self.units or self.where or self.censoring is not None
        ):
            raise InputError("there are settings for a warm start, but no log; pass --warm-start LOG")
        for name in ("columns", "units"):
            if not all(isinstance(text, str) for text in getattr(self, name).values()):
                raise InputError(f"warm_start.{name} must be a table of text, got {getattr(self, name)!r}")


def offline_log_for(
    settings: WarmStartSettings, world: "World", progress: Progress | None = None
) -> OfflineLog:
    """The log under the world's station ids. Refuses one from another place."""
    masts = as_points(world.scene.stations_m)
    numbers = [str(one) for one in range(len(masts))]
    names = list(world.station_names())
    try:
        log = _read(settings, world, names)
        if log.warning:
            warnings.warn(log.warning, stacklevel=2)
        namings: list[dict[str, int]] = [
            {name: at for at, name in enumerate(own)} for own in (names, numbers)
        ]
        if log.position is not None:
            namings = [_by_place(log, world) or namings[0]]
        elif not {"angle", "distance"} <= log.factors:
            raise InputError("it needs positions, or each row's angle and distance from its station")
        elif np.median(log.contexts[:, DISTANCE]) > 2 * world.settings.max_distance_m:
            raise InputError(
                "it is from another place: most of its rows lie far out of their stations' range"
            )
        namings = [own for own in namings if not own.keys().isdisjoint(log.station_names)] or namings
        with ticking(progress) as tick:
            whole = offline_log(log, settings.censoring, log.station_names, tick)
        return _in_bits(_best_placed(whole, namings, masts), world.settings.radio.bandwidth_hz)
    except InputError as error:
        raise InputError(f"cannot start from {settings.file}: {error}") from error


def _read(settings: WarmStartSettings, world: "World", names: list[str]) -> "Log":
    """With the world's masts, if it has positions and does not say where its own stand."""
    import pandas as pd

    from mmkernel.logs import ReadOptions, read_log

    def read(stations: "str | pd.DataFrame | None") -> "Log":
        return read_log(
            str(settings.file),
            stations=stations,
            columns=settings.columns,
            carrier_hz=world.settings.radio.carrier_hz,
            options=ReadOptions(units=settings.units),
            where=settings.where,
        )

    log = read(settings.stations)
    if not {"lat", "x"} & log.mapping.keys() or (log.frame.points and not log.frame.estimated):
        return log
    ground = world.scene.stations_m[:, :2]
    if "lat" in log.mapping:
        return read(
            pd.DataFrame(to_lon_lat(ground, world.origin), columns=["lon", "lat"]).assign(station=names)
        )
    placed = read(pd.DataFrame(ground, columns=["x", "y"]).assign(station=names))
    nearer = np.median(placed.contexts[:, DISTANCE]) < np.median(log.contexts[:, DISTANCE])
    return placed if nearer or log.frame.estimated else log  # x and y may be measured from each row's station


def _by_place(log: "Log", world: "World") -> dict[str, int]:
    """The world's station at each of the log's masts. Those that share a mast pair off in order."""
    assert log.position is not None
    points, places = log.frame.origins(log.station_names), log.position
    if log.frame.geographic:
        points, places = (to_metres(part, world.origin) for part in (points, places))
    masts = as_points(world.scene.stations_m)
    if not np.abs(np.median(places, axis=0) @ (1, 1j) - masts).min() < _FAR_M:
        if log.frame.geographic or np.median(log.contexts[:, DISTANCE]) > _FAR_M:
            raise InputError(
                f"it is from another place: its rows lie over {_FAR_M:,.0f} m from the map's stations"
            )
        return {}  # metres from another origin
    apart_m = np.abs(as_points(points)[:, None] - masts)
    found = {}
    for name, row in zip(log.station_names, apart_m, strict=True):
        if row.min() < _SAME_MAST_M:
            found[name] = int(row.argmin())
            apart_m[:, found[name]] = np.inf
    return found


def _in_bits(log: OfflineLog, bandwidth_hz: float) -> OfflineLog:
    """Rates in bit/s, going by what the band can carry. Decibels wait for the policies' first rewards."""
    logged = log.links.rewards[log.best]
    needed = needed_conversion(logged, logged, bandwidth_hz * np.array(_USUAL_BITS_PER_HZ))
    return log.converted(needed) if needed and not needed.offset else log


def _best_placed(log: OfflineLog, namings: list[dict[str, int]], masts: Points) -> OfflineLog:
    """A run's own log numbers its stations, and a user's names them. Geometry tells which this is."""
    found, refusals = [], []
    for naming in namings:
        try:
            found.append(log.renamed(naming).among(np.arange(len(masts)), masts))
        except InputError as error:
            refusals.append(error)
    if not found:
        raise refusals[0]
    return max(found, key=lambda one: np.count_nonzero(one.ids >= 0))
