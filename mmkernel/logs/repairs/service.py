"""Signs that a vehicle had service, on rows where the reward shows none."""

from dataclasses import dataclass

import numpy as np

from mmkernel.arrays import Bools
from mmkernel.errors import InputError
from mmkernel.logs.cells.documents.record import is_reward
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.values import numbers, reported
from mmkernel.logs.measurements.events import latest
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.names import quantity, technology_of
from mmkernel.logs.plan.holds import is_sparse, usual_hold_s
from mmkernel.logs.plan.identity import id_candidates
from mmkernel.logs.repairs.placeholders import placeholders
from mmkernel.logs.vocabulary import ALIASES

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
    sparse: bool
    """Whether any of the columns comes in reports of its own, as in a table of events."""


def signs_of_service(rows: Measurements, silent: Bools) -> Signs:
    """Look through the powers, rates and ids of a table. ``silent`` rows are those with no reward to show."""
    table, (reward,) = rows.plan.table, rows.fields.roles["rate"]
    measured = [name for name in table.cells if name != reward and is_reward(name)]
    ids = id_candidates(table, {}, ALIASES["station"])
    with_power = {technology_of(name) for name in measured if quantity(name) == "power"}

    def is_other_technology(name: str) -> bool:
        own = technology_of(name)
        if own == technology_of(reward):
            return False
        if name in ids:  # an id may outlive the signal, so it counts only where no power is logged
            return bool(own and technology_of(reward)) and own not in with_power
        return quantity(name) == "power" and (bool(own) or technology_of(reward) == "NR")

    nothing = np.zeros(len(silent), bool)
    reports, elsewhere, witness, sparse = nothing, nothing, "", False
    blank = ~reported(table, reward)
    for name in (*measured, *ids):
        own_reports, other = is_sparse(reported(table, name)), is_other_technology(name)
        if not (own_reports or other):
            continue
        alive = (
            rows.id_columns.on(table).read((name,)).codes >= 0 if name in ids else _has_signal(table, name)
        )
        if own_reports:
            reports, sparse = reports | (alive & blank), True
        if other and own_reports and rows.time is not None:
            alive = alive[latest(alive, rows.time, rows.vehicle, usual_hold_s(alive, rows.time))]
        if other and (alive & silent).any():
            elsewhere, witness = elsewhere | alive, witness or name
    return Signs(reports, elsewhere, witness, sparse)


def _has_signal(table: Table, column: str) -> Bools:
    try:
        found = numbers(table, column)
    except InputError:  # a column that is not read need not be readable
        return np.zeros(len(table.lines), bool)
    found[placeholders(found, column)] = np.nan
    if quantity(column) == "power":
        return (found > _LOWEST_REPORT_DBM) & (found < 0)
    return found > 0 if quantity(column) == "rate" else np.isfinite(found)
