"""Vehicles on a real map, their channel to the stations, and the loop that runs policies there.

A ``world`` gives each period from ``traffic`` and ``channel``. An ``episode`` observes it and acts in it, a
``player`` lets one policy do that, and a ``run`` keeps several in step.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import on_first_use
from mmkernel.sim.config import (
    INPUT_FILES,
    SUMMARY_FORMAT,
    SUMMARY_VERSION,
    anchor_paths,
    apply_params,
    read_config,
)
from mmkernel.sim.episode import Episode, Observation, Outcome
from mmkernel.sim.handovers import UNATTACHED, attach
from mmkernel.sim.player import Player
from mmkernel.sim.rates import Rates
from mmkernel.sim.results import LOG_COLUMNS, PolicyResult, RunResult
from mmkernel.sim.run import Run, simulate
from mmkernel.sim.scene import Fleet, Scene
from mmkernel.sim.settings import DEFAULT_POLICIES, RunSettings, policy_table
from mmkernel.sim.stations import place_stations
from mmkernel.sim.traffic import TrafficSource
from mmkernel.sim.world import Period, World, WorldWarning

if TYPE_CHECKING:
    from mmkernel.sim.example import write_example
    from mmkernel.sim.legacy import earlier_run_checkpoint
else:
    __getattr__, __dir__ = on_first_use(
        __name__, {"example": ["write_example"], "legacy": ["earlier_run_checkpoint"]}
    )

__all__ = [
    "Episode",
    "Player",
    "Run",
    "RunResult",
    "RunSettings",
    "TrafficSource",
    "World",
    "WorldWarning",
    "simulate",
]
_INTERNAL = [
    "DEFAULT_POLICIES",
    "INPUT_FILES",
    "LOG_COLUMNS",
    "SUMMARY_FORMAT",
    "SUMMARY_VERSION",
    "UNATTACHED",
    "Fleet",
    "Observation",
    "Outcome",
    "Period",
    "PolicyResult",
    "Rates",
    "Scene",
    "anchor_paths",
    "apply_params",
    "attach",
    "place_stations",
    "policy_table",
    "read_config",
]
