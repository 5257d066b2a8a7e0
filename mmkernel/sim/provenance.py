"""What made a run that its settings do not say, and what they say that had no part in it."""

from collections.abc import Iterator
from typing import Any

from mmkernel.sim.settings import RunSettings

_ABSENT = object()
_NOT_THE_WORLDS = ("periods", "policies", "device", "dtype", "handover_s", "warm_start")
_RADIO_OF_A_LOG = (
    "carrier_hz",
    "bandwidth_hz",
    "noise_figure_db",
    "scheduler",
    "max_bits_per_hz",
    "measurement_error_db",
)


def class_name(thing: object) -> str:
    return f"{type(thing).__module__}.{type(thing).__qualname__}"


def differences(before: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    """Say in words where two nested tables differ."""
    for key, old, new in _changes(before, now):
        if old is _ABSENT or new is _ABSENT:
            yield f"{key} is {'new' if old is _ABSENT else 'now missing'}"
        else:
            yield f"{key} was {old!r} and is now {new!r}"


def foreign_settings(world: RunSettings, run: RunSettings) -> list[str]:
    """Those with which a ``world`` was made, where they are not the ``run``'s."""
    changes = _changes(world.to_dict(), run.to_dict())
    return [f"{key} = {own!r}" for key, own, _ in changes if key.partition(".")[0] not in _NOT_THE_WORLDS]


def idle_settings(settings: RunSettings) -> list[str]:
    """Those that are set, and that a log of scans has no use for."""
    defaults = RunSettings(policies={"nearest": {}}).to_dict()
    return [key for key, _, _ in _changes(defaults, settings.to_dict()) if _idle_with_a_log(key)]


def _idle_with_a_log(key: str) -> bool:
    section, _, name = key.partition(".")
    if section == "radio":
        return name not in _RADIO_OF_A_LOG
    return section in ("map", "traffic", "doppler") or key == "stations.count"


def _changes(before: dict[str, Any], now: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted key of each value that differs, with both values."""
    for key in {**before, **now}:
        old = before.get(key, _ABSENT)
        new = now.get(key, _ABSENT)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new, f"{prefix}{key}.")
        elif old != new:
            yield f"{prefix}{key}", old, new
