"""From the records of one or more tables to contexts."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmkernel import geo
from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.context import COLUMNS, FACTORS, STATION
from mmkernel.errors import InputError
from mmkernel.logs.cells import times
from mmkernel.logs.cells.table import TEXT
from mmkernel.logs.cells.values import natural_order, tidy
from mmkernel.logs.contexts.doppler import doppler_hz
from mmkernel.logs.frame import Frame, middle_points
from mmkernel.logs.measurements.fields import require_rows
from mmkernel.logs.measurements.rows import FAR_M, MOVING, Records
from mmkernel.logs.names import rank
from mmkernel.logs.plan.identity import Ids
from mmkernel.logs.repairs.motion import Motion, derive
from mmkernel.logs.vocabulary import COMPASS_ANGLES


@dataclass(frozen=True)
class Samples:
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

    records: Records
    station: Ints
    vehicle: Ints | None
    time: Floats | None
    motion: Motion


def build(
    files: Sequence[Records], frame: Frame, off: set[str], notices: list[str], *, fixed_carrier: bool
) -> Samples:
    """Contexts in ``frame``, which gains any new stations and, if its points are estimated, theirs.

    The factors in ``off`` are left out. Unless the carrier is fixed, a column may give it.
    """
    require_rows([records.fields for records in files])
    files = [_named(records, frame) for records in files if records.fields.usable.any()]
    frame = _with_coordinates(files, frame, notices)
    files = [records for records in files if records.fields.usable.any()]
    heard = {own.stations.names[code] for own in files for code in np.unique(own.kept(own.stations.codes))}
    new = sorted(heard.difference(frame.station_names), key=natural_order)
    frame = replace(frame, station_names=(*frame.station_names, *new))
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
        frame = _add_doppler(moving, frame, fixed_carrier)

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
    return Samples(
        contexts=contexts,
        time=time,
        vehicle=_apart(parts) if parts[0].vehicle is None else join([part.vehicle for part in parts]),
        position=position if frame.points else None,
        velocity_m_s=velocity,
        as_logged=_as_logged(parts, position, velocity),
        frame=replace(frame, factors=factors, units=files[0].fields.units),
        used=frozenset(used | {"carrier"} if moving and frame.carriers else used),
    )


def take(values: np.ndarray | None, rows: Bools) -> np.ndarray | None:
    """Some rows of an array that may be absent."""
    return None if values is None else values[rows]


def join(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Arrays end to end, unless one is absent."""
    present = [part for part in parts if part is not None]
    return np.concatenate(present) if len(present) == len(parts) else None


def _renumbered(records: Records, ids: Ids, number: dict[str, int]) -> Ints:
    return np.array([*(number.get(name, -1) for name in ids.names), -1])[records.kept(ids.codes)]


def _named(records: Records, frame: Frame) -> Records:
    """With stations spelled as the frame spells them, and a name for the only one if there are no ids."""
    known = list(frame.station_names or frame.points)
    if "station" in records.fields.roles:
        spelled = dict(zip(tidy(pd.Series(known, dtype=TEXT)), known, strict=True))
        names = [spelled.get(name, name) for name in records.stations.names]
    elif len(known) > 1:
        raise InputError(
            f"{records.fields.table.name} does not say which of {len(known)} stations each row is for; "
            "pass --column station=NAME"
        )
    else:
        names = known or ["0"]
    return replace(records, stations=Ids(records.stations.codes, names))


def _with_coordinates(files: list[Records], frame: Frame, notices: list[str]) -> Frame:
    """The frame, set to estimate points if it needs them. Rows that it cannot place are dropped."""
    forms = {_coordinates(records): records.fields.table.name for records in files}
    if len(forms) > 1:
        found = ", and ".join(f"{name} has {form}" for form, name in forms.items())
        raise InputError(f"the files must give positions in one way, but {found}")
    name, geographic = files[0].fields.table.name, "lat" in files[0].fields.roles
    if files[0].position is None:
        return frame
    if frame.points:
        files[0].check_coordinates(frame.geographic)
    if not frame.points:
        logged = np.concatenate([r.kept(r.position) for r in files if r.position is not None])
        if not (geographic or files[0].fields.table.wide) and np.median(geo.polar(logged)[1]) < FAR_M:
            notices.append(
                "x and y were read as metres east and north of each row's station; if they are places on "
                "a map, pass --stations."
            )
            return frame
        if frame.station_names:
            raise InputError(f"{name} has map positions, but no station's position is known; pass --stations")
        return replace(frame, geographic=geographic, estimated=True)
    for records in files if not frame.estimated else ():
        names, codes = records.stations.names, records.stations.codes
        if (unplaced := np.isnan(frame.origins(names)[codes, 0]) & records.fields.usable).any():
            lost = [repr(names[code]) for code in np.unique(codes[unplaced])]
            records.fields.drop(
                unplaced, f"no position for station {', '.join(lost[:3])}{', …' * (len(lost) > 3)}"
            )
    require_rows([records.fields for records in files])
    return frame


def _coordinates(records: Records) -> str:
    if records.position is None:
        return "no positions"
    return "lat, lon" if "lat" in records.fields.roles else "x, y"


def _vehicles(files: list[Records]) -> list[Ints | None]:
    """The files' own ids where they are all whole numbers, else a numbering in order of appearance."""
    if all(records.vehicles is None for records in files):
        return [None] * len(files)
    ids = [r.vehicles or Ids(np.zeros(len(r.fields.usable), int), [r.fields.table.name]) for r in files]
    names = list(dict.fromkeys(name for own in ids for name in own.names))
    whole = all(name.isdecimal() and len(name) < 16 and name == str(int(name)) for name in names)
    number = {name: int(name) if whole else at for at, name in enumerate(names)}
    return [_renumbered(records, own, number) for records, own in zip(files, ids, strict=True)]


def _part(records: Records, vehicle: Ints | None, frame: Frame) -> _Part:
    fields, stations = records.fields, len(frame.station_names)
    station = _renumbered(
        records, records.stations, {name: at for at, name in enumerate(frame.station_names)}
    )
    track = np.zeros_like(station) if vehicle is None else pd.factorize(vehicle)[0]
    link = track * stations + station
    time = take(records.time, fields.usable)
    if time is not None:
        time = times.mend_jumps(time, link, records.kept(fields.table.lines), fields.table.notices)
    motion = derive(
        fields,
        stated={role: records.kept(values) for role, values in records.moving.items()},
        # Offsets from different stations cannot be compared.
        track_ids=track if frame.points or frame.estimated else link,
        time=time,
        position=take(records.position, fields.usable),
        named={role for role in MOVING if frame.columns.get(role)},
    )
    return _Part(records, station, vehicle, time, motion)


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
    columns = [None if fixed_carrier else part.records.carriers() for part, _ in moving]
    stated = [
        pd.Series(np.nan if column is None else part.records.kept(column[0]), part.station, float)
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
            source = f"{column[1]}; if not, pass --unit carrier=UNIT"
        fields.table.notices.append(
            f"Doppler comes from {part.motion.source}, at a carrier of {span} GHz ({source})."
        )
    return frame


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
