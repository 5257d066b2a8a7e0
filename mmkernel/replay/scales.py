"""Options for the built-in policies on a log. Their own defaults suit the simulator's band and streets."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mmkernel.bandit import FITTED_KINDS, with_params
from mmkernel.basics import Floats
from mmkernel.context import ANGLE, COUNT, DISTANCE, DOPPLER
from mmkernel.fitting import Params, measure_spread

_NOISE = 0.25
_OPTIMISM = 1.0  # standard deviations
_SPREADS = {ANGLE: 0.5, DISTANCE: 0.5, DOPPLER: 4.0, COUNT: 6.0}
_LEAST = {ANGLE: 0.01, DISTANCE: 1.0, DOPPLER: 1.0, COUNT: 2.0}
_SCALE_OPTIONS = {"distance": "distance_scale", "doppler": "doppler_scale", "count": "count_scale"}


def measure_scales(contexts: Floats) -> dict[int, float]:
    """A length for each column of ``n × 5`` contexts, from how much it varies within a station."""
    spread = measure_spread(contexts, np.zeros(len(contexts))).columns
    return {at: max(times * spread.get(at, 0.0), _LEAST[at]) for at, times in _SPREADS.items()}


def scaled_options(
    kind: str,
    scales: Mapping[int, float],
    factors: Collection[str],
    params: Params | None,
    given: Mapping[str, Any],
) -> dict[str, Any]:
    """A policy's options: those ``given``, then ``params``, then what follows from ``scales``."""
    lengths = {
        "distance_scale": scales[DISTANCE],
        "doppler_scale": scales[DOPPLER],
        "count_scale": scales[COUNT],
    }
    cells = {"cell_m": scales[DISTANCE] / 2, "cell_hz": scales[DOPPLER]}
    by_kind: dict[str, dict[str, Any]] = {
        "dk-ucb": {"angle": "projected", **lengths, "noise": _NOISE},
        "dk-ucb-compact": {"angle": "projected", **lengths, "noise": _NOISE},
        "gauss": {"scale": scales[DISTANCE], "noise": _NOISE},
        "gauss-ard": {"angle_scale": scales[ANGLE], **lengths, "noise": _NOISE},
        "linucb": {**lengths, "distance_scale": 4 * scales[DISTANCE], "alpha": _OPTIMISM},
        "sd-cc-ucb": {**cells, "alpha": _OPTIMISM},
    }
    options = by_kind.get(kind, {})
    if params is not None and kind in FITTED_KINDS:
        options = with_params(kind, options, params)
    if kind in ("dk-ucb", "dk-ucb-compact"):
        options |= {name: None for factor, name in _SCALE_OPTIONS.items() if factor not in factors}
        if "angle" not in factors:
            options |= {"angle": None, "angle_width": None}
    if "noise" in options:
        noise = given.get("noise", options["noise"])
        if isinstance(noise, int | float) and noise > 0:  # the policy itself refuses any other
            options["alpha"] = _OPTIMISM * math.sqrt(noise)
        if kind != "dk-ucb-compact":
            options["subspace_radius_m"] = 2.5 * (options.get("distance_scale") or scales[DISTANCE])
    return options | dict(given)
