"""A log of scans in place of a map, its traffic and its channel.

``reading`` checks the log and groups its rows into scans, ``timetable`` puts those into periods, and
``playback`` gives each period's fleet, contexts and ``links``.
"""

from mmkernel.basics import open_door
from mmkernel.sim.scans.playback import Playback as Playback
from mmkernel.sim.scans.settings import ChannelLogSettings as ChannelLogSettings

open_door(__name__)
