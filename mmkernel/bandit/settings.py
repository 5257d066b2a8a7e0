"""The settings of the exact and compact variants, what all variants' have, and the default kernels."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

from mmkernel.bandit.options import PolicySettings
from mmkernel.basics import Between, OneOf

RETENTION = 600.0
"""The usual time after which a silent vehicle is forgotten."""


class ShellSettings(PolicySettings):
    """What every variant's settings have. Each declares these fields itself, in its own order."""

    stay_bonus: float
    outlier_ratio: float
    adaptive: bool
    utility: str


@dataclass(frozen=True)
class SharedSettings(ShellSettings):
    """What both variants take. Times count calls to ``select``, unless it is given a ``time``."""

    noise: Annotated[float, Between(1e-6)]
    """λ: the noise variance, relative to a prior variance of 1."""
    alpha: Annotated[float, Between(0)]
    """α: the index is the mean plus α / √λ standard deviations."""
    sync_threshold: Annotated[float, Between(0, math.inf)] = 20.0
    """D. 0 syncs always and shares everything; infinity never communicates."""
    retention: Annotated[float, Between(1, math.inf)] = RETENTION
    """After this long, a silent vehicle is forgotten and a message in flight is too old to accept."""
    stay_bonus: Annotated[float, Between(0)] = 0.0
    """Added to the index of a vehicle's last station, in standard deviations of its rewards."""
    resend_delay: Annotated[float, Between(0, math.inf)] = 2.0
    """A request that has had no reply for this long is sent again."""
    outlier_ratio: Annotated[float, Between(1, math.inf)] = 8.0
    """A reward this many times the size of any other recent one is left out as garbage, with a warning,
    until it keeps coming or several like it confirm the new level. So are the limits of integer types.
    Infinity keeps all."""
    adaptive: bool = field(default=True, kw_only=True)
    """Explore more the longer a station stays in range, and start a station afresh when its rewards change.
    False keeps α constant and all samples for ever, as the paper does."""
    distance_slope: Annotated[float, Between(-10, 0)] = field(default=0.0, kw_only=True)
    """How the prior mean changes with the natural logarithm of distance, in standard deviations of the
    rewards; about −1 in a city. The paper has 0. A fitted kernel needs it, since the fit had such a mean."""
    utility: Annotated[str, OneOf(["fair", "sum"])] = field(default="sum", kw_only=True)
    """``"sum"`` learns and seeks the rates, as the paper does. ``"fair"`` takes their logarithm, and so shuns
    outages. Rewards that can be negative, such as decibels, are taken to be logarithms already."""


@dataclass(frozen=True)
class ExactSettings(SharedSettings):
    """The keywords of ``DKUCB()``, which is Algorithm 1. Times count calls of ``select``, by default."""

    noise: Annotated[float, Between(1e-6)] = 0.763
    alpha: Annotated[float, Between(0)] = 0.0138
    subspace_radius_m: Annotated[float, Between(0, math.inf)] = 100.0
    """R_p: a station sends the samples taken within this distance of the vehicle."""
    station_window: Annotated[int, Between(0)] = 0
    """A station offers only this many of its newest samples, which bounds the cost. 0 offers all."""
    trigger: Annotated[str, OneOf(["information", "paper"])] = "information"
    """``"information"`` gained since the last sync, or the ratio as the ``"paper"`` prints it."""
    schedule: Annotated[str, OneOf(["constant", "lemma"])] = "constant"
    """``"lemma"`` replaces ``alpha`` by the schedule of the paper's regret bound, set by the next three."""
    horizon: Annotated[int, Between(1, 1e15)] = 3000
    """T of that bound."""
    failure_probability: Annotated[float, Between(1e-12, 1)] = 0.05
    """δ of that bound."""
    norm_bound: Annotated[float, Between(0)] = 1.0
    """‖θ*‖ of that bound."""
    prior: Annotated[str, OneOf(["standardised", "paper"])] = "standardised"
    """Rewards are ``"standardised"`` by those that the vehicle knows, or meet a prior of mean 0 and variance
    1 as the ``"paper"`` prints it."""
    prior_level: Annotated[float, Between(0, 10)] = 0.667
    """A standardised prior's mean, as a share of the mean reward that the vehicle knows. Where that mean is
    not positive, as in dBm, a level of 0 stands two standard deviations below it."""
    memory_limit_gb: Annotated[float, Between(0, math.inf)] = 4.0
    """The bandit warns, and names ``station_window``, when its posteriors need half of this."""


@dataclass(frozen=True)
class CompactSettings(SharedSettings):
    """The keywords of ``DKUCB(compact=True)``. Times count calls of ``select``, by default."""

    noise: Annotated[float, Between(1e-6)] = 1.17
    alpha: Annotated[float, Between(0)] = 0.17
    inducing_points: Annotated[int, Between(1, 4096)] = 64
    """The most cells in a station's summary."""
    refresh: Annotated[float, Between(0)] = 10.0
    """A station makes a new summary after this long, or sooner if its samples have grown by a quarter."""
    prefetch: bool = True
    """Fetch a station's summary when it becomes a candidate, not after its first use."""
    distance_prior: bool = True
    """Let the prior mean fall with log distance, at a slope learned from the summaries at hand."""
    half_life: Annotated[float, Between(1e-6, math.inf)] = math.inf
    """The time in which a sample's weight halves. Finite values unlearn what has changed."""
    tracking_gain: Annotated[float, Between(0, 1)] = 0.458
    """The share of a residual that a vehicle expects to meet again at the same station; 0 is off."""
    tracking_time: Annotated[float, Between(1e-6, math.inf)] = 4.03
    """The time constant with which that expectation fades."""
    self_tuning: bool = False
    """Learn a ``MmWaveKernel``'s scales, ``noise`` and the tracking from rewards, starting at those given."""


EXACT_KERNEL: dict[str, Any] = {
    "angle": "tapered",
    "angle_width": 0.859,
    "distance_scale": 53.0,
    "doppler_scale": 4560.0,
    "count_scale": 27.9,
}
COMPACT_KERNEL: dict[str, Any] = {
    "angle": "tapered",
    "angle_width": 0.57,
    "distance_scale": 101.0,
    "doppler_scale": 173000.0,
    "count_scale": 31.5,
}
AWARE_KERNEL: dict[str, Any] = {"angle": "tapered", "angle_width": 0.5, "distance_scale": 75.0}
"""Where the aware variant's kernel starts. It sees log distance, so this scale holds at 100 m."""
