"""The policies that DK-UCB is compared with."""

from mmkernel.bandit.rivals.a3 import A3 as A3
from mmkernel.bandit.rivals.linucb import LinUCB as LinUCB
from mmkernel.bandit.rivals.sdccucb import SDCCUCB as SDCCUCB
from mmkernel.bandit.rivals.simple import MaxSNR as MaxSNR, Nearest as Nearest, Random as Random
from mmkernel.bandit.rivals.wcs import WCS as WCS
from mmkernel.basics import open_door

open_door(__name__)
