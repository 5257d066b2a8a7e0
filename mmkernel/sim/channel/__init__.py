"""The radio channel between vehicles and stations."""

from mmkernel.basics import open_door
from mmkernel.sim.channel.channel import Channel as Channel, make_channel as make_channel
from mmkernel.sim.channel.settings import RadioSettings as RadioSettings

open_door(__name__)
