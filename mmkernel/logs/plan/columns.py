"""Which column plays which role, by the names that the user gave and those that are known."""

import re
from collections.abc import Mapping

import pandas as pd

from mmkernel.errors import InputError
from mmkernel.logs.cells.lookup import listing, locate, matches, untaken
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.values import NUMERAL, first_texts, sample_of, texts
from mmkernel.logs.evidence import nearly_all, several
from mmkernel.logs.frame import Frame
from mmkernel.logs.names import alias, buried, is_loose, mentions, rank, reward_unit, words
from mmkernel.logs.plan.technologies import of_its_technology, sibling_columns
from mmkernel.logs.roles import GEOGRAPHIC, MOVING, PLANE, Roles
from mmkernel.logs.vocabulary import (
    ALIASES,
    BURIED_REWARDS,
    DOWNLINK,
    FLAGS,
    NOT_REWARDS,
    OTHER_CELLS,
    UPLINK,
    WATTS,
)

_MOST_COLUMNS = {"station": 8, "vehicle": 8, "time": 2, "carrier": 4}
_STATISTICS = ("mean", "avg", "average", "median", "combined", "max", "best", "last", "min")
_ONE_CELL = r"pcell|serving|primary|sub|full|dl|downlink|db|bm|d|dbm|ss|port\d*|antenna\d*|ant\d*|rx\d*|\d+"
_ISO_TIME = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d[-+:.\dZ ]*"
_DATE = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
_UNIX_TIME = r"1\d{9}(\d{3}){0,3}(\.\d+)?"
_TIME_WORDS = r"ts|tst|at|stamp|time|timestamp|date|clock|epoch|unix|millis"


def assign(table: Table, wanted: Roles, aliases: Mapping[str, tuple[str, ...]] = ALIASES) -> Roles:
    """The columns of each role that has any: those in ``wanted``, then those with a recognised name.

    Unless it is wanted, the station is left to :mod:`mmkernel.logs.plan.identity`.
    """
    roles: Roles = {}
    for role, names in wanted.items():
        found = locate(table, names)
        if found is None:
            others = listing(table, *names, *aliases.get(role, ()))
            raise InputError(f"{table.name} has no column {'+'.join(names)!r}; it has {others}")
        if len(found) > _MOST_COLUMNS.get(role, 1):
            raise InputError(f"too many columns for the role {role}: {', '.join(map(repr, found))}")
        roles[role] = found
    for role in sorted(aliases, key=lambda role: role == "carrier"):  # it follows the reward's wording
        if role not in roles and role != "station" and aliases[role] and table.options.guess:
            roles[role] = _recognise(table, role, aliases[role], roles)
    return {role: roles[role] for role in aliases if roles.get(role)}


def refuse_twins(table: Table, role: str, aliases: tuple[str, ...], names: list[str]) -> None:
    """Refuse a table in which the best of ``names`` has a rival of the same name and other values."""
    best = rank(names[0], aliases) if names else None
    if best is None or best.loose:
        return
    twins = [name for name in names[1:] if rank(name, aliases) == best]
    twins += [name for name in table.cells if name == f"{names[0]} #2"]
    if twins and not table.cells[names[0]].equals(table.cells[twins[0]]):
        raise InputError(
            f"{table.name}: both {names[0]!r} and {twins[0]!r} could be the {role}; "
            f"choose with --column {role}=NAME"
        )


def is_flag(table: Table, name: str) -> bool:
    """Whether a column says yes or no, like ``servingCell`` in a scan of several cells."""
    return nearly_all(sample_of(table, name).str.lower().isin(FLAGS))


def suitable(table: Table, role: str, roles: Roles) -> list[str]:
    """The columns with no role yet whose names and first values fit ``role``, best first."""
    found = [name for name in matches(table, ALIASES[role], roles) if _suits(table, role, name)]
    return list(dict.fromkeys([*found, *_buried_rewards(table, roles)])) if role == "rate" else found


def with_date(table: Table, clock: str, roles: Roles) -> tuple[str, ...]:
    """A column of times, after the table's column of dates if it has no dates of its own."""
    day = matches(table, ("date",), roles)
    if not table.options.raw_rows:
        days = matches(table, ("day",), roles)
        day += [name for name in days if nearly_all(sample_of(table, name).str.fullmatch(_DATE))]
    clock_only = day and several(sample_of(table, clock).str.match(r"\d\d?:\d"))
    return (day[0], clock) if clock_only else (clock,)


def _recognise(table: Table, role: str, aliases: tuple[str, ...], roles: Roles) -> tuple[str, ...]:
    named = matches(table, aliases, roles)
    best = [name for name in named if _suits(table, role, name)]
    if role == "carrier":
        own = of_its_technology(table, best, roles)[:1]
        return (*own, *sibling_columns(table, own[0], "".join(roles.get("rate", ())))) if own else ()
    if role == "rate":
        best = best or _buried_rewards(table, roles) or named[:1]  # its rows will say what is wrong with it
    elif named and not best and role != "vehicle" and not is_loose(named[0], role):
        example = sample_of(table, named[0]).iloc[0]
        if not mentions(example, f"{UPLINK}|{DOWNLINK}"):
            table.notices.append(
                f"{named[0]!r} holds text such as {example[:40]!r}, so it is not the {role}."
            )
    refuse_twins(table, role, aliases, best)
    if role != "time":
        return tuple(best[:1])
    if best:
        return with_date(table, best[0], roles)
    if (day := matches(table, ("date",), roles)) or named:
        return tuple(day[:1])
    if clock := running_clock(table, roles):
        table.notices.append(f"{clock[0]!r} was taken for the time; --column time= switches that off.")
    return clock


def running_clock(table: Table, roles: Roles) -> tuple[str, ...]:
    """The first column that is a running clock on every row, whatever it is called."""
    for name in untaken(table, roles):
        pattern = _ISO_TIME + f"|{_UNIX_TIME}" * mentions(name, _TIME_WORDS)
        first = first_texts(table.cells[name])
        if 2 * sum(bool(re.fullmatch(pattern, text)) for text in first) > len(first):
            text = texts(table.cells[name])
            if nearly_all(text.str.fullmatch(pattern)) and text.nunique() > len(text) / 100 + 1:
                return (name,)
    return ()


def _buried_rewards(table: Table, roles: Roles) -> list[str]:
    """The columns with a reward's name amid other words, or else with a reward's unit, best first."""

    def order(name: str) -> tuple[int, ...]:
        statistic = next((at for at, word in enumerate(_STATISTICS) if word in words(name)), len(_STATISTICS))
        numbers = map(int, re.findall(r"\d{1,9}", name))
        return mentions(name, UPLINK), (*BURIED_REWARDS, None).index(buried(name)), statistic, *numbers

    def by_unit(name: str) -> bool:
        plain = not mentions(name, NOT_REWARDS) and not mentions(
            re.sub(r"(?i)per.?second", "", name), OTHER_CELLS
        )
        unit = reward_unit(name, table.units.get(name))
        return plain and (
            unit == "dBm" or unit.endswith("bit/s") or (unit in WATTS and mentions(name, "power|pr|rx"))
        )

    found = [name for name in untaken(table, roles) if buried(name) or by_unit(name)]
    found = sorted((name for name in found if _suits(table, "rate", name)), key=order)
    # rssi_north and rssi_south may be two stations, whereas RSRP_max and RSRP_min are one.
    rivals = [set(words(name)) for name in found if order(name)[:2] == order(found[0])[:2]]
    differing = set().union(*rivals) - set.intersection(*rivals) if rivals else set()
    return found if all(word in _STATISTICS or re.fullmatch(_ONE_CELL, word) for word in differing) else []


def _suits(table: Table, role: str, name: str) -> bool:
    """Whether a column's first values are of the kind that the role needs."""
    if role == "vehicle":
        return True
    sample = sample_of(table, name)
    if role == "time":
        return bool(sample.str.contains(r"\d").any()) and not _is_duration(name, sample)
    if role in ("lat", "lon") and sample.str.match(r"(?i)(n|s|e|w|north|south|east|west)\s*\d").any():
        return True
    return table.cells[name].dtype.kind == "b" or several(sample.str.match(NUMERAL))


def _is_duration(name: str, sample: pd.Series) -> bool:
    """``response_time`` ends as ``pub_time`` does, but does not run forwards."""
    if not is_loose(name, "time") or alias(name, ALIASES["time"]) != "time":
        return False
    numbers = pd.to_numeric(sample, errors="coerce").dropna().astype(float)
    aimless = (numbers.diff() < 0).mean() > 0.1 or numbers.nunique() == 1
    return bool(aimless and numbers.min() < 1e9)


def narrow(roles: Roles, wanted: Roles, frame: Frame, *, placed: bool) -> Roles:
    """Keep one source for each factor: a named column, then the log's own angle and distance, then fixes.

    ``placed`` says that the stations' positions are known.
    """
    roles, polar = dict(roles), {"angle", "distance"}

    def doubtful(pair: tuple[str, str]) -> bool:
        return pair[0] not in wanted and is_loose(roles[pair[0]][0], pair[0])

    pairs = [pair for pair in (PLANE, GEOGRAPHIC) if set(pair) <= set(roles)]
    pairs.sort(
        key=lambda p: (p[0] not in wanted, doubtful(p) and not placed, (p == GEOGRAPHIC) != frame.geographic)
    )
    if pairs and "angle" in roles and "angle" not in wanted and rank(roles["angle"][0], ("bearing",)):
        bearing = roles.pop("angle")  # beside a fix, this is the direction of travel
        if "heading" not in wanted:
            roles.setdefault("heading", bearing)
    if pairs and not placed and pairs[0][0] not in wanted:
        given = polar & set(roles)
        pairs = [] if given == polar or (given and doubtful(pairs[0])) else pairs
    unused = {*PLANE, *GEOGRAPHIC}.difference(*pairs[:1])
    for role in unused:
        if wanted.get(role) and not pairs and not polar <= set(roles):
            raise InputError(f"the column for {role} needs its partner: x with y, or lat with lon")
    if pairs:
        unused |= polar - set(wanted)
    if "doppler" in (*roles, *wanted) or not (pairs or "angle" in roles):
        unused |= set(MOVING)
    return {role: names for role, names in roles.items() if role not in unused}
