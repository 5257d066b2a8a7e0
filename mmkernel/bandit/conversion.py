"""From the unit of a log's rewards to that of the live ones."""

import math
from dataclasses import dataclass

import numpy as np

from mmkernel.basics import Floats

_UNIT_RATIOS = np.outer(1000.0 ** np.arange(-6, 7), (1 / 8, 1, 8)).ravel()  # prefixes, and bytes for bits
_NEAR_RATIO = 2.5  # within this factor of one of those, it is taken. Their least gap is 8.
_DEEPEST_FALL = 100.0  # Load and blockage lower most rates of a place by less than this factor.
_HIGHEST_RISE = 3.0  # They raise none by this factor over the log's best, nor decibels by so many deviations.


@dataclass(frozen=True)
class Conversion:
    """live reward = max(scale · logged reward + offset, floor). The default changes nothing."""

    scale: float = 1.0
    offset: float = 0.0
    floor: float = -math.inf

    def __call__(self, rewards: Floats) -> Floats:
        return np.maximum(self.scale * rewards + self.offset, self.floor)

    def __str__(self) -> str:
        scaled = f"multiplied by {self.scale:.4g}"
        return f"{scaled}, and {self.offset:.4g} was added" if self.offset else scaled


def needed_conversion(logged: Floats, forecasts: Floats, live: Floats) -> Conversion | None:
    """The conversion that a log needs, or None if it could be in the unit of the ``live`` rewards.

    Rates are scaled, by the ratio of two units if one is near. Decibels are matched in mean and spread.

    Args:
        logged: All the log's rewards.
        forecasts: What the log expects at the places where the live rewards were earned.
    """
    expected = np.quantile(forecasts, 0.75)  # an upper quartile is blind to outages
    earned = np.quantile(live, 0.75)
    if logged.min() >= 0 and earned > 0:
        if expected <= 0 or expected / _DEEPEST_FALL < earned < _HIGHEST_RISE * logged.max():
            return None
        return Conversion(_nearest_unit_ratio(earned / expected))

    margin = _HIGHEST_RISE * logged.std()
    if not margin or logged.min() - margin < earned < logged.max() + margin:
        return None
    scale = live.std() / (forecasts.std() or logged.std()) or 1.0
    offset = live.mean() - scale * forecasts.mean()
    return Conversion(float(scale), float(offset), 0.0 if live.min() >= 0 else -math.inf)


def _nearest_unit_ratio(ratio: float) -> float:
    misfits = np.abs(np.log(_UNIT_RATIOS / ratio))
    return float(_UNIT_RATIOS[misfits.argmin()] if misfits.min() < math.log(_NEAR_RATIO) else ratio)
