"""What a run leaves behind."""

from dataclasses import dataclass, field
from typing import Any

from mmkernel.bandit import Communication
from mmkernel.basics import Floats, Ints
from mmkernel.context import COLUMNS
from mmkernel.sim.rates import Rates
from mmkernel.sim.scene import Fleet, Scene
from mmkernel.sim.settings import RunSettings

LOG_COLUMNS = ("time", "vehicle", *COLUMNS, "rate")


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """One policy's run. Each vector has one value for each period, and none is cumulative."""

    vehicles: Ints
    """Vehicles with a station in range, each of which made one decision."""
    rate_sum_bps: Floats
    regret_bps: Floats
    syncs: Ints
    bytes_shared: Ints
    seconds: Floats
    """The policy's own time."""
    communication: Communication
    """Totals over the run."""
    log: Floats | None
    """A row of :data:`LOG_COLUMNS` for each use of a station, if logs were kept."""
    last_stations: Ints
    """The station of each vehicle of :attr:`RunResult.last_fleet`; -1 for none."""
    negative_variances: int | None
    """How often the paper's indefinite kernel gave one; None for a policy that does not count them."""
    handovers: Ints | None = None
    """Vehicles that changed station. None after resuming from a version 1 checkpoint that kept no log."""
    ping_pongs: Ints | None = None
    """Those of them that went back to a station left at most a second before."""
    rates: Rates | None = None
    """Of all decisions. None after resuming from an earlier release's checkpoint that kept no log."""
    measured_share: float | None = None
    """The share of all candidates whose power the policy was shown. None if there were none."""


@dataclass(frozen=True, eq=False)
class RunResult:
    """All policies' runs in one world."""

    settings: RunSettings
    scene: Scene
    policies: dict[str, PolicyResult]
    outages: Ints
    """For each period, the vehicles with no station in range."""
    simulator_seconds: Floats
    """For each period, the time spent outside the policies."""
    last_fleet: Fleet
    report: dict[str, Any] = field(default_factory=dict)
    """What :meth:`World.report` says of the map and the traffic, and under ``own`` the user's parts."""
