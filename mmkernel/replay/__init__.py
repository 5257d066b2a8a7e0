"""Run policies over a recorded log."""

from mmkernel.basics import open_door
from mmkernel.replay.compare import DEFAULT_POLICIES, ReplayResult as ReplayResult, replay as replay

open_door(__name__)
