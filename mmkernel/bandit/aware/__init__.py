"""The variant of DK-UCB that learns interference from rewards and from where the other vehicles are."""

from mmkernel.bandit.aware.algorithm import Aware
from mmkernel.bandit.aware.field import BEARINGS, RINGS, Fields
from mmkernel.bandit.aware.geometry import as_shares
from mmkernel.bandit.aware.policy import AwareUCB
from mmkernel.bandit.aware.radio import AIM, BEARING, DEPTH, GAP, NOBODY, RANGE, Radio
from mmkernel.bandit.aware.settings import AWARE_KERNEL, STARTING_KERNEL, AwareSettings

__all__ = ["AwareSettings", "AwareUCB"]
_INTERNAL = [
    "AIM",
    "AWARE_KERNEL",
    "BEARING",
    "BEARINGS",
    "DEPTH",
    "GAP",
    "NOBODY",
    "RANGE",
    "RINGS",
    "STARTING_KERNEL",
    "Aware",
    "Fields",
    "Radio",
    "as_shares",
]
