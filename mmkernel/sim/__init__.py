"""Vehicles on a real map, their channel to the stations, and the loop that runs policies there.

A ``world`` gives each period from ``traffic`` and ``channel``. An ``episode`` observes it and acts in it, a
``player`` lets one policy do that, and a ``run`` keeps several in step.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door
from mmkernel.sim.config import (
    INPUT_FILES,
    SUMMARY_FORMAT,
    SUMMARY_VERSION,
    anchor_paths,
    apply_params,
    read_config,
)
from mmkernel.sim.episode import Episode as Episode, Observation, Outcome
from mmkernel.sim.player import Player as Player
from mmkernel.sim.rates import Rates
from mmkernel.sim.results import LOG_COLUMNS, PolicyResult, RunResult as RunResult
from mmkernel.sim.run import Run as Run, simulate as simulate
from mmkernel.sim.scene import Fleet, Scene
from mmkernel.sim.settings import DEFAULT_POLICIES, RunSettings as RunSettings, policy_table
from mmkernel.sim.stations import place_stations
from mmkernel.sim.traffic import TrafficSource as TrafficSource
from mmkernel.sim.world import Period, World as World, WorldWarning as WorldWarning

if TYPE_CHECKING:
    from mmkernel.sim.example import write_example
    from mmkernel.sim.legacy import earlier_run_checkpoint

open_door(__name__)
