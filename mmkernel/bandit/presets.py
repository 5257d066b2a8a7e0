"""The named forms of DK-UCB, each built from one flat table of options."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from mmkernel.bandit.aware import AwareSettings, AwareUCB
from mmkernel.bandit.aware.settings import FACTORS_OFF
from mmkernel.bandit.dkucb.policy import DKUCB
from mmkernel.bandit.options import SHARE, blamed_on, build_settings, check_names
from mmkernel.bandit.settings import (
    AWARE_KERNEL,
    COMPACT_KERNEL,
    EXACT_KERNEL,
    CompactSettings,
    ExactSettings,
)
from mmkernel.errors import IndefiniteKernelWarning, InputError
from mmkernel.kernels import GaussianKernel, MmWaveKernel

_KERNELS: dict[str, Mapping[str, Any]] = {
    "dk-ucb": EXACT_KERNEL,
    "dk-ucb-compact": COMPACT_KERNEL,
    "dk-ucb-aware": AWARE_KERNEL,
    "gauss": {"scale": 100.0},
    "gauss-ard": {
        "angle_scale": 0.599,
        "distance_scale": 59.3,
        "doppler_scale": 10700.0,
        "count_scale": 6.27,
    },
}
_SETTINGS: dict[str, Mapping[str, Any]] = {
    "gauss": {"noise": 0.448, "alpha": 0.022, "prior_level": 0.698},
    "gauss-ard": {"noise": 0.106, "alpha": 0.0225, "prior_level": 0.594},
}
_TYPES: dict[str, Any] = {"dk-ucb-compact": CompactSettings, "dk-ucb-aware": AwareSettings}


def preset_options(kind: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """All options of a named form: the kernel's, then the settings."""
    kernel, settings = _split(kind, overrides)
    with warnings.catch_warnings(action="ignore", category=IndefiniteKernelWarning):
        _kernel(kind, kernel)
    return kernel | asdict(settings)


def make_preset(kind: str, options: Mapping[str, Any], *, device: Any, dtype: str) -> DKUCB | AwareUCB:
    """Build a named form."""
    scales, settings = _split(kind, options)
    if isinstance(settings, AwareSettings):
        return AwareUCB(settings, device=device, dtype=dtype, **scales)
    kernel = _kernel(kind, scales)
    return DKUCB(kernel, compact=kind == "dk-ucb-compact", device=device, dtype=dtype, **asdict(settings))


def _split(kind: str, overrides: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    settings_type, defaults = _TYPES.get(kind, ExactSettings), _KERNELS[kind]
    check_names(kind, overrides, [*defaults, *asdict(settings_type()), SHARE])
    kernel = {name: overrides.get(name, value) for name, value in defaults.items()}
    if kernel.get("angle", "tapered") != "tapered" and "angle_width" not in overrides:
        kernel["angle_width"] = None
    rest = {name: value for name, value in overrides.items() if name not in defaults}
    return kernel, build_settings(kind, settings_type, {**_SETTINGS.get(kind, {}), **rest})


def _kernel(kind: str, options: dict[str, Any]) -> MmWaveKernel | GaussianKernel:
    gaussian = kind.startswith("gauss")
    for name, value in options.items():
        number = isinstance(value, int | float) and not isinstance(value, bool)
        if not (number or name == "angle" or (value is None and not gaussian)):
            raise InputError(f"policy {kind}: {name} must be a number, got {value!r}")
    with blamed_on(kind):
        if gaussian:
            return GaussianKernel([*options.values()] * (4 // len(options)))
        return MmWaveKernel(**FACTORS_OFF | options)
