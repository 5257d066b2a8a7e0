"""Checks on the values of settings."""

import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from mmkernel.errors import InputError


def check_range(name: str, value: Any, low: float, high: float | None = None, *, whole: bool = False) -> None:
    """Refuse all but a number from ``low`` to ``high``. With no ``high`` it must be finite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral if whole else numbers.Real):
        raise InputError(f"{name} must be a {'whole ' * whole}number, got {value!r}")
    number: Any = value
    if high is None and not low <= number < math.inf:
        raise InputError(f"{name} must be at least {low:.10g} and finite, got {value}")
    if high is not None and not low <= number <= high:
        raise InputError(f"{name} must be from {low:.10g} to {high:.10g}, got {value}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a ``value`` that is not one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


@dataclass(frozen=True)
class Between:
    """The range of a setting, as in ``Annotated[float, Between(0, 1)]``."""

    low: float
    high: float = 1e9

    def check(self, name: str, value: Any) -> None:
        check_range(name, value, self.low, self.high)


class OneOf(tuple[str, ...]):
    """The choices for a setting, as in ``Annotated[str, OneOf(["fair", "sum"])]``."""

    def check(self, name: str, value: Any) -> None:
        check_choice(name, value, self)
