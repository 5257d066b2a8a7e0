"""Ray tracing from the stations to the roads."""

from mmkernel.basics import open_door
from mmkernel.sim.rays.paths import Paths as Paths
from mmkernel.sim.rays.raymap import RayMap as RayMap, trace as trace

open_door(__name__)
