"""Policies that choose stations: DK-UCB, its rivals, and the base class for your own.

``DKUCB`` and ``UCBIndex`` load torch, so they are imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmkernel.bandit.network.transport import LossyTransport
from mmkernel.bandit.offline import WarmStart
from mmkernel.bandit.policy import ChannelPolicy, Decision, Links, Policy
from mmkernel.bandit.settings import CompactSettings, ExactSettings

if TYPE_CHECKING:
    from mmkernel.bandit.acquisition import UCBIndex
    from mmkernel.bandit.dkucb.policy import DKUCB

__all__ = [
    "DKUCB",
    "ChannelPolicy",
    "CompactSettings",
    "Decision",
    "ExactSettings",
    "Links",
    "LossyTransport",
    "Policy",
    "UCBIndex",
    "WarmStart",
]


def __getattr__(name: str) -> Any:
    home = {"DKUCB": "dkucb", "UCBIndex": "acquisition"}.get(name)
    if home is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{home}"), name)
