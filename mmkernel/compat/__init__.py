"""What earlier releases stored, imported and asked for, turned into today's forms as it comes in.

A room imports from here only at the moment when it meets something old, so today's work never loads this.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import on_first_use

if TYPE_CHECKING:
    from mmkernel.compat.aware import read_datagram, upgraded_aware_document, upgraded_aware_state
    from mmkernel.compat.bandit import upgraded_dkucb_state
    from mmkernel.compat.fitting import (
        ReleasedMethods,
        earlier_fit_checkpoints,
        upgrade_fit_checkpoint,
        upgraded_blend_state,
    )
    from mmkernel.compat.imports import old_module
    from mmkernel.compat.kernels import pass_over_active_dims
    from mmkernel.compat.options import upgraded_policy, warn_of_retired_kernel
    from mmkernel.compat.runs import earlier_run_checkpoint, upgraded_run, upgraded_settings
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "aware": ["read_datagram", "upgraded_aware_document", "upgraded_aware_state"],
            "bandit": ["upgraded_dkucb_state"],
            "fitting": [
                "ReleasedMethods",
                "earlier_fit_checkpoints",
                "upgrade_fit_checkpoint",
                "upgraded_blend_state",
            ],
            "imports": ["old_module"],
            "kernels": ["pass_over_active_dims"],
            "options": ["upgraded_policy", "warn_of_retired_kernel"],
            "runs": ["earlier_run_checkpoint", "upgraded_run", "upgraded_settings"],
        },
    )
