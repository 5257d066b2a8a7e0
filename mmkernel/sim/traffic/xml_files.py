"""Stream SUMO's floating-car XML and GPX tracks."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from mmkernel.errors import InputError
from mmkernel.geo import gpx_points
from mmkernel.io import local_name, xml_events
from mmkernel.sim.traffic.samples import PIECE_ROWS, TrafficFile, TrafficSamples, heading_of

NOT_VEHICLES = "pedestrians and containers"
_CLOCK_UNITS_S = (1, 60, 3600, 86400)

Row = tuple[float, int, float, float, float, float]
"""Time, vehicle, x, y, speed and compass heading."""


def read_xml(reading: TrafficFile) -> Iterator[TrafficSamples]:
    """The file's vehicles, a piece at a time."""
    root = local_name(next(xml_events(reading.path, "start", "traffic")))
    if root not in ("fcd-export", "gpx"):
        raise InputError(
            f"{reading.path} is a <{root}> document, not positions over time; "
            "give GPX, or the file that sumo --fcd-output FILE writes"
        )
    reading.is_sumo, reading.in_degrees = root == "fcd-export", root == "gpx"
    rows: list[Row] = []
    for row in _sumo_rows(reading) if reading.is_sumo else _gpx_rows(reading):
        rows.append(row)
        if len(rows) == PIECE_ROWS:
            yield _samples(reading, rows)
            rows = []
    if rows:
        yield _samples(reading, rows)


def sumo_seconds(text: str) -> float:
    """Plain seconds, or the ``[days:]hours:minutes:seconds`` of ``--human-readable-time``."""
    parts = text.replace(",", ".").split(":")[::-1]
    return sum(float(part) * unit for part, unit in zip(parts, _CLOCK_UNITS_S[: len(parts)], strict=True))


def _sumo_rows(reading: TrafficFile) -> Iterator[Row]:
    elements = xml_events(reading.path, "start", "traffic")
    root, names, time_s = next(elements), reading.names, math.nan
    try:
        for element in elements:
            values = element.attrib
            if element.tag == "vehicle":
                speed, angle = float(values.get("speed", "nan")), float(values.get("angle", "nan"))
                yield time_s, names[values["id"]], float(values["x"]), float(values["y"]), speed, angle
            elif element.tag == "timestep":
                time_s = sumo_seconds(values["time"])
                root.clear()
            elif element.tag in ("person", "container"):
                reading.skipped[NOT_VEHICLES] += 1
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"{reading.path} has a <{element.tag}> without {error}; add it to SUMO's --fcd-output.attributes"
        ) from error
    except ValueError as error:
        raise InputError(f"{reading.path} has a <{element.tag}> with a bad number: {values}") from error


def _gpx_rows(reading: TrafficFile) -> Iterator[Row]:
    """Each track is one vehicle."""
    for track, point in gpx_points(xml_events(reading.path, "end", "traffic")):
        try:
            moment = datetime.fromisoformat(point["time"])
            time_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            lon, lat = float(point["lon"]), float(point["lat"])
        except (KeyError, ValueError):
            reading.skipped["points without a time or a position"] += 1
        else:
            yield time_s, reading.names[str(track)], lon, lat, math.nan, math.nan


def _samples(reading: TrafficFile, rows: list[Row]) -> TrafficSamples:
    time_s, vehicle, x, y, speed, compass = np.array(rows).T
    if not np.isfinite([time_s, x, y]).all():
        raise InputError(f"{reading.path} has a vehicle whose time or position is not a finite number")
    return TrafficSamples(time_s, vehicle.astype(np.int64), x + 1j * y, speed, heading_of(compass))
