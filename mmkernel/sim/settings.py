"""Everything that decides a run, and its form as nested plain values."""

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from difflib import get_close_matches
from typing import Any, get_args, get_origin, get_type_hints

from mmkernel.bandit.registry import policy_options
from mmkernel.errors import InputError
from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.checks import check_choice, check_range
from mmkernel.sim.maps import MapSettings
from mmkernel.sim.stations import StationSettings
from mmkernel.sim.traffic import TrafficSettings

DEFAULT_POLICIES = ("dk-ucb-compact", "dk-ucb", "nearest", "random")


@dataclass(frozen=True)
class RunSettings:
    """One run of some policies in one world. Equal settings give equal results."""

    periods: int = 600
    seed: int = 0
    device: str = "auto"
    dtype: str = "float32"
    max_distance_m: float = 250.0
    """The paper's R_max: stations within this ground distance are a vehicle's candidates."""
    period_s: float = 1.0
    doppler: str = "radial"
    """``"radial"``: signed, positive when approaching. ``"paper"``: from the tangential speed."""
    map: MapSettings = field(default_factory=MapSettings)
    stations: StationSettings = field(default_factory=StationSettings)
    traffic: TrafficSettings = field(default_factory=TrafficSettings)
    radio: RadioSettings = field(default_factory=RadioSettings)
    policies: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: policy_table(DEFAULT_POLICIES))
    """Label to ``{"kind": ..., option: value, ...}``. The kind defaults to the label, and is filled in
    together with all other defaults. A list of names is accepted too."""

    def __post_init__(self) -> None:
        check_range("periods", self.periods, 1, 10**7)
        check_range("seed", self.seed, 0, 2**32 - 1)
        check_range("max_distance_m", self.max_distance_m, 1, 100_000)
        check_range("period_s", self.period_s, 1e-4, 3600)
        check_choice("device", self.device, ("auto", "cpu", "cuda"))
        check_choice("dtype", self.dtype, ("float32", "float64"))
        check_choice("doppler", self.doppler, ("radial", "paper"))
        table = policy_table(self.policies)
        if not table:
            raise InputError("policies is empty; name at least one")
        object.__setattr__(self, "policies", {label: _completed(entry) for label, entry in table.items()})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "RunSettings":
        """Build from any part of what :meth:`to_dict` returns. Unknown keys and wrong types are refused."""
        return _build(cls, values, "")

    def to_dict(self) -> dict[str, Any]:
        """Every setting, defaults included, as strict JSON values; infinity is the text ``"inf"``."""
        return _plain(asdict(self))


def policy_table(policies: Any) -> dict[str, dict[str, Any]]:
    """Label to options with their ``kind``, from a list of names or a table of tables."""
    if isinstance(policies, list | tuple) and all(isinstance(name, str) for name in policies):
        policies = {name: {} for name in policies}
    if not isinstance(policies, Mapping) or not all(isinstance(one, Mapping) for one in policies.values()):
        raise InputError("policies must be a list of names, or a table with a table of options for each")
    table = {label: {"kind": label, **entry} for label, entry in policies.items()}
    for label, entry in table.items():
        if not isinstance(entry["kind"], str):
            raise InputError(f"policies.{label}.kind must be text, got {entry['kind']!r}")
    return table


def _completed(entry: dict[str, Any]) -> dict[str, Any]:
    kind = entry.pop("kind")
    return {"kind": kind, **policy_options(kind, entry)}


def _build(section: Any, values: Any, prefix: str) -> Any:
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.') or 'the settings'} must be a table, got {values!r}")
    types = get_type_hints(section)
    for key in values:
        if key not in types:
            close = get_close_matches(str(key), types, n=1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"choose from {', '.join(types)}"
            raise InputError(f"unknown setting {prefix}{key}; {hint}")
    return section(**{key: _converted(value, types[key], prefix + key) for key, value in values.items()})


def _converted(value: Any, hint: Any, name: str) -> Any:
    if is_dataclass(hint):
        return _build(hint, value, f"{name}.")
    if type(None) in get_args(hint):
        return None if value is None else _converted(value, get_args(hint)[0], name)
    if get_origin(hint) is tuple:
        if not isinstance(value, list | tuple) or len(value) != len(get_args(hint)):
            raise InputError(f"{name} must be a list of {len(get_args(hint))} numbers, got {value!r}")
        return tuple(_converted(item, kind, name) for item, kind in zip(value, get_args(hint), strict=True))
    if hint not in (int, float, str):
        return value
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    accepted, wanted = {int: (numbers.Integral, "a whole number"), float: (numbers.Real, "a number")}.get(
        hint, (str, "text")
    )
    if isinstance(value, bool) or not isinstance(value, accepted):
        raise InputError(f"{name} must be {wanted}, got {value!r}")
    try:
        return hint(value)
    except OverflowError:
        raise InputError(f"{name} is too large") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value
