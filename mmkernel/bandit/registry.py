"""Policies by name or import path. Each one's code loads only when it is asked for."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmkernel.bandit import plugins
from mmkernel.bandit.options import build_settings
from mmkernel.errors import InputError

if TYPE_CHECKING:
    from mmkernel.bandit.policy import ChannelPolicy, Policy

__all__ = ["POLICY_NAMES", "make_policy", "policy_options"]

_PRESETS = ("dk-ucb", "dk-ucb-compact", "gauss", "gauss-ard", "dk-ucb-aware")
_RIVALS = {  # built from their class's ``Settings``
    "sd-cc-ucb": "SDCCUCB",
    "linucb": "LinUCB",
    "a3": "A3",
    "wcs": "WCS",
    "max-snr": "MaxSNR",
    "nearest": "Nearest",
    "random": "Random",
}
POLICY_NAMES = (*_PRESETS, *_RIVALS)


def policy_options(kind: str, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Every option of a policy as plain values: its defaults, then ``overrides``.

    Args:
        kind: one of :data:`POLICY_NAMES`, or ``module:Class`` or ``file.py:Class``.
        overrides: options to change. Unknown or bad ones raise :class:`InputError`.
    """
    overrides = dict(overrides or {})
    if kind in _PRESETS:
        return import_module("mmkernel.bandit.presets").preset_options(kind, overrides)
    if kind in _RIVALS:
        return asdict(build_settings(kind, _class_of(kind).Settings, overrides))
    if plugins.is_import_path(kind):
        return plugins.plugin_options(kind, overrides)
    raise InputError(f"unknown policy {kind!r}; choose from {', '.join(POLICY_NAMES)}, or give file.py:Class")


def make_policy(
    kind: str,
    options: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    device: Any = "cpu",
    dtype: str = "float64",
) -> "Policy | ChannelPolicy":
    """Build a policy. The rivals compute in NumPy float64, whatever ``device`` and ``dtype`` say."""
    resolved = policy_options(kind, options)
    if kind in _PRESETS:
        presets = import_module("mmkernel.bandit.presets")
        return presets.make_preset(kind, resolved, device=device, dtype=dtype)
    supplied = {"seed": seed, "device": device, "dtype": dtype}
    if kind in _RIVALS:
        policy = _class_of(kind)
        return policy(policy.Settings(**resolved), **plugins.accepted_by(policy, supplied))
    return plugins.make_plugin(kind, resolved, supplied)


def _class_of(kind: str) -> Any:
    return getattr(import_module("mmkernel.bandit.rivals"), _RIVALS[kind])
