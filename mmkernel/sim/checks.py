"""Range checks shared by the settings of a run."""

import math

from mmkernel.errors import InputError


def check_range(name: str, value: float, low: float, high: float = math.inf) -> None:
    """Refuse a ``value`` that is not finite or lies outside ``[low, high]``."""
    if not low <= value <= high or value == math.inf:
        wanted = f"at least {low:.10g} and finite" if high == math.inf else f"from {low:.10g} to {high:.10g}"
        raise InputError(f"{name} must be {wanted}, got {value}")


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    """Refuse a ``value`` that is not one of ``choices``."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
