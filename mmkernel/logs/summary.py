"""What was read, at a glance."""

from collections.abc import Collection
from typing import Any

import numpy as np

from mmkernel.context import DISTANCE, STATION
from mmkernel.geo import Plane
from mmkernel.logs.cells import values
from mmkernel.logs.cells.table import Source, read_table
from mmkernel.logs.cells.times import spell_time
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.results import Log
from mmkernel.logs.vocabulary import HEADINGS

_USUAL_UNITS = {
    **dict.fromkeys(("lat", "lon", "mast_lat", "mast_lon"), "degrees"),
    **dict.fromkeys(("x", "y", "mast_x", "mast_y", "distance"), "m"),
    **{"doppler": "Hz", "speed": "m/s", "count": "users"},
}
_SPELLED = {"mps": "m/s", "ms": "m/s", "hz": "Hz", "khz": "kHz", "deg": "degrees", "rad": "radians"}
_SPELLED |= dict.fromkeys(("kmh", "kph", "kmph"), "km/h")
_SPELLED |= {"e6": "degrees × 10⁶", "e7": "degrees × 10⁷", "nmea": "degrees and minutes"}
_CLOCKS = {"serial": "days", "clockdays": "days", "clockhours": "hours", "us": "µs"}


def summarise(log: Log) -> dict[str, Any]:
    """``log.describe()`` with the units, each station, and the span in time and space, as JSON values."""
    station, frame = log.contexts[:, STATION].astype(int), log.frame
    counts, stations = np.bincount(station), []
    for at, rewards in enumerate(np.split(log.rewards[np.argsort(station)], np.cumsum(counts)[:-1])):
        if len(rewards):
            name = log.station_names[at]
            point = None if frame.estimated else frame.points.get(name)
            own = {"name": name, "rows": len(rewards), "median_reward": float(np.median(rewards))}
            stations.append(own | {"position": point and list(point)})
    return {
        "files": list(log.files),
        "rows": len(log.rewards),
        **log.describe(),
        "units": {role: _unit(log, role) for role in log.mapping},
        "reward_range": [float(log.rewards.min()), float(log.rewards.max())],
        "by_station": stations,
        "time": None if log.time is None else _time_span(log.time),
        "space": _space(log),
    }


def preview(source: Source, options: ReadOptions, names: Collection[str]) -> dict[str, list[str]]:
    """By column, the first values of a table that cannot be read as a log."""
    table = read_table(source, options, names=names)
    return {str(name): values.first_texts(cells, 3) for name, cells in table.cells.items()}


def _unit(log: Log, role: str) -> str:
    if role == "rate":
        return log.reward_unit
    column = log.mapping[role][0]
    if shown := next((own.table.read_as[column] for own in log.tables if column in own.table.read_as), ""):
        return _CLOCKS.get(shown, shown)
    unit = log.frame.units.get(column, "")
    if role == "heading" and unit:
        return f"{_SPELLED[unit[:3]]} {HEADINGS.get(unit[3:], HEADINGS['fromnorth'])[0]}"
    return _SPELLED.get(unit, unit) or _USUAL_UNITS.get(role, "")


def _time_span(time: np.ndarray) -> dict[str, Any]:
    return {"first": spell_time(time.min()), "last": spell_time(time.max()), "span_s": float(np.ptp(time))}


def _space(log: Log) -> dict[str, Any]:
    """The box around the positions, as west, south, east and north, and the distances to the stations."""
    found: dict[str, Any] = dict.fromkeys(("box", "size_m", "distance_m")) | {
        "geographic": log.frame.geographic
    }
    if log.position is not None:
        plane = Plane.around(log.position, log.frame.geographic)
        metres = plane.metres(log.position)
        box = plane.wrapped(plane.coordinates(np.array([metres.min(axis=0), metres.max(axis=0)])))
        found |= {"box": box.round(7).ravel().tolist(), "size_m": np.ptp(metres, axis=0).round(1).tolist()}
    if "distance" in log.factors and not log.frame.estimated:
        found["distance_m"] = np.quantile(log.contexts[:, DISTANCE], (0, 1)).round(1).tolist()
    return found
