"""From the records of one or more tables to contexts."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmkernel import geo
from mmkernel.basics import Floats, Ints
from mmkernel.context import COLUMNS, FACTORS, STATION
from mmkernel.logs.contexts.doppler import doppler_hz
from mmkernel.logs.contexts.numbering import Placed
from mmkernel.logs.frame import Frame, middle_points
from mmkernel.logs.measurements.carriers import BY_SIZE, Carriers, numbering_of, read_carriers
from mmkernel.logs.measurements.ids import Ids
from mmkernel.logs.measurements.places import FAR_M
from mmkernel.logs.measurements.record import Measurements, Motion
from mmkernel.logs.names import rank
from mmkernel.logs.optional import join, take
from mmkernel.logs.request import Request
from mmkernel.logs.vocabulary import COMPASS_ANGLES


@dataclass(frozen=True)
class UsableRows:
    """The ``n`` usable rows of the tables, one table after another."""

    contexts: Floats
    time: Floats | None
    vehicle: Ints | None
    position: Floats | None
    """``n × 2``, in the coordinates of the frame's points; ``None`` if it has none."""
    velocity_m_s: Floats | None
    as_logged: Floats | None
    """``n × 4``: position and velocity from no later fix; ``None`` if they are the same."""
    frame: Frame
    used: frozenset[str]
    """Those of the roles speed, heading and carrier that had a part in the contexts."""


@dataclass(frozen=True)
class _Part:
    """The usable rows of one table."""

    records: Measurements
    station: Ints
    vehicle: Ints | None
    time: Floats | None
    motion: Motion


def build_contexts(placed: Placed, request: Request) -> UsableRows:
    """Contexts in the frame, which gains the stations' carriers and, if its points are estimated, theirs."""
    files, frame, notices = placed.usable, placed.frame, placed.notices
    off = {factor for factor in FACTORS if frame.columns.get(factor) == ()}
    parts = [_part(records, vehicle, frame) for records, vehicle in zip(files, _vehicles(files), strict=True)]

    station = np.concatenate([part.station for part in parts])
    position = join([part.motion.position for part in parts])
    if frame.estimated and position is not None:
        middles = middle_points(station, position)
        frame = replace(frame, points={frame.station_names[at]: middles[at] for at in middles} | frame.points)
    read = [_factors(part, frame) for part in parts]
    moving = [
        (part, own)
        for part, own in zip(parts, read, strict=True)
        if part.motion.velocity is not None and "doppler" not in (*own, *off)
    ]
    if moving:
        frame = _add_doppler(moving, frame, request.fixed_carrier)

    factors = frozenset(FACTORS).intersection(*read) - off
    for records, own in zip(files, read, strict=True):
        if lacking := " or ".join(sorted(set().union(*read) - off - set(own))):
            notices.append(f"{records.fields.table.name} gives no {lacking}, so no file's is used.")
    contexts = np.zeros((len(station), 1 + len(FACTORS)))
    contexts[:, STATION] = station
    for factor in factors:
        contexts[:, COLUMNS.index(factor)] = np.concatenate([own[factor] for own in read])
    velocity = join([part.motion.velocity for part in parts]) if len(moving) == len(parts) else None
    time = join([part.time for part in parts])
    if time is None and any(part.time is not None for part in parts):
        notices.append("Some of the files have no times, so the rows are taken in the order given.")
    used = {role for part, _ in moving for role in part.motion.used}
    return UsableRows(
        contexts=contexts,
        time=time,
        vehicle=_apart(parts) if parts[0].vehicle is None else join([part.vehicle for part in parts]),
        position=position if frame.points else None,
        velocity_m_s=velocity,
        as_logged=_as_logged(parts, position, velocity),
        frame=replace(frame, factors=factors, units=files[0].fields.units),
        used=frozenset(used | {"carrier"} if moving and frame.carriers else used),
    )


def _renumbered(records: Measurements, ids: Ids, number: dict[str, int]) -> Ints:
    return np.array([*(number.get(name, -1) for name in ids.names), -1])[records.kept(ids.codes)]


def _vehicles(files: list[Measurements]) -> list[Ints | None]:
    """The files' own ids where they are all whole numbers, else a numbering in order of appearance."""
    if all(records.vehicles is None for records in files):
        return [None] * len(files)
    ids = [r.vehicles or Ids(np.zeros(len(r.fields.usable), int), [r.fields.table.name]) for r in files]
    names = list(dict.fromkeys(name for own in ids for name in own.names))
    whole = all(name.isdecimal() and len(name) < 16 and name == str(int(name)) for name in names)
    number = {name: int(name) if whole else at for at, name in enumerate(names)}
    return [_renumbered(records, own, number) for records, own in zip(files, ids, strict=True)]


def _part(records: Measurements, vehicle: Ints | None, frame: Frame) -> _Part:
    numbers = {name: at for at, name in enumerate(frame.station_names)}
    station = _renumbered(records, records.stations, numbers)
    return _Part(records, station, vehicle, records.motion.time, records.motion)


def _factors(part: _Part, frame: Frame) -> dict[str, Floats]:
    """Those that have a column, and the angle and distance of the positions."""
    fields, position = part.records.fields, part.motion.position
    read = {role: part.records.kept(values) for role, values in part.records.factors.items()}
    if "angle" in read and rank(fields.roles["angle"][0], COMPASS_ANGLES):
        read["angle"] = geo.polar(geo.from_compass(read["angle"], np.ones(len(part.station))))[0]
    if position is None:
        return read
    origins = frame.origins(frame.station_names)[part.station] if frame.points else np.zeros(2)
    angle, distance = geo.polar(geo.offsets_m(origins, position, "lat" in fields.roles))
    if far := int((distance > FAR_M).sum()):
        remedy = fields.swap_remedy() if "lat" in fields.roles else "check x and y in both files"
        fields.table.notices.append(
            f"{far:,} rows lie over {FAR_M / 1e3:g} km from their station. Two coordinates may be swapped, "
            f"in the stations file or in the log; {remedy}."
        )
    return {"angle": angle, "distance": distance} | read


def _add_doppler(moving: list[tuple[_Part, dict[str, Floats]]], frame: Frame, fixed_carrier: bool) -> Frame:
    """Add Doppler to each part's factors. Returns the frame with the carriers that the parts give."""
    columns = [None if fixed_carrier else _carriers(part.records) for part, _ in moving]
    stated = [
        pd.Series(np.nan if column is None else part.records.kept(column.hertz), part.station, float)
        for (part, _), column in zip(moving, columns, strict=True)
    ]
    if len(known := pd.concat(stated).dropna()):
        usual = known.groupby(level=0).quantile(interpolation="lower").to_dict()
        carriers = {frame.station_names[at]: float(hertz) for at, hertz in usual.items()}
        middle = frame.carrier_hz if frame.carriers else float(known.quantile(interpolation="lower"))
        frame = replace(frame, carrier_hz=middle, carriers=carriers | frame.carriers)
    for (part, read), column, own in zip(moving, columns, stated, strict=True):
        assert part.motion.velocity is not None
        hertz = np.where(own.isna(), frame.carrier_of(frame.station_names)[part.station], own)
        read["doppler"] = doppler_hz(read["angle"], part.motion.velocity, hertz)
        span = " to ".join(dict.fromkeys(f"{end / 1e9:.6g}" for end in (hertz.min(), hertz.max())))
        fields, source = part.records.fields, "the station's own" if frame.carriers else "--carrier-ghz"
        if column is not None and own.notna().any():
            source = f"{column.reading}; if not, pass --unit carrier=UNIT"
        fields.table.notices.append(
            f"Doppler comes from {part.motion.source}, at a carrier of {span} GHz ({source})."
        )
    return frame


def _carriers(records: Measurements) -> Carriers | None:
    fields = records.fields
    if "carrier" not in fields.roles:
        return None
    columns = fields.roles["carrier"]
    unit = fields.unit("carrier") or (BY_SIZE if numbering_of(columns[0]) else "hz")
    carriers = read_carriers(fields.table, columns, unit, records.id_columns.radio)
    if "carrier" in fields.guessed:
        fields.guessed["carrier"] = carriers.unit
    return carriers


def _apart(parts: list[_Part]) -> Ints | None:
    """Each file as a vehicle of its own, if two of them measure one station over the same span of time."""
    spans = [(p.time.min(), p.time.max(), set(pd.unique(p.station))) for p in parts if p.time is not None]
    for (start, end, heard), (other_start, other_end, also) in itertools.combinations(spans, 2):
        if start < other_end and other_start < end and heard & also:
            return np.repeat(np.arange(len(parts)), [len(part.station) for part in parts])
    return None


def _as_logged(parts: list[_Part], position: Floats | None, velocity: Floats | None) -> Floats | None:
    logged = join([take(part.records.position, part.records.fields.usable) for part in parts])
    if logged is None or position is None or np.array_equal(logged, position):
        return None
    past = None if velocity is None else join([part.motion.past_velocity for part in parts])
    return np.column_stack([logged, np.zeros_like(logged) if past is None else past])
