"""Ray tracing from the stations to the roads."""

from mmkernel.sim.rays.paths import Paths

__all__ = ["Paths"]
