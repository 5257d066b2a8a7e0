"""A prior mean that changes with the logarithm of distance, as path loss does."""

from collections.abc import Mapping

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mmkernel.context import DISTANCE
from mmkernel.gp import StationGP

_NEAREST_M = 1.0


def decades(contexts: np.ndarray) -> np.ndarray:
    """``log10`` of each row's distance in metres; zero within one metre."""
    return _decades(torch.tensor(contexts[:, DISTANCE])).numpy()


def least_squares_slope(contexts: np.ndarray, rewards: np.ndarray, stations: np.ndarray) -> float:
    """The change in reward per decade, within stations. ``stations`` holds indices from zero."""
    x = decades(contexts)
    x -= (np.bincount(stations, x) / np.bincount(stations))[stations]
    return float(x @ rewards / (x @ x)) if x.std() > 1e-6 else 0.0


class SlopedGP(StationGP):
    """A ``StationGP`` whose prior mean also gains ``distance_slope`` for each decade of distance."""

    def __init__(
        self,
        kernel: Kernel,
        noise: float,
        mean: float | Mapping[int, float],
        outputscale: float,
        distance_slope: float,
    ) -> None:
        super().__init__(kernel, noise, mean, outputscale)
        self._slope = distance_slope

    def _absorb(self, data: Tensor, host: np.ndarray) -> None:
        residuals = data[:, -1] - self._slope * _decades(data[:, DISTANCE])
        super()._absorb(torch.column_stack([data[:, :-1], residuals]), host)

    def _predict(self, x: Tensor, keys: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        rows, mean, variance = super()._predict(x, keys)
        return rows, mean + self._slope * _decades(x[:, DISTANCE]), variance


def _decades(distances_m: Tensor) -> Tensor:
    return distances_m.clamp(min=_NEAREST_M).log10()
