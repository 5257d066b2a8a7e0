"""The fixed shapes of observations and actions, for one vehicle or for a controller of many."""

from typing import cast

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from mmkernel.basics import Bools, Ints
from mmkernel.envs.features import CANDIDATE, FEATURES, Features
from mmkernel.errors import InputError

ObservedArrays = dict[str, NDArray[np.float32] | NDArray[np.int8]]
"""``observation`` holds the features, and ``action_mask`` the candidates that may be chosen."""

_BOUND = 1000.0  # of any feature: 100 km, 1 MHz or 1 Tbit/s. The libraries want finite bounds.


def observation_space(*shape: int) -> spaces.Space[ObservedArrays]:
    """Return the space for ``C`` candidates, or for ``V × C``."""
    features = spaces.Box(-_BOUND, _BOUND, (*shape, len(FEATURES)), np.float32)
    mask = spaces.Box(0, 1, shape, np.int8)
    return cast("spaces.Space[ObservedArrays]", spaces.Dict({"observation": features, "action_mask": mask}))


def observation(features: Features, *shape: int) -> ObservedArrays:
    """Pad or cut the features of one vehicle, or of many, to the ``shape`` of an observation space.

    The first action is always allowed, so that a vehicle with no candidate has something to answer.
    """
    fitted = np.zeros((*shape, len(FEATURES)), np.float32)
    shared = tuple(slice(min(sizes)) for sizes in zip(fitted.shape, features.shape, strict=True))
    fitted[shared] = features[shared].clip(-_BOUND, _BOUND)
    allowed = fitted[..., CANDIDATE].astype(np.int8)
    allowed[..., 0] = 1
    return {"observation": fitted, "action_mask": allowed}


def checked_actions(actions: ArrayLike, shape: tuple[int, ...], candidates: int) -> Ints:
    """Return ``actions`` as an array, or refuse those that are not in the action space."""
    indices = np.asarray(actions)
    if indices.shape != shape or indices.dtype.kind not in "iu":
        wanted = f"whole numbers of shape {shape}" if shape else "one whole number"
        raise InputError(f"an action must be {wanted}, got {indices.dtype} of shape {indices.shape}")
    outside = indices[(indices < 0) | (indices >= candidates)]
    if outside.size:
        raise InputError(
            f"an action must be a candidate's index from 0 to {candidates - 1}, got {outside[0]}"
        )
    return indices.astype(np.int64)


def choices(actions: Ints, mask: Bools) -> Ints:
    """Return ``V`` vehicles' choices: the action, or the nearest station if the ``V × C`` mask forbids it.

    A vehicle with no candidate gets -1.
    """
    offered = mask.sum(axis=1)
    return np.where(offered > 0, np.where(actions < offered, actions, 0), -1)
