"""The settings and default kernels of the exact and compact variants, and what all variants' have."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

from mmkernel.bandit.options import PolicySettings
from mmkernel.checks import check_choice, check_fields

RETENTION = 600.0
"""The usual time after which a silent vehicle is forgotten."""


class ShellSettings(Protocol):
    """The settings that mean the same in every variant. :class:`SharedSettings` describes them."""

    @property
    def stay_bonus(self) -> float: ...

    @property
    def outlier_ratio(self) -> float: ...

    @property
    def adaptive(self) -> bool: ...

    @property
    def utility(self) -> str: ...


def check_shell(settings: ShellSettings) -> None:
    """Refuse those of them that are out of range."""
    check_fields(settings, "stay_bonus", low=0)
    check_fields(settings, "outlier_ratio", low=1, high=math.inf)
    check_choice("utility", settings.utility, ("fair", "sum"))


@dataclass(frozen=True)
class SharedSettings(PolicySettings):
    """What both variants take. Times count calls to ``select``, unless it is given a ``time``."""

    noise: float
    """λ: the noise variance, relative to a prior variance of 1."""
    alpha: float
    """α: the index is the mean plus α / √λ standard deviations."""
    sync_threshold: float = 20.0
    """D. 0 syncs always and shares everything; infinity never communicates."""
    retention: float = RETENTION
    """After this long, a silent vehicle is forgotten and a message in flight is too old to accept."""
    stay_bonus: float = 0.0
    """Added to the index of a vehicle's last station, in standard deviations of its rewards."""
    resend_delay: float = 2.0
    """A request that has had no reply for this long is sent again."""
    outlier_ratio: float = 8.0
    """A reward this many times the size of any other recent one is left out as garbage, with a warning,
    until it keeps coming or several like it confirm the new level. So are the limits of integer types.
    Infinity keeps all."""
    adaptive: bool = field(default=True, kw_only=True)
    """Explore more the longer a station stays in range, and start a station afresh when its rewards change.
    False keeps α constant and all samples for ever, as the paper does."""
    distance_slope: float = field(default=0.0, kw_only=True)
    """How the prior mean changes with the natural logarithm of distance, in standard deviations of the
    rewards; about −1 in a city. The paper has 0. A fitted kernel needs it, since the fit had such a mean."""
    utility: str = field(default="sum", kw_only=True)
    """``"sum"`` learns and seeks the rates, as the paper does. ``"fair"`` takes their logarithm, and so shuns
    outages. Rewards that can be negative, such as decibels, are taken to be logarithms already."""

    def _check(self) -> None:
        check_shell(self)
        check_fields(self, "distance_slope", low=-10, high=0)
        check_fields(self, "noise", low=1e-6)
        check_fields(self, "alpha", low=0)
        check_fields(self, "resend_delay", "sync_threshold", low=0, high=math.inf)
        check_fields(self, "retention", low=1, high=math.inf)


@dataclass(frozen=True)
class ExactSettings(SharedSettings):
    """The keywords of ``DKUCB()``, which is Algorithm 1. Times count calls of ``select``, by default."""

    noise: float = 0.763
    alpha: float = 0.0138
    subspace_radius_m: float = 100.0
    """R_p: a station sends the samples taken within this distance of the vehicle."""
    station_window: int = 0
    """A station offers only this many of its newest samples, which bounds the cost. 0 offers all."""
    trigger: str = "information"
    """``"information"`` gained since the last sync, or the ratio as the ``"paper"`` prints it."""
    schedule: str = "constant"
    """``"lemma"`` replaces ``alpha`` by the schedule of the paper's regret bound, set by the next three."""
    horizon: int = 3000
    """T of that bound."""
    failure_probability: float = 0.05
    """δ of that bound."""
    norm_bound: float = 1.0
    """‖θ*‖ of that bound."""
    prior: str = "standardised"
    """Rewards are ``"standardised"`` by those that the vehicle knows, or meet a prior of mean 0 and variance
    1 as the ``"paper"`` prints it."""
    prior_level: float = 0.667
    """A standardised prior's mean, as a share of the mean reward that the vehicle knows. Where that mean is
    not positive, as in dBm, a level of 0 stands two standard deviations below it."""
    memory_limit_gb: float = 4.0
    """The bandit warns, and names ``station_window``, when its posteriors need half of this."""

    def _check(self) -> None:
        super()._check()
        check_fields(self, "subspace_radius_m", "memory_limit_gb", low=0, high=math.inf)
        check_fields(self, "station_window", low=0)
        check_fields(self, "horizon", low=1, high=1e15)
        check_fields(self, "failure_probability", low=1e-12, high=1)
        check_fields(self, "norm_bound", low=0)
        check_fields(self, "prior_level", low=0, high=10)
        check_choice("prior", self.prior, ("standardised", "paper"))
        check_choice("trigger", self.trigger, ("information", "paper"))
        check_choice("schedule", self.schedule, ("constant", "lemma"))


@dataclass(frozen=True)
class CompactSettings(SharedSettings):
    """The keywords of ``DKUCB(compact=True)``. Times count calls of ``select``, by default."""

    noise: float = 1.17
    alpha: float = 0.17
    inducing_points: int = 64
    """The most cells in a station's summary."""
    refresh: float = 10.0
    """A station makes a new summary after this long, or sooner if its samples have grown by a quarter."""
    prefetch: bool = True
    """Fetch a station's summary when it becomes a candidate, not after its first use."""
    distance_prior: bool = True
    """Let the prior mean fall with log distance, at a slope learned from the summaries at hand."""
    half_life: float = math.inf
    """The time in which a sample's weight halves. Finite values unlearn what has changed."""
    tracking_gain: float = 0.458
    """The share of a surprise that a vehicle expects to meet again at the same station; 0 is off."""
    tracking_time: float = 4.03
    """The time constant with which that expectation fades."""
    self_tuning: bool = False
    """Learn a ``MmWaveKernel``'s scales, ``noise`` and the tracking from rewards, starting at those given."""

    def _check(self) -> None:
        super()._check()
        check_fields(self, "inducing_points", low=1, high=4096)
        check_fields(self, "refresh", low=0)
        check_fields(self, "half_life", "tracking_time", low=1e-6, high=math.inf)
        check_fields(self, "tracking_gain", low=0, high=1)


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
