"""Received powers in dBm."""

import numpy as np

from mmkernel.basics import Floats

WEAKEST_DBM = -160.0  # thermal noise in 25 Hz


def is_power(rewards: Floats) -> bool:
    """Whether values look like received powers in dBm."""
    return bool((rewards < -30).any() and WEAKEST_DBM < np.median(rewards) < -30)
