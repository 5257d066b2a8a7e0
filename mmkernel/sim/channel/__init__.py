"""The radio channel between vehicles and stations."""

from mmkernel.sim.channel.channel import Channel, make_channel
from mmkernel.sim.channel.settings import RadioSettings

__all__ = ["Channel", "RadioSettings", "make_channel"]
