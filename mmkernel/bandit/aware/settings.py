"""What can be set about the aware variant."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

from mmkernel.bandit.settings import AWARE_KERNEL, ShellSettings
from mmkernel.basics import Between, OneOf

FACTORS_OFF: dict[str, Any] = {"doppler_scale": None, "count_scale": None}
"""The aware variant's kernel has neither factor, because a field is a map of places."""


def starting_scales(options: dict[str, Any]) -> dict[str, Any]:
    """The options of the kernel in log distance that, 100 m from a station, has these ``options``."""
    scale_m = options["distance_scale"]
    return options | FACTORS_OFF | {"distance_scale": scale_m and scale_m / 100}


STARTING_KERNEL = starting_scales(AWARE_KERNEL)


@dataclass(frozen=True)
class AwareSettings(ShellSettings):
    """None of these needs tuning. Times count calls to ``select``, unless it is given a ``time``."""

    footprints: bool = False
    """Use the building footprints given to ``set_layout``."""
    alpha: Annotated[float, Between(0)] = 0.1
    """The index is the mean plus this many standard deviations."""
    courtesy: Annotated[float, Between(0, 1)] = 0.5
    """The weight of the harm done to others: 0 seeks each vehicle's own rate, and 1 the fleet's total.
    The fair utility counts half of it."""
    rounds: Annotated[int, Between(1, 16)] = 3
    """Exchanges of quotes and intents in one call to ``select``."""
    interferers: Annotated[int, Between(0, 32)] = 12
    """How many of the loudest other vehicles a station counts against a link. 0 ignores interference."""
    earshot_m: Annotated[float, Between(1, 10_000)] = 800.0
    """A station ignores interferers beyond this distance."""
    window: Annotated[int, Between(16, 65_536)] = 1536
    """A station learns from at most this many of its newest rewards. All together keep about a million."""
    kernel: Annotated[str, OneOf(["paper", "gaussian", "none"])] = "paper"
    """``"none"`` gives the stations no field of their own. ``"gaussian"`` is retired, and has no effect."""
    open_ground: bool = True
    """Take ground that vehicles have driven on as a sign that a line is clear."""
    self_tuning: bool = True
    """Learn the default kernel's scales, the field's variance and the noise. A user's kernel stays fixed."""
    tracking: bool = True
    """Expect part of a link's latest residual to recur. How much, and for how long, is learned."""
    weigh_handovers: bool = True
    """Learn what share of a reward a change of station loses, and count up to 15% against a change."""
    beacon_life: Annotated[float, Between(0)] = 1.5
    """For this long a station takes a silent vehicle to be where it last was."""
    retention: Annotated[float, Between(0)] = 60.0
    """For this long a station remembers who stood around a link, and so can explain its late reward."""
    outlier_ratio: Annotated[float, Between(1, math.inf)] = 8.0
    """Leave out a reward that stands this many times above all the others. Infinity takes them all."""
    stay_bonus: Annotated[float, Between(0)] = field(default=0.0, kw_only=True)
    """Added to the index of a vehicle's last station, in standard deviations of its rewards."""
    adaptive: bool = field(default=True, kw_only=True)
    """Try a station again after long disuse, and start it afresh when its rewards change."""
    utility: Annotated[str, OneOf(["fair", "sum"])] = field(default="fair", kw_only=True)
    """``"fair"`` seeks the logarithms of the rates, which is proportional fairness; ``"sum"`` seeks
    their total. Rewards that can be negative, such as decibels, are taken to be logarithms already."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kernel == "gaussian":
            from mmkernel.compat import warn_of_retired_kernel

            warn_of_retired_kernel()
