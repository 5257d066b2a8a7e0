"""Signs that a vehicle had service, on rows where the reward shows none."""

from dataclasses import dataclass

import numpy as np

from mmkernel.basics import Bools
from mmkernel.errors import InputError
from mmkernel.logs.cells.documents.record import is_reward
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.values import numbers, reported
from mmkernel.logs.evidence import several
from mmkernel.logs.measurements.events import latest
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.names import quantity, technology_of
from mmkernel.logs.plan.holds import is_sparse, usual_hold_s
from mmkernel.logs.plan.identity import id_candidates
from mmkernel.logs.repairs.placeholders import placeholders
from mmkernel.logs.vocabulary import ALIASES

LONGEST_PAUSE_S = 6.0
"""Between the reports of a table of events. An idle phone may sleep for 2.56 s, and miss one turn."""
_LOWEST_REPORT_DBM = -140
"""LTE's scale of RSRP ends here, and modems write it for no signal."""


@dataclass(frozen=True)
class Signs:
    """What the other columns about the serving cells show, for each row of a table."""

    reported: Bools
    """The row is a report of something else about the link. A column that is always filled may be stale."""
    other_technology: Bools
    """Another technology than the reward's has a signal."""
    witness: str
    """The first column that shows that."""


def signs_of_service(rows: Measurements, silent: Bools, suspect: Bools, marked: Bools) -> Signs:
    """Look through the powers, rates and ids of a table.

    ``silent`` rows have no reward to show, ``suspect`` ones may have had no service, and a column says so of
    the ``marked`` ones.
    """
    table, (reward,) = rows.plan.table, rows.fields.roles["rate"]
    measured = [name for name in table.cells if name != reward and is_reward(name)]
    ids = id_candidates(table, {}, ALIASES["station"])
    others = _of_other_technologies(reward, measured, ids)
    id_columns, blank = rows.id_columns.on(table), ~reported(table, reward)
    reports, elsewhere, witness = np.zeros_like(blank), np.zeros_like(blank), ""
    for name in (*ids, *measured):
        sparse = is_sparse(reported(table, name, numeric=name not in ids))
        if not (sparse or name in others):
            continue
        alive = id_columns.read((name,)).codes >= 0 if name in ids else _has_signal(table, name)
        if sparse:
            reports |= alive & blank
        if name in others:
            if sparse and rows.time is not None:
                alive = alive[latest(alive, rows.time, rows.vehicle, usual_hold_s(alive, rows.time))]
            elsewhere |= alive
            witness = witness or (name if (alive & silent).any() else "")
        if (
            sparse
            and several(reports & suspect)
            and not marked.any()
            and _never_pauses(rows, reports | elsewhere | ~silent)
        ):
            break  # an export may have hundreds of columns, and the rest can change nothing
    return Signs(reports, elsewhere, witness)


def _of_other_technologies(reward: str, measured: list[str], ids: list[str]) -> list[str]:
    """The powers of other technologies than the reward's, and their ids where no power is logged.

    A power that names no technology is taken for LTE's. A rate that names none is the whole phone's.
    """
    powers = {name: technology_of(name) for name in measured if quantity(name) == "power"}
    own = technology_of(reward) or ("" if quantity(reward) == "rate" else "LTE")
    if not own:
        return [name for name, technology in powers.items() if technology]
    heard = {name: technology or "LTE" for name, technology in powers.items()}
    named = {name: technology_of(name) for name in ids if technology_of(name) not in ("", *heard.values())}
    return [name for name, technology in (heard | named).items() if technology != own]


def _never_pauses(rows: Measurements, heard: Bools) -> bool:
    if rows.time is None or rows.vehicles is not None or np.isnan(rows.time).all():
        return False
    timed = np.isfinite(rows.time)
    moments = np.sort(np.r_[rows.time[heard & timed], rows.time[timed].min(), rows.time[timed].max()])
    return bool(np.diff(moments).max() < LONGEST_PAUSE_S)


def _has_signal(table: Table, column: str) -> Bools:
    try:
        found = numbers(table, column)
    except InputError:  # a column that is not read need not be readable
        return np.zeros(len(table.lines), bool)
    found[placeholders(found, column)] = np.nan
    if quantity(column) == "power":
        return (found > _LOWEST_REPORT_DBM) & (found < 0)
    return found > 0 if quantity(column) == "rate" else np.isfinite(found)
