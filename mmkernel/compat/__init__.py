"""What earlier releases stored, imported and asked for, turned into today's forms as it comes in.

An upgrade takes plain data and returns plain data. What it needs of a live object, it is handed by a module
named ``legacy`` in the room that it serves. A room imports either only at the moment when it meets something
old, so today's work never loads them.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.compat.aware import (
        TunedKernel,
        aware_state_as_version_2,
        upgraded_aware_document,
        upgraded_aware_state,
    )
    from mmkernel.compat.bandit import HeldSummaries, dkucb_state_as_version_2, links_of, upgraded_dkucb_state
    from mmkernel.compat.blend import upgraded_blend_state
    from mmkernel.compat.datagrams import read_datagram
    from mmkernel.compat.imports import old_module
    from mmkernel.compat.kernels import pass_over_active_dims
    from mmkernel.compat.options import upgraded_policy, warn_of_retired_kernel, without_retired

open_door(__name__)
