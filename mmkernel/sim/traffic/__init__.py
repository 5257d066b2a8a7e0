"""Where the vehicles come from: random trips, a file of recorded ones, or a source of your own."""

from mmkernel.sim.traffic.recorded import RecordedTraffic
from mmkernel.sim.traffic.settings import TrafficSettings
from mmkernel.sim.traffic.source import TrafficSource
from mmkernel.sim.traffic.trips import Traffic

__all__ = ["RecordedTraffic", "Traffic", "TrafficSettings", "TrafficSource"]
