"""Run policies over a recorded log."""

from mmkernel.replay.compare import DEFAULT_POLICIES, ReplayResult, replay

__all__ = ["ReplayResult", "replay"]
_INTERNAL = ["DEFAULT_POLICIES"]
