"""The roles that a column can play, and the user's words for them."""

from collections.abc import Mapping, Sequence

from mmkernel.errors import InputError
from mmkernel.logs.names import key
from mmkernel.logs.vocabulary import ALIASES

Columns = Mapping[str, str | int | Sequence[str | int] | None]
"""A column name for each role; several for an id, or for a date and a time; ``None`` for no column."""
Roles = dict[str, tuple[str, ...]]
GEOGRAPHIC, PLANE = ("lon", "lat"), ("x", "y")
MOVING = ("speed", "heading")
MAST_ROLES = tuple(f"mast_{axis}" for axis in (*GEOGRAPHIC, *PLANE))
_SYNONYMS = {"reward": "rate", "latitude": "lat", "longitude": "lon", "frequency": "carrier"}
_SYNONYMS |= {key(role): role for role in ALIASES if "_" in role}


def role_named(given: str) -> str:
    """The role that a user's word stands for, if it stands for any."""
    return _SYNONYMS.get(key(given), key(given))


def requested(columns: Columns | None) -> Roles:
    """The user's choices, checked, with a tuple of names for each role."""
    roles: Roles = {}
    for given, names in (columns or {}).items():
        if (role := role_named(given)) not in ALIASES:
            raise InputError(f"unknown column role {given!r}; the roles are {', '.join(ALIASES)}")
        roles[role] = tuple(
            str(name) for name in ([names] if isinstance(names, str | int) else names or ()) if name != ""
        )
    return roles


def position_axes(roles: Roles) -> tuple[str, str] | None:
    """The two roles that give a position, degrees first; ``None`` if neither pair is whole."""
    return next((pair for pair in (GEOGRAPHIC, PLANE) if set(pair) <= set(roles)), None)


def in_order(roles: Roles) -> Roles:
    """Those that have a column, in the order in which they are listed to users."""
    return {role: roles[role] for role in ALIASES if roles.get(role)}
