"""From the options that a user types to a policy's frozen settings."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, get_type_hints

from mmkernel.errors import InputError

S = TypeVar("S")
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class NoSettings:
    """The settings of a policy that has nothing to set."""


def check_names(kind: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse the first of ``given`` that is not an option of the policy ``kind``."""
    for name in given:
        if name not in known:
            choices = f"its options are {', '.join(known)}" if known else "it takes none"
            raise InputError(f"policy {kind} has no option {name!r}; {choices}")


def build_settings(kind: str, settings: type[S], options: Mapping[str, Any]) -> S:
    """Build a dataclass of bool, int, float and str fields. A float may be the text ``"inf"``."""
    types = get_type_hints(settings)
    check_names(kind, options, types)
    try:
        return settings(**{name: _converted(name, value, types[name]) for name, value in options.items()})
    except InputError as error:
        raise InputError(f"policy {kind}: {error}") from None


def check_range(settings: Any, *names: str, low: float, high: float = 1e9) -> None:
    """Refuse fields of ``settings`` outside ``[low, high]``."""
    for name in names:
        if not low <= (value := getattr(settings, name)) <= high:
            raise InputError(f"{name} must be between {low:g} and {high:g}, got {value!r}")


def _converted(name: str, value: Any, expected: type) -> Any:
    if expected is float and value == "inf":
        return math.inf
    accepted = {int: numbers.Integral, float: numbers.Real}.get(expected, expected)
    if not isinstance(value, accepted) or isinstance(value, bool) != (expected is bool):
        raise InputError(f"{name} must be {_EXPECTED[expected]}, got {value!r}")
    return expected(value)
