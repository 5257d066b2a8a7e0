"""The variant of DK-UCB that learns interference from rewards and from where the other vehicles are."""

from mmkernel.bandit.aware.policy import AwareUCB as AwareUCB
from mmkernel.bandit.aware.settings import AwareSettings as AwareSettings
from mmkernel.basics import open_door

open_door(__name__)
