"""The posterior on a bounded set of inducing contexts."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mmkernel.basics import Floats, check_range
from mmkernel.context import ANGLE, COLUMNS, STATION
from mmkernel.gp.bank import Factor
from mmkernel.gp.cells import MEAN, SPREAD, WEIGHT, Cells
from mmkernel.gp.model import NOISE, REWARD, ContextGP
from mmkernel.gp.prior import Mean
from mmkernel.kernels import kernel_scales


class CompactGP(ContextGP):
    """A GP whose memory and time do not grow with the data. A BoTorch model.

    Each station sums its samples into at most ``inducing_points`` cells, in any order, and conditions on
    the cells' mean rewards at their centroids. Away from them the variance returns to the prior's. With
    a budget as large as the data it is :class:`StationGP`, whose other arguments it shares. The cells
    keep the proportions of the kernel's scales as they were when the model was built. Rows have
    the five columns of a context. The kernel and the mean see bearings in [0, 2π), and a row's own noise is
    kept as a multiple of the model's.
    """

    def __init__(
        self,
        kernel: Kernel,
        noise: float = 0.25,
        mean: Mean = 0.0,
        outputscale: float = 1.0,
        inducing_points: int = 128,
    ) -> None:
        super().__init__(kernel, noise, mean, outputscale)
        check_range("inducing_points", inducing_points, 1, whole=True)
        self._scales = kernel_scales(kernel)
        self._budget = inducing_points
        self._width = len(COLUMNS)
        self._cells: dict[float, Cells] = {}
        self._supports: dict[float, tuple[Tensor, Tensor]] = {}  # of the factors that are up to date

    def _absorb(self, rows: Floats) -> None:
        stations = rows[:, STATION] if getattr(self.kernel, "station_mask", True) else np.zeros(len(rows))
        # A mean module may be trained later, so it is taken off at the centroids, and a fixed mean here.
        fixed = not isinstance(self.mean_module, Module)
        rewards = self._targets(rows)[1].cpu().numpy() if fixed else rows[:, REWARD]
        samples = np.column_stack([rows[:, 1:REWARD], rewards, np.zeros(len(rows))])
        weights = np.nan_to_num(self.noise / rows[:, NOISE], nan=1.0)
        for station in np.unique(stations).tolist():
            own = stations == station
            self._cells.setdefault(station, Cells(self._scales, self._budget)).add(samples[own], weights[own])
            self._supports.pop(station if self._prior.by_station else 0.0, None)

    def _checked(self, contexts: Any, rows: str) -> tuple[Tensor, Floats]:
        x, host = super()._checked(contexts, rows)
        turns = np.zeros_like(host)
        turns[..., ANGLE] = host[..., ANGLE] // math.tau * math.tau
        return x - torch.as_tensor(turns).to(x), host - turns

    def _rebuild(self) -> None:
        self._supports = {}

    def _support(self, key: float) -> tuple[Tensor, Tensor]:
        return self._supports[key]

    def _complete(self, keys: Floats | None) -> None:
        groups = {id_: [id_] for id_ in self._cells} if self._prior.by_station else {0.0: sorted(self._cells)}
        for key, stations in groups.items():
            if stations and key not in self._supports and (keys is None or key in keys):
                with torch.inference_mode(False), torch.no_grad():
                    self._factorise(key, stations)

    def _factorise(self, key: float, stations: list[float]) -> None:
        bank = self._bank
        factor = self._factors.setdefault(key, Factor())
        table = np.vstack([np.insert(self._cells[id_].summary(), 0, id_, axis=1) for id_ in stations])
        centroids = bank.like.new_tensor(table[:, : len(COLUMNS)])
        cells = bank.like.new_tensor(table[:, 1:])
        features = bank.kernel.features(centroids)
        targets = cells[:, MEAN]
        if isinstance(self.mean_module, Module):
            targets = targets - self._prior.mean(centroids, table)
        noise = bank.noise / cells[:, WEIGHT] + cells[:, SPREAD] * bank.kernel.diagonal(features)
        bank.truncate(factor)
        self._check_pivots(bank.extend(factor, features, targets[:, None], noise))
        self._supports[key] = centroids, noise

    def get_extra_state(self) -> dict[str, Any]:
        """The cells, as tensors, for ``state_dict``."""
        stations = {}
        for key, cells in self._cells.items():
            cells.summary()  # merges what is waiting
            state = cells.state_dict()
            stations[key] = {name: torch.from_numpy(state[name]) for name in ("shifts", "keys", "sums")}
        return {"scales": self._scales.tolist(), "budget": self._budget, "stations": stations}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._scales = np.array(state["scales"])
        self._budget = state["budget"]
        self._cells = {}
        self._built_for = None
        for key, tensors in state["stations"].items():
            arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
            self._cells[key] = Cells(self._scales, self._budget)
            self._cells[key].load_state_dict({**arrays, "time": 0.0, "backlog": []})
