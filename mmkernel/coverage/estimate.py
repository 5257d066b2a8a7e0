"""Ask a fitted model about every cell near a log's measurements."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from scipy.spatial import KDTree

from mmkernel import fitting, geo
from mmkernel.basics import Floats, Ints, check_range
from mmkernel.context import ANGLE, COLUMNS, COUNT, DISTANCE, DOPPLER, STATION, offsets_xy
from mmkernel.coverage.backdrop import load_streets
from mmkernel.coverage.drive import Drive
from mmkernel.coverage.extent import Survey
from mmkernel.coverage.grid import MapGrid, distinct
from mmkernel.coverage.lattice import interpolated
from mmkernel.coverage.result import CoverageMap
from mmkernel.errors import InputError
from mmkernel.fitting import EXACT_ROWS, Ceiling
from mmkernel.geo import Plane, to_degrees
from mmkernel.io import PathLike
from mmkernel.logs import Frame, Log, doppler_hz, read_log

MAX_THRESHOLDS = 12
EXACT_PREDICTIONS = 20_000
"""A map of up to this many predictions has the very values of ``predict``."""
_LEAST_DISTRICT_ROWS = 1000
"""Smaller districts save little more time."""


def coverage_map(
    params: "fitting.Params | PathLike",
    log: Log | PathLike,
    *,
    cell_m: float = 10.0,
    reach_m: float | None = None,
    area: Sequence[float] | None = None,
    only: Sequence[str] | None = None,
    speed_kmh: float = 0.0,
    heading_deg: float = 0.0,
    count: float | None = None,
    streets: PathLike | None = None,
    crs: str | None = None,
    device: torch.device | str = "cpu",
    progress: Callable[[int, int], None] | None = None,
    thresholds: Sequence[float] = (),
    covariates: Mapping[str, float | str] | None = None,
    censoring: float | None = None,
) -> CoverageMap:
    """Predict each station's reward on a grid over the area of a log.

    Args:
        params: A fit's parameters, or their file.
        log: The measurements. A file is read as the fitted log was.
        cell_m: The side of a cell.
        reach_m: A station is mapped up to this far from its own measurements. Default: 8% of the log's
            diagonal up to 200 m, or more if the measurements are sparse.
        area: The west, south, east and north edges of the map, in the log's coordinates. Default: all of it.
        only: The names of the stations to map. Default: all of them.
        speed_kmh: The speed of the vehicle that the map is for.
        heading_deg: Its direction, clockwise from north.
        count: The number of users at each station. Default: the log's median.
        streets: An OpenStreetMap file, or ``"helsinki"``, to draw with the map.
        crs: The projection of a log in metres, such as ``"EPSG:32635"``, which places it on Earth.
        device: Where to predict.
        progress: Called with the predictions made and their total.
        thresholds: Rewards, in the log's unit, for which to map the probability of being reached.
        covariates: By name, the value of each of the fit's covariates. Default: the typical one, with a
            wider deviation.
        censoring: As for ``predict_log``.

    Raises:
        InputError: If the log has no positions, or the grid is too large. Nothing has been predicted by then.
    """
    check_range("cell_m", cell_m, 0.01, 100_000)
    check_range("reach_m", cell_m if reach_m is None else reach_m, 0.01, 100_000)
    check_range("speed_kmh", speed_kmh, 0, 2000)
    check_range("heading_deg", heading_deg, -360, 360)
    check_range("count", count or 0, 0, 1_000_000)
    levels = _checked_thresholds(thresholds)
    if isinstance(params, str | os.PathLike):
        params = fitting.load_params(params)
    if not isinstance(log, Log):
        log = read_log(log, frame=Frame.from_dict(params.frame) if params.frame else None)
    values = params.covariate_values(covariates)
    stations, positions = log.contexts[:, STATION].astype(int), _positions(log)
    mapped = _mapped_stations(log, only)
    shown = np.isin(stations, mapped)
    plane = Plane.around(positions[shown], log.position is not None and log.frame.geographic)
    points_m = plane.metres(positions)
    survey = Survey(plane, {at: points_m[stations == at] for at in mapped})
    reach_m = reach_m or max(survey.usual_reach_m(), 2 * cell_m)
    drive, masts = Drive.of(log, points_m, shown, plane), _masts(params, log, mapped)
    masts_m = plane.metres_of(masts)
    grid = survey.grid(masts_m, drive.outages_m[: None if shown.all() else 0, 0], area, cell_m, reach_m)
    station, cell = survey.pairs(grid, reach_m)
    dead, dead_gap_m = drive.dead_cells(grid, points_m, reach_m)
    if not shown.all():  # an outage matters to a few stations only where they would have been mapped
        dead, dead_gap_m = dead[np.isin(dead, cell)], dead_gap_m[np.isin(dead, cell)]
    station, cell = (own[~np.isin(cell, dead)] for own in (station, cell))
    if not len(cell):
        raise InputError("the log had no service in any cell of the map; lower --cell-m, or widen --area")
    on_earth = to_degrees(grid.centres(cell[[0, -1]]), plane.geographic, crs) is not None
    backdrop = None if streets is None else load_streets(streets, grid, crs)

    users = float(np.median(log.contexts[:, COUNT])) if count is None else count
    velocity_m_s = geo.from_compass(np.radians([heading_deg]), np.array([speed_kmh / 3.6]))
    exact_rows, report = _exact_rows(stations, len(cell)), progress or (lambda *_: None)
    ceiling = Ceiling(log, censoring)
    notices = [*_notices(log, grid, on_earth), *ceiling.notices]

    def predict(nodes: Ints, told: Callable[[int, int], None] | None = None) -> Floats:
        queries = _contexts(log, nodes[:, 0], grid.centres_at(nodes[:, 1:]), velocity_m_s, users)
        found = fitting.predict_log(
            params,
            log,
            queries,
            censoring=0,
            exact_rows=exact_rows,
            covariates=covariates,
            device=device,
            progress=told,
        )
        notices.extend(found.notices)
        return np.column_stack([found.mean, found.std])

    report(0, len(cell))
    nodes = np.column_stack([station, grid.steps(cell)])
    if len(cell) <= EXACT_PREDICTIONS or (params.blend and params.blend.buildings):  # shadows have edges
        mean, std = predict(nodes, progress).T
    else:
        clear_m = KDTree(distinct(np.vstack([points_m, masts_m]))).query(grid.centres_m(cell))[0]
        mean, std = interpolated(predict, nodes, clear_m / cell_m, lambda done: report(done, len(cell))).T
    contexts = _contexts(log, station, grid.centres_at(nodes[:, 1:]), velocity_m_s, users)
    mean = ceiling.lowered(contexts, mean, std)
    order = np.lexsort((-mean, cell))
    return CoverageMap(
        grid=grid,
        station_names=log.station_names,
        cell=cell[order],
        station=station[order],
        mean=mean[order],
        std=std[order],
        reward_name=log.reward_name,
        reach_m=reach_m,
        measured=positions[shown],
        masts=masts,
        masts_learned=log.frame.estimated,
        streets=backdrop,
        crs=crs,
        assumption=_assumption(log, speed_kmh, heading_deg, users, values),
        notices=tuple(dict.fromkeys(notices)),
        reward_unit=log.reward_unit,
        thresholds=levels,
        drive=drive,
        no_service=(dead, dead_gap_m),
    )


def _checked_thresholds(thresholds: Sequence[float]) -> tuple[float, ...]:
    levels = [thresholds] if isinstance(thresholds, int | float) else list(thresholds)
    for level in levels:
        check_range("a threshold", level, -1e30, 1e30)
    if len(set(levels)) > MAX_THRESHOLDS:
        raise InputError(f"a map takes up to {MAX_THRESHOLDS} thresholds, got {len(levels)}")
    return tuple(dict.fromkeys(map(float, levels)))


def _positions(log: Log) -> Floats:
    """Each row's place on the map or, where the log knows only that, its offset from its station."""
    if log.position is not None:
        return log.position
    if lacking := sorted({"angle", "distance"} - log.factors):
        raise InputError(
            f"a map needs lat and lon, x and y, or angle and distance; the log has no {' or '.join(lacking)}"
        )
    return offsets_xy(log.contexts)


def _mapped_stations(log: Log, only: Sequence[str] | None) -> list[int]:
    logged = {log.station_names[at]: at for at in np.unique(log.contexts[:, STATION]).astype(int).tolist()}
    wanted = [only] if isinstance(only, str) else list(only or logged)
    for name in wanted:
        if name not in logged:
            some = ", ".join(map(repr, list(logged)[:10])) + ", …" * (len(logged) > 10)
            raise InputError(f"the log has no rows of station {name!r}; it has {some}")
    return sorted({logged[name] for name in wanted})


def _contexts(log: Log, station: Ints, places: Floats, velocity_m_s: Floats, users: float) -> Floats:
    """``n × 5``, as the log's reader would give them for a vehicle at each place."""
    frame = log.frame
    if log.position is not None:
        places = geo.offsets_m(frame.origins(frame.station_names)[station], places, frame.geographic)
    contexts = np.empty((len(station), len(COLUMNS)))
    contexts[:, STATION], contexts[:, COUNT] = station, users
    contexts[:, ANGLE], contexts[:, DISTANCE] = geo.polar(places)
    carriers_hz = frame.carrier_of(frame.station_names)[station]
    contexts[:, DOPPLER] = doppler_hz(contexts[:, ANGLE], velocity_m_s, carriers_hz)
    contexts[:, [name not in ("station", *log.factors) for name in COLUMNS]] = 0
    return contexts


def _exact_rows(stations: Ints, predictions: int) -> int:
    """A large map solves fewer rows together, for speed, but never cuts a station in two, which shows seams.

    A query's work grows with the square of those rows. A log of over three times as many is cut into
    districts of that size, so many small stations are solved a few neighbours at a time. Any other is pooled.
    """
    if predictions <= EXACT_PREDICTIONS:
        return EXACT_ROWS
    pooled = max(EXACT_ROWS // 2, math.ceil(len(stations) / 3))
    district = max(_LEAST_DISTRICT_ROWS, 3 * int(np.bincount(stations).max()))
    return min(district if 3 * district < len(stations) else pooled, EXACT_ROWS)


def _masts(params: "fitting.Params", log: Log, mapped: list[int]) -> dict[str, tuple[float, float]]:
    names = [log.station_names[at] for at in mapped]
    if log.position is None:
        return dict.fromkeys(names, (0.0, 0.0)) if len(names) == 1 else {}
    known = params.masts() if log.frame.estimated else log.frame.points
    return {name: known[name] for name in names if name in known}


def _assumption(
    log: Log, speed_kmh: float, heading_deg: float, users: float, values: Mapping[str, str]
) -> str:
    speed = f"a speed of {speed_kmh:g} km/h" + f" on a heading of {heading_deg:g}°" * (speed_kmh > 0)
    count = f"a count of {users:g} at each station"
    speed = speed if "doppler" in log.factors else "any speed (the log has no Doppler)"
    count = count if "count" in log.factors else "any count of users (the log has none)"
    others = "".join(f", {name} {value}" for name, value in values.items())
    return f"Assumes {speed}{others} and {count}."


def _notices(log: Log, grid: MapGrid, on_earth: bool) -> Iterator[str]:
    if max(grid.rows, grid.columns) < 12:
        yield f"The map is only {grid.columns} × {grid.rows} cells; a smaller --cell-m shows more."
    if log.position is None and len(log.station_names) > 1:
        yield (
            "The log's positions are measured from each row's station, so all stations are drawn at (0, 0). "
            "The best station means something only if they share that origin; --only maps one at a time."
        )
    if not log.reward_unit:
        yield f"The log states no unit for {log.reward_name!r}; --unit rate=Mbit/s, say, puts one on the map."
    if not on_earth:
        yield "GeoJSON and GeoTIFF need a place on Earth, so there are none; --crs names the projection."
    if log.outages is not None and log.outages.position is None:
        yield "The log's outages have no place on this map, so it may show ground as covered that was not."
