"""The definition of the kernel: each factor as a function of the difference between two contexts."""

import math

import torch
from torch import Tensor

ANGLE_FORMS = ("projected", "tapered", "paper")
PROJECTED_PEAK = 3 / 4 + 1 / math.pi


def angle(delta: Tensor, form: str, width: Tensor | None = None) -> Tensor:
    """Similarity of bearings ``delta`` radians apart, in one of :data:`ANGLE_FORMS`.

    ``paper`` is max(cos Δ, 0). ``projected`` drops its negative Fourier coefficients, which makes it
    valid. ``tapered`` multiplies that by a triangle which reaches zero at ``width`` radians.
    """
    cos = delta.cos()
    if form == "paper":
        return cos.relu()
    projected = (cos / 2 + (cos.abs() - delta.sin().abs()) / 4 + 1 / math.pi) / PROJECTED_PEAK
    if width is None:
        return projected
    wrapped = delta - math.tau * torch.round(delta / math.tau)
    return projected * triangle(wrapped, width)


def rbf(delta: Tensor, scale: Tensor) -> Tensor:
    """exp(−Δ² / 2σ²), for distance."""
    return torch.exp(-0.5 * (delta / scale).square())


def laplacian(delta: Tensor, scale: Tensor) -> Tensor:
    """exp(−|Δ| / σ), for Doppler."""
    return torch.exp(-delta.abs() / scale)


def triangle(delta: Tensor, scale: Tensor) -> Tensor:
    """max(1 − |Δ| / σ, 0), for the count."""
    return torch.relu(1 - delta.abs() / scale)


def same_station(delta: Tensor) -> Tensor:
    """1 for equal ids, else 0."""
    return (delta == 0).to(delta.dtype)
