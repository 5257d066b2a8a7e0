"""Run policies over a recorded log."""

from mmkernel.replay.compare import ReplayResult, replay

__all__ = ["ReplayResult", "replay"]
