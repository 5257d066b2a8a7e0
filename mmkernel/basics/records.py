"""Frozen dataclasses to and from the plain values of JSON, TOML and keyword arguments."""

import math
import numbers
import os
from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields, is_dataclass
from difflib import get_close_matches
from functools import cache
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from mmkernel.errors import InputError

R = TypeVar("R")
_SCALARS: dict[type, tuple[Any, str]] = {
    bool: (bool, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
}
_hints = cache(get_type_hints)


def from_plain(record: type[R], values: Any, prefix: str = "", *, noun: str = "setting") -> R:
    """Build the dataclass ``record``, refusing unknown keys, missing keys and wrong types by name.

    Fields may be bool, int, float, str, other dataclasses, tuples of those, and any of them or None.
    Others pass as they are. A float may be the text ``"inf"``. Errors call a key a ``noun``, and put
    ``prefix`` before it.
    """
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.') or f'the {noun}s'} must be a table, got {values!r}")
    kind: Any = record
    declared = {field.name: field for field in fields(kind) if field.init}
    check_keys(values, declared, prefix, noun=noun)
    for key, field in declared.items():
        if key not in values and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"the {noun} {prefix}{key} is missing")
    return record(**{key: _converted(values[key], _hints(kind)[key], prefix + key, noun) for key in values})


def check_fields(record: Any, prefix: str = "") -> None:
    """Hold a frozen dataclass to its annotations: to the types, as :func:`from_plain` does, and to any
    ``Between`` or ``OneOf``. Errors put ``prefix`` before a field's name."""
    kind: Any = type(record)
    for field in fields(record):
        value = _converted(getattr(record, field.name), _hints(kind)[field.name], prefix + field.name, "")
        for limits in getattr(_hints(kind, include_extras=True)[field.name], "__metadata__", ()):
            limits.check(prefix + field.name, value)
        object.__setattr__(record, field.name, value)


def to_plain(value: Any) -> Any:
    """Dataclasses, mappings and sequences as strict JSON values. Infinity becomes the text ``"inf"``."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, os.PathLike) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value


def check_keys(given: Collection[Any], known: Collection[str], prefix: str = "", *, noun: str) -> None:
    """Refuse the first of ``given`` that is not ``known``, and suggest what was meant."""
    for key in given:
        if key not in known:
            close = get_close_matches(str(key), known, n=1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"choose from {', '.join(known)}"
            raise InputError(f"unknown {noun} {prefix}{key}; {hint if known else 'it takes none'}")


def _converted(value: Any, hint: Any, name: str, noun: str) -> Any:
    parts = get_args(hint)
    if isinstance(hint, type) and is_dataclass(hint):
        return from_plain(hint, value, f"{name}.", noun=noun)
    if type(None) in parts:
        return None if value is None else _converted(value, parts[0], name, noun)
    if get_origin(hint) is tuple:
        any_length = parts[-1] is Ellipsis
        if not isinstance(value, list | tuple) or not (any_length or len(value) == len(parts)):
            wanted = "a list" if any_length else f"a list of {len(parts)} numbers"
            raise InputError(f"{name} must be {wanted}, got {value!r}")
        return tuple(
            _converted(item, parts[0 if any_length else i], name, noun) for i, item in enumerate(value)
        )
    if get_origin(hint) is dict and not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table, got {value!r}")
    if hint not in _SCALARS:
        return value
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif getattr(value, "shape", None) == ():  # NumPy's scalars
        value = value.item()
    if hint is float and isinstance(value, str) and value == "inf":
        return math.inf
    accepted, wanted = _SCALARS[hint]
    if not isinstance(value, accepted) or isinstance(value, bool) != (hint is bool):
        raise InputError(f"{name} must be {wanted}, got {value!r}")
    try:
        return hint(value)
    except OverflowError:
        raise InputError(f"{name} is too large") from None
