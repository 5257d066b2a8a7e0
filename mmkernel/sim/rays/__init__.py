"""Ray tracing from the stations to the roads."""

from mmkernel.sim.rays.paths import Paths
from mmkernel.sim.rays.raymap import RayMap, trace

__all__ = ["Paths", "RayMap", "trace"]
