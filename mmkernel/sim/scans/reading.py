"""Read a log as scans: what one vehicle heard at one time."""

import json
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mmkernel.basics import Floats, Ints, from_plain, to_plain
from mmkernel.context import COUNT, DISTANCE, STATION
from mmkernel.errors import InputError
from mmkernel.geo import to_metres
from mmkernel.io import file_digest
from mmkernel.sim.scans.settings import ChannelLogSettings

if TYPE_CHECKING:
    from mmkernel.logs import Log

_FEWEST_SCANS = 0.1  # of all times; a log of the serving cell alone has two cells at a few, at handovers
_ONE_PLACE_M = 100.0  # further than a vehicle moves within a scan
_MOST_APART = 0.25  # of the rows; a few stray fixes do not make several vehicles
_LOUDEST_DBM = 100.0  # as much as the radio may send
_SETTINGS_FOR_FLAGS = {  # the reader's advice names flags that ``mmkernel run`` has as settings
    "--carrier-ghz": "radio.carrier_hz",
    "--encoding": "channel_log.encoding",
    "--decimal": "channel_log.decimal",
    "--date-order": "channel_log.date_order",
    "--sheet": "channel_log.sheet",
    "--hold": "channel_log.hold_s",
    "--no-repair": "channel_log.repairs",
}


@dataclass(frozen=True, eq=False)
class Scans:
    """``N`` scans in order of time and then vehicle, and their ``n`` rows, each scan's nearest first."""

    time_s: Floats
    vehicle: Ints
    positions_m: Floats
    """``N × 2``."""
    velocities_mps: Floats
    """``N × 2``."""
    starts: Ints
    """``N + 1``: where each scan's rows begin."""
    contexts: Floats
    """``n × 5``, with a count of 0."""
    powers_dbm: Floats
    """``n``."""
    station_names: tuple[str, ...]
    stations_m: Floats
    """``S × 3``. A height that the log does not give is NaN."""
    origin: tuple[float, float]
    """The longitude and latitude from which metres are measured; zeros if the log is in metres."""
    checksum: str
    notices: tuple[str, ...]
    """How the log was read."""
    losses: tuple[str, ...]
    """What was left out of it."""


def read_scans(settings: ChannelLogSettings, stations: str | None, carrier_hz: float) -> Scans:
    """Read the log, unless it was the last one read and its files are unchanged.

    A run's settings need the log for their defaults, and each seed of a sweep makes a world of it again.
    """
    digests = [file_digest(Path(path).expanduser())[:12] for path in (settings.file, stations) if path]
    return _read_once(json.dumps(to_plain(settings)), stations, carrier_hz, "-".join(digests))


@lru_cache(maxsize=1)
def _read_once(settings_json: str, stations: str | None, carrier_hz: float, checksum: str) -> Scans:
    settings = from_plain(ChannelLogSettings, json.loads(settings_json))
    try:
        return _scans_of(_read_log(settings, stations, carrier_hz), settings, checksum)
    except InputError as error:
        raise InputError(f"cannot play {settings.file} as the channel: {_reworded(str(error))}") from error


def _read_log(settings: ChannelLogSettings, stations: str | None, carrier_hz: float) -> "Log":
    from mmkernel.logs import ReadOptions, read_log  # loads pandas

    options = ReadOptions(
        encoding=settings.encoding,
        decimal=settings.decimal,
        date_order=settings.date_order,
        sheet=settings.sheet,
        units=settings.units,
        hold_s=settings.hold_s,
        repairs=settings.repairs,
    )
    return read_log(
        str(settings.file),
        stations=stations,
        columns=settings.columns,
        carrier_hz=carrier_hz,
        options=options,
        where=settings.where,
        missing=settings.missing,
        wide=settings.wide,
        guess=settings.guess,
    )


def _scans_of(log: "Log", settings: ChannelLogSettings, checksum: str) -> Scans:
    from mmkernel.logs import same_time, scan_times

    powers_dbm = _powers_dbm(log, settings.offset_db)
    if log.time is None:
        raise InputError("it needs a time for each row, to tell which are one scan; pass --column time=NAME")
    vehicle = np.zeros(len(powers_dbm), np.int64) if log.vehicle is None else log.vehicle
    station = log.contexts[:, STATION].astype(np.int64)
    time_s = scan_times(log.time, vehicle, station, settings.scan_s)
    scan = same_time(time_s, vehicle)
    rows = np.unique(scan * len(log.station_names) + station, return_index=True)[1]
    rows = rows[np.lexsort((log.contexts[rows, DISTANCE], scan[rows]))]
    starts = np.append(0, np.bincount(scan[rows]).cumsum())
    _check_neighbours(np.diff(starts))
    origin, stations_m, positions_m = _in_metres(log)
    leading = rows[starts[:-1]]
    _check_one_vehicle(positions_m, leading[scan])
    contexts = log.contexts[rows]
    contexts[:, COUNT] = 0
    return Scans(
        time_s=time_s[leading],
        vehicle=vehicle[leading],
        positions_m=positions_m[leading],
        velocities_mps=np.zeros((len(leading), 2)) if log.velocity_m_s is None else log.velocity_m_s[leading],
        starts=starts,
        contexts=contexts,
        powers_dbm=powers_dbm[rows],
        station_names=log.station_names,
        stations_m=stations_m,
        origin=origin,
        checksum=checksum,
        notices=_notices(log),
        losses=_losses(log, repeats=len(scan) - len(rows)),
    )


def _powers_dbm(log: "Log", offset_db: float) -> Floats:
    from mmkernel.logs import is_power

    powers_dbm = log.rewards + offset_db
    in_decibels = log.reward_unit == "" or log.reward_unit.startswith("dB")
    if not (log.reward_unit == "dBm" or (in_decibels and is_power(powers_dbm))):
        median = f"{np.median(log.rewards):.4g} {log.reward_unit}".strip()
        raise InputError(
            f"it needs received powers in dBm, and {log.reward_name!r} has a median of {median}. Name the "
            "power's column with --column rate=NAME, or turn a gain in dB into a power with "
            "channel_log.offset_db. mmkernel replay takes rewards of any kind"
        )
    if powers_dbm.max() > _LOUDEST_DBM:
        raise InputError(
            f"line {log.lines[powers_dbm.argmax()]} has a power of {powers_dbm.max():g} dBm; if that marks a "
            "station that was not heard, name the mark with --missing"
        )
    return powers_dbm


def _check_neighbours(heard: Ints) -> None:
    if (heard > 1).mean() < _FEWEST_SCANS:
        raise InputError(
            "hardly any time has the powers of two stations, so it seems to list serving cells alone. "
            "It needs scans, with a row for each station that a vehicle heard; set channel_log.scan_s if "
            "those rows have different times, or pass --wide if each station has a column"
        )


def _in_metres(log: "Log") -> tuple[tuple[float, float], Floats, Floats]:
    """Return the origin, the ``S × 3`` stations and each row's position."""
    frame = log.frame
    if log.position is None or not frame.points or frame.estimated:
        raise InputError(
            "it needs the vehicles' positions, as lat and lon or as x and y, and those of the stations; "
            "pass --stations FILE"
        )
    ground = frame.origins(log.station_names)
    heights_m = [frame.heights_m.get(name, np.nan) for name in log.station_names]
    if not frame.geographic:
        return (0.0, 0.0), np.column_stack([ground, heights_m]), log.position
    origin = float(ground[0, 0]), float(ground[0, 1])
    return origin, np.column_stack([to_metres(ground, origin), heights_m]), to_metres(log.position, origin)


def _check_one_vehicle(positions_m: Floats, leading: Ints) -> None:
    """Refuse several vehicles that pass for one. ``leading`` is the first row of each row's scan."""
    apart = np.linalg.norm(positions_m - positions_m[leading], axis=1) > _ONE_PLACE_M
    if apart.mean() > _MOST_APART:
        raise InputError(
            "rows of one time lie far apart, so they are not one vehicle's scan; pass --column vehicle=NAME"
        )


def _notices(log: "Log") -> tuple[str, ...]:
    notices = [f"The channel is the column {log.reward_name!r}, in {len(log.rewards):,} rows."]
    notices += [notice for notice in log.notices if "no count" not in notice]  # a run makes its own counts
    return tuple(map(_reworded, notices))


def _losses(log: "Log", repeats: int) -> tuple[str, ...]:
    losses = [f"{len(lines):,} rows were dropped: {reason}." for reason, lines in log.dropped.items()]
    if repeats:
        losses.append(
            f"{repeats:,} rows repeat a time and station, and the first of each was used; if they are of "
            "several vehicles, pass --column vehicle=NAME."
        )
    return tuple(losses)


def _reworded(message: str) -> str:
    for flag, setting in _SETTINGS_FOR_FLAGS.items():
        message = message.replace(flag, setting)
    return message
