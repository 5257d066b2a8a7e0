"""Policies that choose stations: DK-UCB, its rivals, and the base class for your own.

``policy`` is what every policy answers to, and ``registry`` builds one by name. The variants of DK-UCB share
``shell`` and ``network``; their algorithms are in ``dkucb`` and ``aware``. Names load on first use, so a
policy that needs no torch imports none.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import on_first_use

if TYPE_CHECKING:
    from mmkernel.bandit.acquisition import UCBIndex
    from mmkernel.bandit.conversion import needed_conversion
    from mmkernel.bandit.dkucb.policy import DKUCB
    from mmkernel.bandit.fitted import FITTED_KINDS, with_params
    from mmkernel.bandit.layout import make_contexts
    from mmkernel.bandit.network.transport import LossyTransport
    from mmkernel.bandit.offline import OfflineLog, WarmStart, offline_log, ticking
    from mmkernel.bandit.plugins import is_import_path, plugin_file, plugin_imports, plugin_inputs
    from mmkernel.bandit.policy import ChannelPolicy, Communication, Decision, Links, Policy, warm_start_from
    from mmkernel.bandit.registry import POLICY_NAMES, make_policy, policy_options
    from mmkernel.bandit.rivals.a3 import interference_w
    from mmkernel.bandit.settings import CompactSettings, ExactSettings
    from mmkernel.bandit.shares import checked_request, measuring_share
    from mmkernel.bandit.shell.drift import polar_cells
    from mmkernel.bandit.shell.tuner import KernelTuner
    from mmkernel.bandit.shell.utility import FairUtility
    from mmkernel.bandit.slots import ABSENT, Queues, SlotMap, owned_keys, split_keys
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "acquisition": ["UCBIndex"],
            "conversion": ["needed_conversion"],
            "dkucb.policy": ["DKUCB"],
            "fitted": ["FITTED_KINDS", "with_params"],
            "layout": ["make_contexts"],
            "network.transport": ["LossyTransport"],
            "offline": ["OfflineLog", "WarmStart", "offline_log", "ticking"],
            "plugins": ["is_import_path", "plugin_file", "plugin_imports", "plugin_inputs"],
            "policy": ["ChannelPolicy", "Communication", "Decision", "Links", "Policy", "warm_start_from"],
            "registry": ["POLICY_NAMES", "make_policy", "policy_options"],
            "rivals.a3": ["interference_w"],
            "settings": ["CompactSettings", "ExactSettings"],
            "shares": ["checked_request", "measuring_share"],
            "shell.drift": ["polar_cells"],
            "shell.tuner": ["KernelTuner"],
            "shell.utility": ["FairUtility"],
            "slots": ["ABSENT", "Queues", "SlotMap", "owned_keys", "split_keys"],
        },
    )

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
