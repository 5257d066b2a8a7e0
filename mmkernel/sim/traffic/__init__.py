"""Where the vehicles come from: random trips, a file of recorded ones, or a source of your own."""

from mmkernel.basics import open_door
from mmkernel.sim.traffic.recorded import RecordedTraffic as RecordedTraffic
from mmkernel.sim.traffic.settings import TrafficSettings as TrafficSettings
from mmkernel.sim.traffic.source import TrafficSource as TrafficSource
from mmkernel.sim.traffic.trips import Traffic as Traffic

open_door(__name__)
