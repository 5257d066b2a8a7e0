"""The radio channel between vehicles and stations."""

from mmkernel.sim.channel.settings import RadioSettings

__all__ = ["RadioSettings"]
