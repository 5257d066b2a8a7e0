"""The Doppler shift of a moving vehicle."""

import numpy as np
from scipy.constants import speed_of_light

from mmkernel.basics import Floats


def doppler_hz(angle: Floats, velocity_m_s: Floats, carrier_hz: float | Floats) -> Floats:
    """The shift of a vehicle at ``angle`` from a station: positive as it approaches."""
    receding = velocity_m_s[:, 0] * np.cos(angle) + velocity_m_s[:, 1] * np.sin(angle)
    return 0.0 - receding * carrier_hz / speed_of_light
