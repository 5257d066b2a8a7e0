"""Choosing the reward and the clock together with the ids, by the measurements that they yield."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from mmkernel.errors import InputError
from mmkernel.logs.cells import times
from mmkernel.logs.cells.table import Table, spell_rows
from mmkernel.logs.cells.values import begins_with_numbers, labels, numbers, reported
from mmkernel.logs.evidence import several
from mmkernel.logs.measurements.events import MAX_GAP_S, latest
from mmkernel.logs.names import alias, key, mentions, quantity, rank
from mmkernel.logs.plan.columns import assign, running_clock, suitable, with_date
from mmkernel.logs.plan.identity import id_candidates
from mmkernel.logs.plan.units import time_unit
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES, GATEWAYS, UPLINK

_NEARLY_AS_MANY = 0.95
_FAR_FEWER = 0.1
"""A reward gives way to another of its quantity only if it yields less than this share of its rows."""
_ENOUGH_ROWS = 100
"""A reward with fewer gives way to any other that has this many for each of them."""
_FEWEST_TO_BE_STUCK = 10
_MOST_TRIED = 30
_QUANTITIES = ("rate", "power", "ratio")
"""In the order in which they are worth having."""


class Yield(NamedTuple):
    """The measurements that a column of rewards would give."""

    beside_id: int
    """With an id of their technology on the same row."""
    near_id: int
    """With one on that row, or on one shortly before it."""


def choose_roles(table: Table, wanted: Roles, earlier_reward: str) -> Roles:
    """The roles that names give, unless another reward or clock yields the measurements that theirs do not.

    ``earlier_reward`` is the column that an earlier file gave its rewards in, which later ones keep to.
    """
    roles = assign(table, wanted)
    if "rate" not in roles or not table.options.guess:
        return roles
    by_name_alone = table.options.raw_rows
    rewards = [] if "rate" in wanted else suitable(table, "rate", _without(roles, "rate"))
    if len(rewards) > 1 and not by_name_alone:
        first = rewards[0]
        best = earlier_reward if earlier_reward in rewards else _best_reward(table, roles, rewards)
        if best not in (first, earlier_reward):
            table.notices.append(_why_not(table, roles, first, best))
            rewards.remove(first)
        if best != first:
            roles = assign(table, wanted | {"rate": (best,)})
    if "time" in roles and "time" not in wanted and not by_name_alone:
        clock = _best_clock(table, roles)
        if clock != roles["time"]:
            table.notices.append(_why_not_clock(table, roles, clock[-1]))
        roles = roles | {"time": clock}
    _offer_others(table, roles["rate"][0], rewards)
    return roles


def _offer_others(table: Table, reward: str, rewards: list[str]) -> None:
    """Name a few of the other rewards, of those that could be read."""
    if key(reward) == "rate":
        return
    others = (name for name in rewards if name != reward and rank(name, ALIASES["rate"]))
    readable = (name for name in others if begins_with_numbers(table, name))
    if examples := ", ".join(map(repr, itertools.islice(readable, 5))):
        table.notices.append(
            f"The reward is {reward!r}; --column rate=NAME picks another, such as {examples}."
        )


def _why_not(table: Table, roles: Roles, first: str, best: str) -> str:
    passed, chosen = (_yield(table, roles | {"rate": (name,)}) for name in (first, best))
    why = f"meets a cell on {spell_rows(passed.beside_id)}" if any(passed) else "yields nothing to learn"
    return (
        f"{first!r} was passed over, since it {why}, and {best!r} yields {spell_rows(chosen.near_id)}; "
        "--column rate=NAME says otherwise."
    )


def _without(roles: Roles, role: str) -> Roles:
    return {own: names for own, names in roles.items() if own != role}


def _best_clock(table: Table, roles: Roles) -> tuple[str, ...]:
    """The best named of the clocks that time nearly as many rewards as any does."""
    others = _without(roles, "time")
    clocks = suitable(table, "time", others)
    if not clocks:
        return roles["time"]
    rewarded = reported(table, roles["rate"][0], numeric=True)
    if several(rewarded & ~reported(table, clocks[0])):
        clocks += running_clock(table, others | {"time": tuple(clocks)})
    if len(clocks) < 2:
        return roles["time"]
    timed = {name: int((reported(table, name) & rewarded).sum()) for name in clocks}
    best = next(name for name in clocks if timed[name] >= _NEARLY_AS_MANY * max(timed.values()))
    return roles["time"] if best == clocks[0] else with_date(table, best, others)


def _why_not_clock(table: Table, roles: Roles, best: str) -> str:
    first = roles["time"][-1]
    rewarded = reported(table, roles["rate"][0], numeric=True)
    untimed = rewarded & ~reported(table, first)
    return (
        f"The time is {best!r}, since {first!r} is blank on {untimed.sum():,} of "
        f"{rewarded.sum():,} rows with a reward; --column time=NAME picks another."
    )


def _best_reward(table: Table, roles: Roles, names: list[str]) -> str:
    """The best named of the rewards that vary, meet a cell, and do so often enough.

    If the first by name is hardly ever on a row with an id, the table is one of events. What is measured then
    counts for more than how plainly it is named, since such exports add words to nearly every name.
    """
    first = names[0]
    if key(first) in ("rate", "reward"):
        return first

    @cache
    def yielded(name: str) -> Yield:
        return _yield(table, roles | {"rate": (name,)})

    if yielded(first).beside_id >= _FAR_FEWER * len(table.lines):
        return first
    names = [name for name in names if name == first or not mentions(name, UPLINK)][:_MOST_TRIED]
    if yielded(first).beside_id <= _FAR_FEWER * yielded(first).near_id:
        names = sorted(names, key=lambda name: _QUANTITIES.index(quantity(name)))
    rows = {name: yielded(name).near_id for name in names}
    fewest = min(_ENOUGH_ROWS, max(rows.values()) / _ENOUGH_ROWS)
    for name in names:
        rivals = [rows[other] for other in names if quantity(other) == quantity(name)]
        if rows[name] > _FAR_FEWER * max(rivals) and rows[name] >= fewest:
            return name
    return first


def _yield(table: Table, roles: Roles) -> Yield:
    (column,) = roles["rate"]
    try:
        found = numbers(table, column)
    except InputError:  # its decimal mark is in doubt, which is said if it is chosen
        found = np.full(len(table.lines), np.nan)
    known = found[np.isfinite(found)]
    rewarded = reported(table, column, numeric=True)
    ids = roles.get("station") or id_candidates(table, roles, ALIASES["station"])
    stuck = len(known) >= _FEWEST_TO_BE_STUCK and not several(known != np.median(known))
    lorawan = any(alias(name, ALIASES["station"]) in GATEWAYS for name in ids)
    if stuck or (lorawan and "datarate" in key(column)):  # it is a setting
        return Yield(0, 0)
    named = np.zeros(len(found), bool) if ids else rewarded
    for name in ids:
        named = named | (labels(table, (name,))[0] >= 0)
        if named.all():
            break
    beside = int((rewarded & named).sum())
    if beside == rewarded.sum() or "time" not in roles:
        return Yield(beside, beside)
    clock = _best_clock(table, roles)
    time = times.seconds(table, clock, key(time_unit(table, clock)))
    source = latest(named, time, np.zeros(len(time), np.int64), MAX_GAP_S)
    return Yield(beside, int((rewarded & named[source]).sum()))
