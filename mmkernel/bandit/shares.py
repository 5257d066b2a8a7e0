"""The share of its candidates that a run or a replay measures for a policy."""

import inspect
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.bandit.policy import ChannelPolicy, Policy
from mmkernel.basics import Bools, check_range
from mmkernel.errors import InputError


def measuring_share(policy: Policy | ChannelPolicy) -> float:
    """Return the policy's ``measure_share``, or refuse one that it could not live on."""
    share = getattr(policy, "measure_share", 1.0)
    name = type(policy).__name__
    check_range(f"{name}.measure_share", share, 0, 1)
    if isinstance(policy, Policy):
        if share > 0 and not _takes_measurements(type(policy)):
            raise InputError(
                f"{name} has a measure_share of {share:g}, but its select takes no measurements; give select "
                "the argument measured=None, or leave measure_share at 0"
            )
    elif share < 1 and not hasattr(policy, "to_measure"):
        raise InputError(f"{name} is shown the whole channel, so its measure_share must be 1; got {share:g}")
    return float(share)


def checked_request(wanted: ArrayLike, mask: Bools) -> Bools:
    """The ``V × C`` links that are ``wanted`` and on the ``mask``."""
    wanted = np.asarray(wanted)
    if wanted.shape != mask.shape or wanted.dtype != bool:
        raise InputError(
            f"say what to measure with {mask.shape} bools, one for each candidate; "
            f"got {wanted.dtype} of shape {wanted.shape}"
        )
    return wanted & mask


@cache
def _takes_measurements(policy: type[Policy]) -> bool:
    parameters = inspect.signature(policy.select).parameters.values()
    return any(one.name == "measured" or one.kind is one.VAR_KEYWORD for one in parameters)
