"""A small made-up log for the example models."""

import math

import torch
from torch import Tensor

STATIONS = 3


def make_rows(rows: int, generator: torch.Generator, noise: float = 0.1) -> tuple[Tensor, Tensor]:
    """``rows × 5`` contexts, and ``rows`` rates in bit/s/Hz that have a lobe in angle at each station."""
    station, angle, distance, doppler, count = torch.rand(5, rows, generator=generator, dtype=torch.float64)
    station, count = (station * STATIONS).floor(), (1 + 4 * count).floor()
    angle, distance, doppler = math.tau * angle - math.pi, 20 + 180 * distance, 2000 * doppler - 1000
    rate = 5 + torch.cos(angle - 2 * station) - distance / 80 - count / 10
    rate += noise * torch.randn(rows, generator=generator, dtype=torch.float64)
    return torch.stack([station, angle, distance, doppler, count], dim=1), rate


def report(name: str, predicted: Tensor, measured: Tensor) -> float:
    """Print the test error beside that of a constant, and return their ratio."""
    error, spread = (predicted - measured).square().mean().sqrt().item(), measured.std().item()
    print(f"{name}: test RMSE {error:.3f}, against {spread:.3f} for a constant")
    return error / spread
