"""Everything that decides a run, and its form as nested plain values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mmkernel.bandit import policy_options
from mmkernel.basics import check_choice, check_range, from_plain, to_plain
from mmkernel.errors import InputError
from mmkernel.geo import MapSettings
from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.scans import ChannelLogSettings, Playback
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


_FARTHEST_M = 100_000.0


class _UnstatedInt(int):
    """A default that a log of scans replaces with its own."""


class _UnstatedFloat(float):
    """Likewise."""


_PERIODS = _UnstatedInt(600)
_PERIOD_S = _UnstatedFloat(1.0)
_MAX_DISTANCE_M = _UnstatedFloat(250.0)


@dataclass(frozen=True)
class RunSettings:
    """One run of some policies in one world. Equal settings give equal results."""

    periods: int = _PERIODS
    """With a ``channel_log``, the default is the log's length, and a run ends there in any case."""
    seed: int = 0
    device: str = "auto"
    """``"auto"``, ``"cpu"``, ``"cuda"``, a card such as ``"cuda:1"``, or ``"mps"``."""
    dtype: str = "float32"
    max_distance_m: float = _MAX_DISTANCE_M
    """The paper's R_max: stations within this ground distance are a vehicle's candidates. With a
    ``channel_log``, the default takes all that were heard."""
    period_s: float = _PERIOD_S
    """With a ``channel_log``, the default is the usual time between two scans of a vehicle."""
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
    channel_log: ChannelLogSettings = field(default_factory=ChannelLogSettings)

    def __post_init__(self) -> None:
        check_range("periods", self.periods, 1, 10**7)
        check_range("seed", self.seed, 0, 2**32 - 1)
        check_range("max_distance_m", self.max_distance_m, 1, _FARTHEST_M)
        check_range("period_s", self.period_s, 1e-4, 3600)
        check_range("handover_s", self.handover_s, 0)
        if self.channel_log.file is not None:
            self._suit_the_log()
        elif self.channel_log != ChannelLogSettings():
            raise InputError("there are settings for a channel log, but no log; pass --channel-log LOG")
        for name, plain in (("periods", int), ("period_s", float), ("max_distance_m", float)):
            if isinstance(value := getattr(self, name), _UnstatedInt | _UnstatedFloat):
                object.__setattr__(self, name, plain(value))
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

    def _suit_the_log(self) -> None:
        """Take from the log what the user did not state."""
        if self.traffic.file is not None:
            raise InputError("a channel log has its own vehicles, so it cannot go with a traffic file")
        if self.radio.interference == "paper":
            raise InputError(
                "radio.interference = 'paper' adds amplitudes, and a channel log has only powers"
            )
        if isinstance(self.max_distance_m, _UnstatedFloat):
            object.__setattr__(self, "max_distance_m", _FARTHEST_M)
        if isinstance(self.period_s, _UnstatedFloat):
            object.__setattr__(self, "period_s", Playback.usual_interval_s(self))
            check_range(f"the seconds between scans in {self.channel_log.file}", self.period_s, 1e-4, 3600)
        if isinstance(self.periods, _UnstatedInt):
            object.__setattr__(self, "periods", Playback(self).periods)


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
