"""The networks' own handover rule, run on the powers that a log recorded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmkernel.bandit import make_policy
from mmkernel.basics import Floats, Ints
from mmkernel.context import DISTANCE, STATION
from mmkernel.errors import InputError
from mmkernel.replay.play import ReplayOutcome
from mmkernel.replay.steps import Steps

RULES = ("a3", "a3-sinr", "a3-sinr-load")
_STRONGEST_DB = 300.0  # keeps watts finite


@dataclass(frozen=True)
class _Scan:
    """The part of ``Links`` that the rule reads, for one vehicle."""

    stations: Ints
    signal_w: Floats


def play_rule(name: str, steps: Steps, options: Mapping[str, Any]) -> ReplayOutcome:
    """Let each vehicle run the rule in its own time, on the powers that it measures before it chooses."""
    first_rule: Any = make_policy(name, options)
    if first_rule.settings.measure != "power":
        raise InputError(f"a log has no interference, so policy {name} can measure only power; use a3")
    if steps.powers_db is None:
        raise InputError(
            f"policy {name} needs the true channel, or a log of scans with a received power in dBm; name "
            "its column with --power NAME, or use the policy in mmkernel run"
        )
    stations = np.where(steps.mask, steps.contexts[..., STATION], -1).astype(np.int64)
    signal_w = 10 ** (np.minimum(steps.powers_db, _STRONGEST_DB) / 10 - 3)
    orders = _orders(steps, signal_w, first_rule.measure_share)
    choice = np.zeros(len(stations), np.int64)
    measurements = 0
    for vehicle in np.unique(steps.vehicle):
        rule: Any = make_policy(name, options)
        own = np.flatnonzero(steps.vehicle == vehicle)
        for step, period_s in zip(own, np.diff(steps.time[own], prepend=steps.time[own[0]] - 1), strict=True):
            order = orders[step]
            rule.begin_period(np.zeros(1, np.int64), float(period_s))
            candidates = stations[None, step, order]
            wanted = rule.to_measure(candidates, rule.measure_share)
            measured_w = np.where(wanted, signal_w[step, order], np.nan)
            measurements += int(np.isfinite(measured_w).sum())
            choice[step] = order[rule.associate(_Scan(candidates, measured_w))[0]]
    chosen = np.arange(len(choice)), choice
    return ReplayOutcome(
        stations[chosen], steps.rewards[chosen], dict(options), measurements / int(steps.mask.sum())
    )


def _orders(steps: Steps, signal_w: Floats, share: float) -> Ints:
    """``N × C``: the order in which the rule sees the candidates. Where it must guess, nearest first."""
    if share == 1 and np.isfinite(signal_w[steps.mask]).all():
        return np.broadcast_to(np.arange(steps.mask.shape[1]), steps.mask.shape)
    return np.argsort(np.where(steps.mask, steps.contexts[..., DISTANCE], np.inf), axis=1, kind="stable")
