"""From the rows of a table to measurements. A tidy log has one on each row, and passes through unchanged."""

import contextlib
import shlex
from dataclasses import replace

import numpy as np

from mmkernel.basics import Floats
from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import Table, spell_rows
from mmkernel.logs.cells.values import reported
from mmkernel.logs.measurements.events import timeline
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import IdColumns, Ids
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.measurements.rewards import read_rewards
from mmkernel.logs.plan.record import Plan
from mmkernel.logs.roles import GEOGRAPHIC, MOVING, position_axes

_OF_THE_RADIO = ("station", "carrier")


def measure(plan: Plan) -> Measurements:
    """Read the plan's roles, dropping the rows that lack one."""
    table = _with_latest_reports(plan)
    fields = FieldReader(table, dict(plan.roles), plan.units, dict(plan.guessed))
    roles, id_columns = fields.roles, plan.id_columns.on(table)
    chosen, rewards, unit, propensity = np.ones_like(fields.usable), None, "", None
    if "propensity" in roles:
        chosen = reported(table, roles["rate"][0])
    if "rate" in roles:
        rewards, unit = read_rewards(fields, chosen)
    if "propensity" in roles:
        propensity = fields.numbers("propensity", needed=chosen)
    stations = _stations(fields, id_columns)
    time = None
    if "time" in roles:
        with contextlib.nullcontext() if plan.timed else contextlib.suppress(InputError):
            time = fields.seconds(needed=plan.timed)
    vehicles = Ids(*fields.ids("vehicle", needed=plan.timed)) if "vehicle" in roles else None
    factors = {role: fields.numbers(role) for role in FACTORS if role in roles}
    position = _positions(fields, plan)
    # Where the track can stand in for a speed or a heading, a row needs neither. At rest it needs no heading.
    needed = set(MOVING) <= set(roles) and (time is None or position is None)
    moving = {}
    if "speed" in roles:
        moving["speed"] = fields.as_written("speed", needed=needed)
    if "heading" in roles:
        moving["heading"] = fields.as_written("heading", needed=needed and moving["speed"] != 0)
    stops = (
        FieldReader(table, {"speed": plan.stops}).as_written("speed", needed=False) if plan.stops else None
    )
    return Measurements(
        plan=plan,
        fields=fields,
        id_columns=id_columns,
        stations=stations,
        vehicles=vehicles,
        time=time,
        position=position,
        factors=factors,
        moving=moving,
        stops=stops,
        rewards=rewards,
        reward_unit=unit,
        propensity=propensity,
        chosen=chosen,
    )


def _with_latest_reports(plan: Plan) -> Table:
    """The table with each reward's id, carrier, speed and heading on the reward's own row."""
    roles = [role for role in plan.hold_s if role != "position"]
    if not roles:
        return plan.table
    fields, table = plan.fields(), plan.table
    events, rewarded = timeline(fields, plan.id_columns.radio), fields.rewarded()
    assert events is not None
    for role in roles:
        columns, hold_s = plan.columns(role), plan.hold_s[role]
        events = replace(events, table=table)
        table = events.filled(dict.fromkeys(columns, hold_s), rewarded, of_radio=role in _OF_THE_RADIO)
        lacking, left = (
            rewarded & ~np.all([reported(own, name) for name in columns], axis=0)
            for own in (events.table, table)
        )
        _report_hold(table, role, hold_s, taken=(lacking & ~left).sum())
    return table


def _report_hold(table: Table, role: str, hold_s: float, taken: int) -> None:
    if taken:
        what = "last fix" if role == "position" else f"latest {role} that was reported"
        own = "its own" if taken == 1 else "their own"
        table.notices.append(
            f"{spell_rows(taken)} with no {role} of {own} took the {what}, at most {hold_s:g} s before; "
            f"--hold {role}=SECONDS sets that time, and 0 switches it off."
        )


def _stations(fields: FieldReader, id_columns: IdColumns) -> Ids:
    if "station" not in fields.roles:
        return Ids(np.zeros(len(fields.usable), int), [])
    table, scheme = fields.table, fields.roles["station"]
    stations = id_columns.read(scheme)
    if (nameless := fields.usable & (stations.codes < 0)).any():
        marked = nameless & np.all([reported(table, name) for name in scheme], axis=0)
        if marked.any() and "placeholders" in table.repairs:
            what = f"On {spell_rows(marked.sum())}, {'+'.join(scheme)!r} is a mark for no id"
            table.repaired("placeholders", what)
        fields.drop(nameless, "no station id")
    return stations


def _positions(fields: FieldReader, plan: Plan) -> Floats | None:
    axes, table = position_axes(fields.roles), fields.table
    if axes is None:
        return None
    source = own = np.arange(len(fields.usable))
    if "position" in plan.hold_s and (events := timeline(fields, plan.id_columns.radio)):
        source = events.sources(fields.roles[axes[0]][0], plan.hold_s["position"])
        _report_hold(
            table, "position", plan.hold_s["position"], taken=((source != own) & fields.usable).sum()
        )
    position = np.column_stack([fields.numbers(axis, needed=source == own) for axis in axes])[source]
    fields.drop(np.isnan(position.sum(axis=1)), "the last position fix is unreadable")
    lost = (position[:, 0] == 0) & (position[:, 1] == 0)
    if axes == GEOGRAPHIC and table.options.allows("placeholders") and lost.any():
        fields.drop(lost, "no position fix (0, 0)")
        position[lost] = np.nan
        table.repaired("placeholders", f"On {spell_rows(lost.sum())}, the position 0, 0 is a mark for no fix")
    position[np.isnan(position.sum(axis=1))] = np.nan
    if fields.usable.any():
        table.notices.extend(_position_notices(fields, position[fields.usable]))
    return position


def _position_notices(fields: FieldReader, position: Floats) -> list[str]:
    east, north = position[0]
    if (
        "x" in fields.roles
        and 0 < np.ptp(position, axis=0).max() < 0.5
        and 1 < max(abs(east), abs(north)) <= 180
    ):
        (x,), (y,) = fields.roles["x"], fields.roles["y"]
        return [
            f"{x!r} and {y!r} span under half a metre. If they are degrees, pass "
            f"--column {shlex.quote(f'lon={x}')} --column {shlex.quote(f'lat={y}')}."
        ]
    return []
