"""Everything that decides a run, and its form as nested plain values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mmkernel.bandit import policy_options
from mmkernel.checks import check_choice, check_range
from mmkernel.errors import InputError
from mmkernel.geo import MapSettings
from mmkernel.records import from_plain, to_plain
from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.stations import StationSettings
from mmkernel.sim.traffic import TrafficSettings
from mmkernel.sim.warm import WarmStartSettings

DEFAULT_POLICIES: Mapping[str, Mapping[str, Any]] = {
    "dk-ucb-aware": {},
    "dk-ucb-compact": {},
    "dk-ucb": {},
    "aware-fifth": {"kind": "dk-ucb-aware", "measure_share": 0.2},
    "a3": {},
    "nearest": {},
    "random": {},
}


@dataclass(frozen=True)
class RunSettings:
    """One run of some policies in one world. Equal settings give equal results."""

    periods: int = 600
    seed: int = 0
    device: str = "auto"
    """``"auto"``, ``"cpu"``, ``"cuda"``, a card such as ``"cuda:1"``, or ``"mps"``."""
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
    handover_s: float = 0.0
    """How much of a period a vehicle loses when it changes station. At most ``period_s``."""
    warm_start: WarmStartSettings = field(default_factory=WarmStartSettings)

    def __post_init__(self) -> None:
        check_range("periods", self.periods, 1, 10**7)
        check_range("seed", self.seed, 0, 2**32 - 1)
        check_range("max_distance_m", self.max_distance_m, 1, 100_000)
        check_range("period_s", self.period_s, 1e-4, 3600)
        check_range("handover_s", self.handover_s, 0)
        if self.handover_s > self.period_s:
            raise InputError(
                f"handover_s must be at most period_s, {self.period_s:g}; got {self.handover_s:g}"
            )
        if not (isinstance(self.device, str) and re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", self.device)):
            raise InputError(f"device must be one of auto, cpu, cuda, cuda:N or mps; got {self.device!r}")
        check_choice("dtype", self.dtype, ("float32", "float64"))
        check_choice("doppler", self.doppler, ("radial", "paper"))
        table = policy_table(self.policies)
        if not table:
            raise InputError("policies is empty; name at least one")
        object.__setattr__(self, "policies", {label: _completed(entry) for label, entry in table.items()})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "RunSettings":
        """Build from any part of what :meth:`to_dict` returns. Unknown keys and wrong types are refused."""
        return from_plain(cls, values)

    def to_dict(self) -> dict[str, Any]:
        """Every setting, defaults included, as strict JSON values; infinity is the text ``"inf"``."""
        return to_plain(self)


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
