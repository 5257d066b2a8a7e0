"""Finding a table's columns by name."""

from mmkernel.errors import InputError
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.values import sample_of
from mmkernel.logs.names import key, rank, words
from mmkernel.logs.roles import Roles, role_named

_LISTED = 30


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


def resolve(table: Table, roles: Roles, name: str) -> tuple[str, ...]:
    """The columns that a user means by ``name``: one of the table's, or else those of a role."""
    found = locate(table, (name,)) or roles.get(role_named(name))
    if not found:
        raise InputError(f"{table.name} has no column {name!r}; it has {listing(table, name)}")
    return found


def present(table: Table, roles: Roles) -> Roles:
    """The roles whose columns the table has."""
    return {role: names for role, names in roles.items() if locate(table, names) is not None}


def listing(table: Table, *hints: str) -> str:
    """The table's column names, for a message. Those that hold one of ``hints`` come first."""
    sought = [key(hint) for hint in hints]

    def unlikeliness(name: str) -> int:
        held = (at for at, hint in enumerate(sought) if hint in (key(name) if len(hint) > 3 else words(name)))
        return next(held, len(sought))

    names = [repr(name[:300]) for name in sorted(table.cells, key=unlikeliness)]
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def untaken(table: Table, roles: Roles) -> list[str]:
    """The columns that have no role."""
    taken = {name for names in roles.values() for name in names}
    return [name for name in table.cells if name not in taken]


def matches(table: Table, aliases: tuple[str, ...], roles: Roles) -> list[str]:
    """The columns that have one of these names, no role yet and some value, best first.

    Of names that fit loosely, those worded most like the reward's come first, so that in a log of two
    technologies ``NR PCI`` goes with ``NR RSRP``.
    """
    reward = set(words(" ".join(roles.get("rate", ()))))
    ranked = []
    for at, name in enumerate(untaken(table, roles)):
        if (fit := rank(name, aliases)) and len(sample_of(table, name)):
            parts = set(words(name))
            aside = {"ul", "uplink"} if table.options.raw_rows else {"ul", "uplink", "pusch", "detected"}
            wording = (not parts.isdisjoint(aside - reward), -len(parts & reward))
            ranked.append(((True, *wording, fit.alias, at) if fit.loose else (*fit, at), name))
    return [name for _, name in sorted(ranked)]
