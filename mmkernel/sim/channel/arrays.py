"""How the antennas at both ends respond to a plane wave. Elements are half a wavelength apart.

Angles are radians: azimuth anticlockwise from east, zenith from straight up. Element axes come first and
the rays' axes last, so that every NumPy loop runs over the long one.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mmkernel.sim.channel.settings import RadioSettings

Singles = NDArray[np.float32]

# TR 38.901 Table 7.3-1
_PEAK_GAIN_DB = 8.0
_BEAMWIDTH = math.radians(65)
_MAX_ATTENUATION_DB = 30.0


def element_amplitude(azimuth: Singles, zenith: Singles) -> Singles:
    """The square root of a station element's gain; ``azimuth`` is from its boresight, in [-π, π]."""
    attenuation_db = 12 / _BEAMWIDTH**2 * (azimuth**2 + (zenith - math.pi / 2) ** 2)
    return np.exp(math.log(10) / 20 * (_PEAK_GAIN_DB - attenuation_db.clip(0, _MAX_ATTENUATION_DB)))


def panel_azimuths(azimuth: Singles, panels: int) -> Singles:
    """``panels × ...``: ``azimuth`` as each panel sees it, in [-π, π]."""
    turns = np.add.outer(-np.arange(panels, dtype=np.float32) / panels, azimuth / math.tau)
    turns -= np.rint(turns)
    return math.tau * turns


def line_response(cosine: Singles, elements: int, amplitude: Singles | float = 1.0) -> Singles:
    """``elements × ...``: a line array's response to a wave with this direction cosine along its axis.

    The response is ``cos x + sin x`` where the textbook has ``exp(jx)``. For elements placed evenly about
    the origin, one fixed unitary matrix maps one to the other. No beamformed gain changes, and the largest
    arrays stay real.
    """
    response = np.empty((elements, *cosine.shape), np.float32)
    seeds = np.multiply.outer(_phase_slopes(elements)[:2], cosine, out=response[:2])
    seeds -= math.pi / 4
    np.cos(seeds, out=seeds)
    seeds *= math.sqrt(2) * amplitude
    step = 2 * np.cos(math.pi * cosine)
    for k in range(2, elements):  # Chebyshev's recurrence costs less than further cosines
        np.multiply(step, response[k - 1], out=response[k])
        response[k] -= response[k - 2]
    return response


def station_response(azimuth: Singles, zenith: Singles, radio: RadioSettings) -> tuple[Singles, Singles]:
    """The two Kronecker factors of each panel's response to ``N`` clusters of ``M`` rays.

    Args:
        azimuth: ``N × M``.
        zenith: ``N``.

    Returns:
        ``rows × N``, and ``columns × panels × N × M``, which carries the element pattern.
    """
    local = panel_azimuths(azimuth, radio.station_panels)
    amplitude = element_amplitude(local, zenith[:, None])
    across = line_response(np.sin(local) * np.sin(zenith)[:, None], radio.station_columns, amplitude)
    return line_response(np.cos(zenith), radio.station_rows), across


def vehicle_phases(ahead: Singles, left: Singles, radio: RadioSettings) -> Singles:
    """``elements × ...``: the phase at each isotropic roof element, from a wave's direction cosines."""
    along = np.multiply.outer(_phase_slopes(radio.vehicle_rows), ahead)
    across = np.multiply.outer(_phase_slopes(radio.vehicle_columns), left)
    return (along[:, None] + across).reshape(len(along) * len(across), *ahead.shape)


def _phase_slopes(elements: int) -> Singles:
    return math.pi * (np.arange(elements, dtype=np.float32) - (elements - 1) / 2)
