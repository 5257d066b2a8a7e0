"""A phone on 5G with an LTE anchor has two cells. Its rate goes to the 5G one for as long as that serves."""

import numpy as np
import pandas as pd

from mmkernel.logs.cells.lookup import locate
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.cells.values import reported
from mmkernel.logs.measurements.events import timeline
from mmkernel.logs.measurements.ids import Scheme, kind
from mmkernel.logs.names import quantity, technology_of
from mmkernel.logs.plan.columns import suitable
from mmkernel.logs.plan.holds import is_sparse, usual_hold_s
from mmkernel.logs.plan.identity import find_id_columns, id_candidates
from mmkernel.logs.plan.technologies import technologies_of
from mmkernel.logs.plan.units import timed_fields
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES, TECHNOLOGY_WORDS

EITHER = "|"
"""Between the names of columns, it asks for the first that has an id: ``NR PCI|LTE PCI``."""


def serving_columns(table: Table, roles: Roles) -> list[str]:
    """A column of ids for each technology, newest first, if the reward is a rate of no one technology."""
    (reward,) = roles["rate"]
    if table.wide or table.options.raw_rows or technology_of(reward) or quantity(reward) != "rate":
        return []
    ids = technologies_of(id_candidates(table, roles, ALIASES["station"]))
    if len(set(ids.values()) - {""}) < 2 or not next(iter(ids.values())):
        return []
    found = []
    for technology in TECHNOLOGY_WORDS:
        own = [name for name in ids if ids[name] == technology and kind(name) != "site"]
        own.sort(key=lambda name: (-reported(table, name).sum(), kind(name) == "cell"))
        found += own[:1]
    if len(found) < 2:
        return []
    table.notices.append(
        f"{reward!r} names no technology, so each row goes to the cell in {found[0]!r} while one serves, and "
        f"else to that in {found[1]!r}; --column station=NAME keeps to one."
    )
    return found


def either_of(table: Table, scheme: Scheme) -> list[str]:
    """The names in a scheme such as ``NR PCI|LTE PCI``, if the table has any of them; else none."""
    if len(scheme) != 1 or EITHER not in scheme[0] or scheme[0] in table.cells:
        return []
    names = scheme[0].split(EITHER)
    return names if any(locate(table, (name,)) for name in names) else []


def with_serving_column(table: Table, roles: Roles, columns: list[str], units: dict[str, str]) -> Table:
    """The table with a column of the first id that serves, such as ``610/NR``, named after ``columns``.

    A later column is passed over while an earlier one's report holds. Rows that report nothing stay blank.
    """
    ids = find_id_columns(table, roles)
    events = timeline(timed_fields(table, roles, dict(units)), ids.radio)
    serving = np.full(len(table.lines), "", object)
    taken = np.zeros(len(table.lines), bool)
    for wanted, technology in technologies_of(columns).items():
        if not (found := locate(table, (wanted,))):
            table.notices.append(f"There is no column {wanted!r}, so the stations are those of the others.")
            continue
        column, own = found[0], ids.read(found[:1])
        known = own.codes >= 0
        names = np.array([f"{name}/{technology or column}" for name in own.names], object)
        serving[known & ~taken] = names[own.codes[known & ~taken]]
        if events is not None and is_sparse(reported(table, column)):
            known = known[events.sources(column, usual_hold_s(known, events.time))]
        taken |= known
    return table.with_columns({EITHER.join(columns): pd.array(serving, TEXT)})


def carriers_of(table: Table, roles: Roles, columns: list[str]) -> tuple[str, ...]:
    """A column of carriers for the technology of each of ``columns``, where the table has one."""
    others = {role: names for role, names in roles.items() if role != "carrier"}
    carriers = suitable(table, "carrier", others)
    of = technologies_of([*columns, *carriers])
    found = (next((name for name in carriers if of[name] == of[own]), "") for own in columns)
    return tuple(name for name in found if name)
