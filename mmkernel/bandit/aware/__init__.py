"""The variant of DK-UCB that learns interference from rewards and from where the other vehicles are."""

from mmkernel.bandit.aware.algorithm import Aware
from mmkernel.bandit.aware.field import BEARINGS, RINGS, Fields
from mmkernel.bandit.aware.geometry import as_shares
from mmkernel.bandit.aware.policy import AwareUCB as AwareUCB
from mmkernel.bandit.aware.radio import AIM, BEARING, DEPTH, GAP, NOBODY, RANGE, Radio
from mmkernel.bandit.aware.settings import AWARE_KERNEL, STARTING_KERNEL, AwareSettings as AwareSettings
from mmkernel.basics import open_door

open_door(__name__)
