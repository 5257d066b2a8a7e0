"""The networks' own handover rule, run on the powers that a log recorded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmkernel.arrays import Floats, Ints
from mmkernel.bandit import make_policy
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.logs import is_power
from mmkernel.replay.play import Outcome
from mmkernel.replay.steps import Steps

RULE = "a3"


@dataclass(frozen=True)
class _Scan:
    """The part of ``Links`` that the rule reads, for one vehicle."""

    stations: Ints
    signal_w: Floats


def play_rule(steps: Steps, options: Mapping[str, Any]) -> Outcome:
    """Unlike a bandit, the rule is shown every candidate's power before it chooses, as a phone is."""
    if steps.propensity is not None or not is_power(steps.rewards[steps.mask]):
        raise InputError(
            f"policy {RULE} needs the true channel, or a log of scans whose reward is a received power in "
            "dBm; pick such a column with --column rate=NAME, or use it in mmkernel run"
        )
    stations = np.where(steps.mask, steps.contexts[..., STATION], -1).astype(np.int64)
    signal_w = np.where(steps.mask, 10 ** (np.minimum(steps.rewards, 100) / 10 - 3), 0.0)
    choice = np.zeros(len(stations), np.int64)
    for vehicle in np.unique(steps.vehicle):  # each keeps its own time
        rule: Any = make_policy(RULE, options)
        if rule.settings.measure != "power":
            raise InputError(f"a log has no interference, so policy {RULE} can measure only power")
        own = np.flatnonzero(steps.vehicle == vehicle)
        for step, period_s in zip(own, np.diff(steps.time[own], prepend=steps.time[own[0]] - 1), strict=True):
            rule.begin_period(np.zeros(1, np.int64), float(period_s))
            (choice[step],) = rule.associate(_Scan(stations[[step]], signal_w[[step]]))
    chosen = np.arange(len(choice)), choice
    return Outcome(stations[chosen], steps.rewards[chosen], dict(options))
