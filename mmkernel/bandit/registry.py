"""Policies by name or import path. Each one's code loads only when it is asked for."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmkernel.bandit import plugins
from mmkernel.bandit.options import SHARE, blamed_on, build_settings, check_names
from mmkernel.bandit.shares import measuring_share
from mmkernel.basics import check_range
from mmkernel.errors import InputError

if TYPE_CHECKING:
    from mmkernel.bandit.policy import ChannelPolicy, Policy

__all__ = ["POLICY_NAMES", "make_policy", "policy_options"]

_PRESETS = ("dk-ucb", "dk-ucb-compact", "gauss", "gauss-ard", "dk-ucb-aware")
_RIVALS = {  # built from their class's ``Settings``
    "sd-cc-ucb": "SDCCUCB",
    "linucb": "LinUCB",
    "a3": "A3",
    "a3-sinr": "A3",
    "a3-sinr-load": "A3",
    "wcs": "WCS",
    "max-snr": "MaxSNR",
    "nearest": "Nearest",
    "random": "Random",
}
_TUNINGS: dict[str, dict[str, Any]] = {
    "a3-sinr": {"measure": "sinr", "offset_db": 5.23, "filter_coefficient": 4.27},
    "a3-sinr-load": {"measure": "sinr", "offset_db": 7.15, "filter_coefficient": 6.09, "load_db": 10.4},
}
"""The winners of ``eval.tune --fair`` at handovers of 0.1 s: under the paper's radio, and round robin."""
POLICY_NAMES = (*_PRESETS, *_RIVALS)


def policy_options(kind: str, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Every option of a policy as plain values: its defaults, then ``overrides``.

    Args:
        kind: one of :data:`POLICY_NAMES`, or ``module:Class`` or ``file.py:Class``.
        overrides: options to change. Unknown or bad ones raise :class:`InputError`.
    """
    overrides = dict(overrides or {})
    if SHARE in overrides and not (overrides[SHARE] is None and plugins.is_import_path(kind)):
        with blamed_on(kind):
            check_range(SHARE, overrides[SHARE], 0, 1)
    if plugins.is_import_path(kind):
        return _plugin_options(kind, overrides)
    if kind not in POLICY_NAMES:
        names = ", ".join(POLICY_NAMES)
        raise InputError(f"unknown policy {kind!r}; choose from {names}, or give file.py:Class")
    if kind in _PRESETS:
        share = overrides.pop(SHARE, 0.0)
        options = import_module("mmkernel.bandit.presets").preset_options(kind, overrides)
    else:
        rival = _class_of(kind)
        check_names(kind, overrides, [*asdict(rival.Settings()), SHARE])
        share = overrides.pop(SHARE, getattr(rival, SHARE, 1.0))
        options = asdict(build_settings(kind, rival.Settings, _TUNINGS.get(kind, {}) | overrides))
    return {**options, SHARE: float(share)}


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
    share = {SHARE: resolved.pop(SHARE)} if SHARE in resolved else {}
    supplied = {"seed": seed, "device": device, "dtype": dtype}
    if kind in _PRESETS:
        presets = import_module("mmkernel.bandit.presets")
        policy = presets.make_preset(kind, resolved, device=device, dtype=dtype)
    elif kind in _RIVALS:
        rival = _class_of(kind)
        policy = rival(rival.Settings(**resolved), **plugins.accepted_by(rival, supplied))
    else:
        policy = plugins.make_plugin(kind, resolved, supplied | share)
    if share.get(SHARE) is not None:
        policy.measure_share = share[SHARE]
    with blamed_on(kind):
        measuring_share(policy)
    return policy


def _plugin_options(kind: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """A user's class keeps whatever share it gives itself, unless its constructor or the user names one."""
    if SHARE not in overrides or plugins.accepted_by(plugins.load_plugin(kind), {SHARE: None}):
        return plugins.plugin_options(kind, overrides)
    share = overrides.pop(SHARE)
    return {**plugins.plugin_options(kind, overrides), SHARE: share}


def _class_of(kind: str) -> Any:
    return getattr(import_module("mmkernel.bandit.rivals"), _RIVALS[kind])
