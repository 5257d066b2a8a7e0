"""Each row's velocity, from stated speeds and headings and from the track, held against each other."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Floats, Ints, Points
from mmkernel.logs.cells.table import spell_lines, spell_rows
from mmkernel.logs.evidence import several
from mmkernel.logs.measurements.events import MAX_GAP_S
from mmkernel.logs.measurements.fields import TURN, FieldReader
from mmkernel.logs.measurements.record import Measurements, Motion
from mmkernel.logs.optional import take
from mmkernel.logs.plan.units import settle_angle_unit, spell_heading
from mmkernel.logs.repairs.clock import jump_notices, without_rollover
from mmkernel.logs.repairs.tracks import Track, follow
from mmkernel.logs.vocabulary import HEADINGS, UNITS

_SPEED_UNITS = {"mps": "m/s", "kmh": "km/h", "mph": "mph", "knots": "knots"}
_STRETCH_S = 5.0  # long enough for the noise of a fix to matter little
_MOVING_M_S = 1.0
_CLOSE, _ASTRAY = math.radians(15), math.radians(50)


def find_motion(measured: Measurements, named: set[str], *, on_map: bool) -> Motion:
    """The motion at a table's usable rows.

    Args:
        measured: The table, which gets the notices and the units that were settled.
        named: The roles whose columns the user named. A speed or a heading alone is used only then.
        on_map: Whether positions can be compared between stations, as offsets from them cannot.
    """
    fields, table, rows = measured.fields, measured.fields.table, measured.fields.usable
    time, position = measured.time, measured.position
    if on_map and measured.plan.hold_s and position is not None and not table.options.raw_rows:
        assert time is not None
        with_fix = fields.eligible & np.isfinite(time + position[:, 0])
        rows = rows | with_fix  # in a table of events, a new fix seldom comes on a reward's row
    kept, lines = fields.usable[rows], table.lines[rows]
    stated = {role: values[rows] for role, values in measured.moving.items()}
    track_ids = pd.factorize((measured.vehicle if on_map else measured.link)[rows])[0]
    position = None if position is None else position[rows]
    track = None
    if time is not None:
        time = without_rollover(table, time[rows], lines)
        table.notices.extend(jump_notices(time[kept], measured.link[fields.usable], lines[kept]))
    if time is not None and position is not None:
        speed = stated.get("speed") if measured.stops is None else measured.stops[rows]
        track = _track(fields, track_ids, time, position, speed, kept)
    motion = _combined(fields, stated, Motion(time, position), track, track_ids, named)
    return _of_rows(motion, kept)


def _of_rows(motion: Motion, rows: Bools) -> Motion:
    """The motion at some of its rows, with no velocity where that is not known."""
    time, position = take(motion.time, rows), take(motion.position, rows)
    if motion.velocity is None or motion.past_velocity is None:
        return Motion(time, position)
    source = motion.source
    if unknown := int(np.isnan(motion.velocity[rows]).any(axis=1).sum()):
        source += f" (it is 0 on {spell_rows(unknown)} with no plausible fix in the {MAX_GAP_S:g} s before)"
    velocity, past = np.nan_to_num(motion.velocity[rows]), np.nan_to_num(motion.past_velocity[rows])
    return Motion(time, position, velocity, past, motion.used, source)


def _combined(
    fields: FieldReader,
    stated: dict[str, Floats],
    logged: Motion,
    track: Track | None,
    track_ids: Ints,
    named: set[str],
) -> Motion:
    """The ``stated`` speeds and headings where they hold up, and else the track's."""
    time, position = logged.time, logged.position
    witness = None
    if track is not None and time is not None and fields.table.options.guess and stated:
        witness = _Witness.of(track, track_ids, time)
    offered = {role: values for role, values in stated.items() if np.isfinite(values).any()}
    stated = dict(offered)
    if len(stated) < 2 and "heading" not in named:
        stated.pop("heading", None)
    if "lat" in fields.roles and position is not None:
        if witness and "speed" in stated and _looks_swapped(fields, witness, stated, position):
            witness = None
        else:
            _check_polar(fields, witness, offered, position)
    bearing = _bearing(fields, stated["heading"], witness) if "heading" in stated else None
    speed = None
    if "speed" in stated and (bearing is not None or "speed" in named):
        speed = _speed(fields, stated["speed"], witness)
    if speed is None and "heading" not in named:
        bearing = None
    used = frozenset(role for role, found in (("speed", speed), ("heading", bearing)) if found is not None)
    position = position if track is None else track.position
    if track is None and len(used) < 2:
        return logged

    def combined(tracked: Floats | None) -> Floats:
        own = np.full(len(track_ids), np.nan * 1j) if tracked is None else tracked @ np.array([1, 1j])
        size, way = np.abs(own), own / np.where(own == 0, 1, np.abs(own))
        if speed is not None:
            size = np.where(np.isnan(speed), size, speed)
        if bearing is not None:
            way = np.where(np.isnan(bearing), way, _direction(bearing))
        found = np.where(size == 0, 0, size * way) if used else own
        return np.column_stack([found.real, found.imag])

    with np.errstate(invalid="ignore"):
        velocity = combined(None if track is None else track.velocity)
        past = combined(track.past_velocity) if track and track.held.any() else velocity
    source = " and ".join([*sorted(used, reverse=True), *["consecutive fixes"] * (len(used) < 2)])
    return Motion(time, position, velocity, past, used, source)


def _track(
    fields: FieldReader, track_ids: Ints, time: Floats, position: Floats, speed: Floats | None, kept: Bools
) -> Track | None:
    """The track through some rows, of which ``kept`` are the table's usable ones."""
    table, rules = fields.table, fields.table.options
    time = np.where(np.isnan(time), -1e15 - 1e3 * np.arange(len(time)), time)  # no other row is near these
    speed = speed if speed is not None and (speed > 0).any() else None
    fill, geographic = rules.allows("held-fixes"), "lat" in fields.roles
    track = follow(track_ids, time, position, geographic, fill=fill, speed=speed, bursts=not rules.raw_rows)
    if track.held.any():
        table.repairs.add("held-fixes")
    if track.jumped.mean() > 0.1:
        days = ", which may be days" if 0 < np.ptp(time) < 2 else ""
        table.notices.append(
            f"The fixes jump too far to be one vehicle's on {spell_rows(track.jumped.sum())}, so they "
            f"give no Doppler; check --column vehicle=NAME and --unit time=UNIT{days}."
        )
        return None
    if moved := int((track.position != position).any(axis=1)[kept].sum()):
        table.repaired(
            "held-fixes",
            f"The receiver held its last fix while moving, so {moved:,} of {kept.sum():,} positions were "
            "interpolated between fixes",
        )
    if (stuck := track.stuck[kept]).any():
        lines = spell_lines(tuple(table.lines[fields.usable][stuck].tolist()))
        table.notices.append(
            f"The receiver held its last fix on {spell_rows(stuck.sum())} where the speed shows that the "
            f"vehicle moved ({lines}). No later fix tells where it went, so they stay as logged; --where "
            "leaves them out."
        )
    return None if np.isnan(track.velocity).all() else track


@dataclass(frozen=True)
class _Witness:
    """The track as evidence: its mean velocity over each stretch of a few seconds in which it moved."""

    rows: Bools
    stretch: Ints
    velocity: Points

    @classmethod
    def of(cls, track: Track, track_ids: Ints, time: Floats) -> "_Witness | None":
        rows = np.isfinite(track.velocity[:, 0])
        slots = np.unique(time[rows] // _STRETCH_S, return_inverse=True)[1]
        stretch = np.unique(track_ids[rows] * len(slots) + slots, return_inverse=True)[1]
        sums = [np.bincount(stretch, part) for part in track.velocity[rows].T]
        velocity = np.asarray(sums[0] + 1j * sums[1], complex) / np.bincount(stretch)
        moving = np.abs(velocity) > _MOVING_M_S
        rows[rows] = moving[stretch]
        kept = (np.cumsum(moving) - 1)[stretch[moving[stretch]]]
        return cls(rows, kept, velocity[moving]) if rows.sum() >= 3 else None

    def means(self, values: Floats) -> Floats:
        """Over each stretch; NaN where it has no value."""
        known = np.isfinite(values[self.rows])
        counts = np.bincount(self.stretch, known)
        return np.bincount(self.stretch, np.nan_to_num(values[self.rows])) / np.where(counts, counts, np.nan)

    def directions(self, bearing: Floats) -> Points:
        return self.means(np.sin(bearing)) + 1j * self.means(np.cos(bearing))

    def average(self, errors: Floats) -> float:
        """The mean over the way travelled; NaN with no evidence."""
        weights = np.abs(self.velocity) * np.bincount(self.stretch) * np.isfinite(errors)
        return float(np.nansum(errors * weights) / weights.sum()) if weights.any() else math.nan

    def heading_error(self, bearing: Floats) -> float:
        return self.average(np.abs(np.angle(self.directions(bearing) * self.velocity.conj())))


def _direction(bearing: Floats) -> Points:
    return np.sin(bearing) + 1j * np.cos(bearing)


def _compass(heading: Floats, unit: str) -> Floats:
    """Radians clockwise from north."""
    _, zero, sense = HEADINGS[_convention(unit)]
    return zero + sense * heading * UNITS["heading"][unit]


def _convention(unit: str) -> str:
    return unit[3:] if unit[3:] in HEADINGS else "fromnorth"


def _readings(fields: FieldReader, heading: Floats) -> list[str]:
    """The units and conventions that a heading may be in, the most usual first."""
    unit = fields.stated_unit("heading")
    if unit and unit[3:] in HEADINGS:
        return [unit]
    scales = [unit[:3]] if unit else ["deg"] if several(np.abs(heading) > TURN) else ["deg", "rad"]
    return [scale + way for way in HEADINGS for scale in scales]


def _bearing(fields: FieldReader, heading: Floats, witness: _Witness | None) -> Floats | None:
    """Headings on the compass, in the convention that the track bears out; ``None`` if it bears out none."""
    (column,), readings = fields.roles["heading"], _readings(fields, heading)
    errors = {unit: witness.heading_error(_compass(heading, unit)) for unit in readings} if witness else {}
    if not errors or math.isnan(errors[readings[0]]):
        return _compass(heading, settle_angle_unit(fields, "heading", heading[np.isfinite(heading)]))
    usual = min(
        (unit for unit in readings if _convention(unit) == _convention(readings[0])), key=errors.__getitem__
    )
    best = next(unit for unit in readings if errors[unit] <= min(errors.values()) + 0.02)
    unit = best if errors[usual] > max(_CLOSE, 3 * errors[best]) and errors[best] < 1.5 * _CLOSE else usual
    if errors[unit] > _ASTRAY:
        obeyed = len(readings) == 1
        outcome = "" if obeyed else ", so it was not used; --unit heading=deg-from-north insists on it"
        fields.table.notices.append(
            f"{column!r} is {math.degrees(errors[unit]):.0f}° off the direction in which the fixes move, "
            f"on average{outcome}."
        )
        if not obeyed:
            return None
    elif unit != usual or not fields.stated_unit("heading"):
        mirror = " Two swapped coordinates look the same." if unit != usual and "fromeast" in unit else ""
        fields.table.notices.append(
            f"{column!r} was read as {'degrees' if unit.startswith('deg') else 'radians'} "
            f"{HEADINGS[_convention(unit)][0]}, as that agrees with the track; --unit heading=UNIT says "
            f"otherwise.{mirror}"
        )
    fields.units[column] = unit.removesuffix("fromnorth")
    fields.guessed["heading"] = spell_heading(unit)
    return _compass(heading, unit)


def _speed(fields: FieldReader, speed: Floats, witness: _Witness | None) -> Floats | None:
    """Speeds in metres a second, in the unit that the track bears out; ``None`` if they are stuck at 0."""
    (column,), unit, notices = fields.roles["speed"], fields.stated_unit("speed"), fields.table.notices
    ratios = witness.means(speed) / np.abs(witness.velocity) if witness else np.empty(0)
    if not np.isfinite(ratios).any():
        if not (unit := fields.unit("speed")):
            fields.guessed["speed"] = "m/s"
            notices.append(f"{column!r} was read as m/s; if not, pass --unit speed=km/h.")
        return speed * UNITS["speed"][unit or "mps"]
    ratio = float(np.nanmedian(ratios))
    if ratio == 0 and not speed[np.isfinite(speed)].any():
        notices.append(f"{column!r} is 0 while the fixes move, so it was not used; --no-guess insists on it.")
        return None

    def misfit(unit: str) -> float:
        return abs(math.log(max(ratio, 1e-9) * UNITS["speed"][unit]))

    if not unit:
        best = min(_SPEED_UNITS, key=misfit)
        unit = best if misfit(best) < 0.3 and misfit("mps") > 0.45 else fields.unit("speed") or "mps"
        agrees = ", as that agrees with the track" if misfit(unit) <= 0.45 else ""
        spelled = fields.guessed["speed"] = _SPEED_UNITS.get(unit, unit)
        notices.append(f"{column!r} was read as {spelled}{agrees}; --unit speed=UNIT says otherwise.")
    if misfit(unit) > 0.45:
        notices.append(
            f"{column!r} is {ratio * UNITS['speed'][unit]:.2g} times the speed at which the fixes move; "
            "check --unit speed=UNIT and --unit time=UNIT, and whether two coordinates are swapped."
        )
    fields.units[column] = unit
    return speed * UNITS["speed"][unit]


def _check_polar(
    fields: FieldReader, witness: _Witness | None, stated: dict[str, Floats], position: Floats
) -> None:
    """Few drive near a pole, so suggest a swap there, unless the stated motion agrees with the fixes."""
    east, north = np.median(position[:: 1 + len(position) // 1000], axis=0)
    if -60 <= north <= 72 or abs(east) > 90:
        return
    if witness and "heading" in stated:
        usual = [unit for unit in _readings(fields, stated["heading"]) if _convention(unit) == "fromnorth"]
        if any(witness.heading_error(_compass(stated["heading"], unit)) < _CLOSE for unit in usual):
            return
    if witness and "speed" in stated:
        ratios = witness.means(stated["speed"]) / np.abs(witness.velocity)
        if any(witness.average(np.abs(ratios * UNITS["speed"][unit] - 1)) < 0.15 for unit in _SPEED_UNITS):
            return
    place = "Antarctica" if north < 0 else "the high Arctic"
    fields.table.notices.append(
        f"The log lies at latitude {north:.1f}, in {place}. Latitude and longitude may be swapped; "
        f"{fields.swap_remedy()}."
    )


def _looks_swapped(
    fields: FieldReader, witness: _Witness, stated: dict[str, Floats], position: Floats
) -> bool:
    """Whether speeds and headings fit the track far better once latitude and longitude trade places."""
    lon, lat = np.radians(np.median(position, axis=0))
    if abs(lon) > math.pi / 2:
        return False
    own = witness.velocity
    swapped = np.asarray(own.imag * math.cos(lon) + 1j * own.real / math.cos(lat), complex)
    unit, speeds = fields.stated_unit("speed"), witness.means(stated["speed"])
    scales = [UNITS["speed"][name] for name in ([unit] if unit else _SPEED_UNITS)]

    def error(velocity: Points, readings: list[str]) -> float:
        ways = [witness.directions(_compass(stated["heading"], unit)) for unit in readings]
        misses = (
            scale * speeds * way - velocity for scale in scales for way in ways or [velocity / abs(velocity)]
        )
        return min(witness.average(np.abs(miss / velocity)) for miss in misses)

    readings = _readings(fields, stated["heading"]) if "heading" in stated else []
    usual = [unit for unit in readings if _convention(unit) == "fromnorth"]
    if (readings and not usual) or not (fit := error(swapped, usual)) < 0.15:
        return False
    if error(own, readings) < max(0.2, 3 * fit):
        return False
    fields.table.notices.append(
        f"The stated motion fits the fixes only if latitude and longitude are swapped; "
        f"{fields.swap_remedy()}."
    )
    return True
