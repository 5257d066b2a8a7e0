"""Means over seeds, with their 95% intervals."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from mmkernel.basics import Floats

_UPPER_QUANTILE = 0.975  # leaves 2.5% on each side


class Interval(NamedTuple):
    """A mean, and how far its 95% interval reaches to each side."""

    mean: Floats
    half_width: Floats


def interval(samples: ArrayLike) -> Interval:
    """Return the mean over the first axis of ``n × …`` samples, with Student's interval.

    The half-width is NaN for one sample, and the mean is too for none.
    """
    values = np.asarray(samples, dtype=float)
    seeds = len(values)
    unknown = np.full(values.shape[1:], np.nan)
    if seeds < 2:
        return Interval(values[0] if seeds else unknown, unknown)
    standard_error = values.std(axis=0, ddof=1) / np.sqrt(seeds)
    return Interval(values.mean(axis=0), stdtrit(seeds - 1, _UPPER_QUANTILE) * standard_error)


def paired_differences(values: Mapping[int, float], baseline: Mapping[int, float]) -> dict[int, float]:
    """Subtract the baseline in each seed that both have, since a seed fixes the traffic and the fading."""
    return {seed: value - baseline[seed] for seed, value in values.items() if seed in baseline}
