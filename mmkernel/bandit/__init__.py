"""Policies that choose stations: DK-UCB, its rivals, and the base class for your own.

``policy`` is what every policy answers to, and ``registry`` builds one by name. The variants of DK-UCB share
``shell`` and ``network``; their algorithms are in ``dkucb`` and ``aware``. Names load on first use, so a
policy that needs no torch imports none.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.bandit.acquisition import UCBIndex as UCBIndex
    from mmkernel.bandit.conversion import needed_conversion
    from mmkernel.bandit.dkucb.policy import DKUCB as DKUCB
    from mmkernel.bandit.fitted import FITTED_KINDS, with_params
    from mmkernel.bandit.layout import make_contexts
    from mmkernel.bandit.network.transport import LossyTransport as LossyTransport
    from mmkernel.bandit.offline import OfflineLog, WarmStart as WarmStart, offline_log, ticking
    from mmkernel.bandit.plugins import is_import_path, plugin_file, plugin_imports, plugin_inputs
    from mmkernel.bandit.policy import (
        ChannelPolicy as ChannelPolicy,
        Communication,
        Decision as Decision,
        Links as Links,
        Policy as Policy,
        warm_start_from,
    )
    from mmkernel.bandit.registry import POLICY_NAMES, make_policy, policy_options
    from mmkernel.bandit.rivals.a3 import interference_w
    from mmkernel.bandit.settings import CompactSettings as CompactSettings, ExactSettings as ExactSettings
    from mmkernel.bandit.shares import checked_request, measuring_share

open_door(__name__)
