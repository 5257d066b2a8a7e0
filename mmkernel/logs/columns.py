"""Which column plays which role."""

from collections.abc import Mapping, Sequence

from mmkernel.errors import InputError
from mmkernel.logs.names import ALIASES, CELLS, SITES, key, rank
from mmkernel.logs.table import Table
from mmkernel.logs.values import missing

Columns = Mapping[str, str | Sequence[str] | None]
"""A column name for each role; several for an id, or for a date and a time; ``None`` for no column."""
Roles = dict[str, tuple[str, ...]]

_MOST_COLUMNS = {"station": 8, "vehicle": 8, "time": 2}


def requested(columns: Columns | None) -> Roles:
    """The user's choices, checked, with a tuple of names for each role."""
    roles: Roles = {}
    for given, names in (columns or {}).items():
        role = {"reward": "rate", "latitude": "lat", "longitude": "lon"}.get(key(given), key(given))
        if role not in ALIASES:
            raise InputError(f"unknown column role {given!r}; the roles are {', '.join(ALIASES)}")
        roles[role] = tuple(
            str(name) for name in ([names] if isinstance(names, str) else names or ()) if name != ""
        )
    return roles


def locate(table: Table, names: tuple[str, ...]) -> tuple[str, ...] | None:
    """The table's spelling of each name, where ``A+B`` and ``A,B`` name two; ``None`` if one is absent."""
    found: list[str] = []
    for name in names:
        alike = [name] if name in table.cells else [c for c in table.cells if key(c) == key(name)]
        parts = tuple(name.replace(",", "+").split("+"))
        if len(alike) != 1 and len(parts) > 1 and (several := locate(table, parts)):
            found += several
        elif len(alike) == 1:
            found += alike
        else:
            return None
    return tuple(found)


def present(table: Table, roles: Roles) -> Roles:
    """The roles whose columns the table has."""
    return {role: names for role, names in roles.items() if locate(table, names) is not None}


def listing(table: Table) -> str:
    """The table's column names, for a message."""
    names = [repr(name[:40]) for name in table.cells]
    return ", ".join(names[:30]) + (", …" if len(names) > 30 else "")


def assign(table: Table, wanted: Roles, aliases: Mapping[str, tuple[str, ...]] = ALIASES) -> Roles:
    """The columns of each role that has any: those in ``wanted``, then those with a recognised name."""
    roles: Roles = {}
    for role, names in wanted.items():
        found = locate(table, names)
        if found is None:
            raise InputError(f"{table.name} has no column {'+'.join(names)!r}; it has {listing(table)}")
        if len(found) > _MOST_COLUMNS.get(role, 1):
            raise InputError(f"too many columns for the role {role}: {', '.join(map(repr, found))}")
        roles[role] = found
    for role in aliases:
        if role not in roles:
            taken = {name for names in roles.values() for name in names}
            free = [name for name in table.cells if name not in taken]
            roles[role] = _recognise(table, role, aliases[role], free)
    return {role: roles[role] for role in aliases if roles[role]}


def _recognise(table: Table, role: str, aliases: tuple[str, ...], free: list[str]) -> tuple[str, ...]:
    best = _matches(table, role, aliases, free)
    if role == "time" and (day := _matches(table, role, ("date",), free)):
        clock_only = best and table.cells[best[0]].iloc[:100].astype(str).str.match(r"\s*\d\d?:\d\d").any()
        return (day[0], best[0]) if clock_only else (best or day)[:1]
    if role == "station" and best and rank(best[0], CELLS):
        # Cell numbers repeat from site to site.
        return _matches(table, role, SITES, free)[:1] + best[:1]
    if role == "rate" and len(best) > 1 and key(best[0]) != "rate":
        others = ", ".join(map(repr, best[1:]))
        table.notices.append(
            f"The reward is {best[0]!r}; --column rate=NAME picks another, such as {others}."
        )
    return best[:1]


def _matches(table: Table, role: str, aliases: tuple[str, ...], free: list[str]) -> tuple[str, ...]:
    """The columns that have one of these names and are not empty, best first."""
    ranked = sorted(
        (fit, name)
        for name in free
        if (fit := rank(name, aliases)) is not None and not _is_empty(table, name)
    )
    names = tuple(name for _, name in ranked)
    twins = [name for fit, name in ranked[1:] if fit == ranked[0][0]]
    twins += [name for name in free if names and name == f"{names[0]} #2"]
    if twins and not table.cells[names[0]].equals(table.cells[twins[0]]):
        raise InputError(
            f"{table.name}: both {names[0]!r} and {twins[0]!r} could be the {role}; "
            f"choose with --column {role}=NAME"
        )
    return names


def _is_empty(table: Table, name: str) -> bool:
    return bool(missing(table.cells[name].iloc[:100]).all() and missing(table.cells[name]).all())
