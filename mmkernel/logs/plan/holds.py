"""Whether a table is one of events, and for how long each of its reports holds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells.values import labels, reported
from mmkernel.logs.evidence import odd_ones
from mmkernel.logs.measurements.events import MAX_GAP_S, Timeline, timeline
from mmkernel.logs.measurements.ids import IdColumns
from mmkernel.logs.names import quantity
from mmkernel.logs.options import HELD
from mmkernel.logs.plan.record import Plan

_SHORTEST_HOLD_S = 2.0
"""A phone reports its cell about once a second, so this outlasts one lost report."""
_FEWEST_GAPS = 3
_NEARLY_ALL = 0.95
_SCANNED = 0.25
"""The share of a scan's rows, at the least, that repeat the moment of another."""


def is_sparse(filled: Bools) -> bool:
    """Whether a column is blank between its reports as a habit, and not just for an outage or a hiccup."""
    gaps, reports = _gaps(filled), np.count_nonzero(filled)
    if gaps >= _FEWEST_GAPS:
        return bool(8 * gaps >= reports)
    return bool(0 < reports <= 2 * gaps and len(filled) - reports >= _FEWEST_GAPS)


def _gaps(filled: Bools) -> int:
    return int(np.count_nonzero(filled[:-1] & ~filled[1:]))


def usual_hold_s(filled: Bools, time: Floats) -> float:
    """Twice the usual time between a column's reports, in whole seconds from 2 to ``MAX_GAP_S``."""
    steps = np.diff(np.unique(time[filled & np.isfinite(time)]))
    if not len(steps):
        return MAX_GAP_S
    return float(np.clip(np.ceil(np.round(2 * np.median(steps), 1)), _SHORTEST_HOLD_S, MAX_GAP_S))


def with_latest_ids(plan: Plan) -> IdColumns:
    """The columns of ids as the rewards would see them, for choosing among those.

    If one is on the rewards' own rows, none is held. Otherwise only the most often reported are held, since a
    rarer one lags after each handover.
    """
    ids, rules, fields = plan.id_columns, plan.table.options, plan.fields()
    if rules.raw_rows or plan.table.wide or rules.hold_s.get("station") == 0 or len(ids.columns) == 0:
        return ids
    rewarded = fields.rewarded()
    filled = {name: labels(plan.table, (name,))[0] >= 0 for name in ids.columns}
    if any(own[rewarded].sum() >= _NEARLY_ALL * rewarded.sum() for own in filled.values()):
        return ids
    events = timeline(fields, ids.radio)
    if events is None or _is_scan(plan, events, rewarded):
        return ids
    most = max(own.sum() for own in filled.values())
    frequent = [name for name, own in filled.items() if 2 * own.sum() >= most]
    hold_s = {
        name: rules.hold_s.get("station") or usual_hold_s(reported(plan.table, name), events.time)
        for name in (*frequent, *ids.carrier)
        if is_sparse(reported(plan.table, name))
    }
    return ids.on(events.filled(hold_s, rewarded, of_radio=True))


def with_holds(plans: list[Plan]) -> list[Plan]:
    """The plans with the times that are stated, and else the longest that any of their tables needs."""
    rules = plans[0].table.options
    guesses = [_guessed_holds(plan) if rules.guess else {} for plan in plans]
    shared = {role: max(own.get(role, 0.0) for own in guesses) for role in HELD}
    held = []
    for plan, own in zip(plans, guesses, strict=True):
        hold_s = (own if rules.raw_rows else shared) | dict(rules.hold_s)
        hold_s = {role: seconds for role, seconds in hold_s.items() if seconds and plan.columns(role)}
        if hold_s.keys() & rules.hold_s.keys() and "time" not in plan.roles and "rate" in plan.roles:
            raise InputError(f"{plan.table.name} has no times, which --hold needs; pass --column time=NAME")
        held.append(replace(plan, hold_s=hold_s if "time" in plan.roles else {}))
    return held


def _guessed_holds(plan: Plan) -> dict[str, float]:
    table, fields = plan.table, plan.fields()
    if "time" not in plan.roles:
        return {}
    rewarded = fields.rewarded()

    def lacking(role: str) -> list[Bools]:
        """The columns of a role that are blank beside some reward, as flags of where they are filled."""
        filled = (
            labels(table, (name,))[0] >= 0 if role == "station" else reported(table, name, numeric=True)
            for name in plan.columns(role)
        )
        return [own for own in filled if not own[rewarded].all()]

    hold_s = {}
    if any(2 * own[rewarded].sum() <= rewarded.sum() for own in lacking("position")):
        hold_s["position"] = MAX_GAP_S
    if table.options.raw_rows:
        return hold_s
    if not hold_s and not any(map(is_sparse, (*lacking("station"), *lacking("position")))):
        return {}
    try:
        events = timeline(fields, plan.id_columns.radio)
    except InputError:  # measuring will say so, if the rows need their times
        return {}
    assert events is not None
    for role in HELD:
        recurring = [own for own in lacking(role) if is_sparse(own) or _gaps(own) >= _FEWEST_GAPS]
        if recurring:
            hold_s.setdefault(role, max(usual_hold_s(own, events.time) for own in recurring))
    if table.wide or _is_scan(plan, events, rewarded):
        hold_s.pop("carrier", None)
        seconds = hold_s.pop("station", None)
        if seconds and not table.wide and "station" not in table.options.hold_s:
            table.notices.append(
                "Rows with no station id took none from other rows, since they may be other cells of a scan; "
                f"if they are not, --hold station={seconds:g} gives them the latest."
            )
    return hold_s if hold_s.keys() & {"station", "position"} else {}


def _is_scan(plan: Plan, events: Timeline, rewarded: Bools) -> bool:
    """Whether a vehicle often measures several cells at one moment, as several signals then suggest."""
    rows = pd.DataFrame({"time": events.time, "vehicle": events.vehicle, "radio": events.radio})
    rewarded = rewarded & np.isfinite(events.time)
    if "rate" in plan.roles and quantity(plan.roles["rate"][0]) != "rate":
        return bool(rows[rewarded].duplicated().mean() > _SCANNED)
    ids = plan.roles.get("station") or plan.id_columns.columns[:1]
    if not ids:
        return False
    codes = labels(plan.table, ids)[0]
    cells = rows.assign(cell=codes)[rewarded & (codes >= 0)].drop_duplicates()
    shared = cells.drop(columns="cell").duplicated()
    return bool(shared.mean() > _SCANNED and shared.sum() > odd_ones(int(rewarded.sum())))
