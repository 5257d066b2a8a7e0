"""What reflections do to a vertically polarised wave (ITU-R P.2040)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.constants import epsilon_0

from mmkernel.basics import Floats
from mmkernel.errors import InputError

Field = NDArray[np.complex128]


def concrete_permittivity(carrier_hz: float) -> complex:
    """The complex relative permittivity of concrete, from Table 3 of the recommendation."""
    if not 1e9 <= carrier_hz <= 100e9:
        raise InputError(f"ray tracing needs a carrier from 1e9 to 100e9 Hz, not {carrier_hz:g}")
    conductivity = 0.0462 * (carrier_hz / 1e9) ** 0.7822  # S/m
    return complex(5.24, -conductivity / (2 * np.pi * carrier_hz * epsilon_0))


def angles(direction: Floats) -> tuple[Floats, Floats]:
    """The azimuth and zenith of ``N × 3`` directions."""
    east, north, up = direction.T
    return np.arctan2(north, east), np.arctan2(np.hypot(east, north), up)


def reflect(direction: Floats, normals: Sequence[Floats], permittivity: complex) -> tuple[Floats, Floats]:
    """Follow waves that leave in ``direction`` over one surface after another (all ``N × 3`` unit vectors).

    Returns their last direction, and the share of their power that a vertically polarised antenna receives.
    """
    field = _vertical(direction).astype(np.complex128)
    for normal in normals:
        direction, field = _bounce(direction, field, normal, permittivity)
    return direction, np.abs(np.vecdot(_vertical(direction), field)) ** 2


def _vertical(direction: Floats) -> Floats:
    """The unit vector of growing zenith."""
    azimuth, zenith = angles(direction)
    return np.stack([np.cos(zenith) * np.cos(azimuth), np.cos(zenith) * np.sin(azimuth), -np.sin(zenith)], 1)


def _bounce(incoming: Floats, field: Field, normal: Floats, permittivity: complex) -> tuple[Floats, Field]:
    """Reflect off a half-space, scaling the field across (TE) and in (TM) the plane of incidence."""
    along_normal = np.vecdot(incoming, normal)
    outgoing = incoming - 2 * along_normal[:, None] * normal
    cosine = np.abs(along_normal)
    root = np.sqrt(permittivity - 1 + cosine**2)
    te = (cosine - root) / (cosine + root)
    tm = (permittivity * cosine - root) / (permittivity * cosine + root)

    across = np.cross(incoming, normal)
    head_on = np.linalg.norm(across, axis=1) < 1e-9  # no plane of incidence: any will do
    across[head_on] = _vertical(incoming[head_on])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    te_part = te * np.vecdot(across, field)
    tm_part = tm * np.vecdot(np.cross(across, incoming), field)
    return outgoing, te_part[:, None] * across + tm_part[:, None] * np.cross(across, outgoing)
