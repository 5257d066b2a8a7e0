"""The exact posterior."""

from collections.abc import Mapping

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mmkernel.gp.bank import Factor
from mmkernel.gp.model import ContextGP


class StationGP(ContextGP):
    """An exact GP on contexts, with one Cholesky factor for each station. A BoTorch model.

    Use it when hyperparameters are known and data keep coming: a row costs O(n²) in its own station's
    ``n`` rows, and the matrix across stations is never formed. Past some thousands of rows a station,
    use :class:`CompactGP`. The model takes the dtype and device of its first data, and factorises
    again if it is moved or a hyperparameter changes.

    Args:
        kernel: A :class:`MmWaveKernel`. Other kernels on contexts work too, more slowly.
        noise: Variance of a reward around its latent value, in the reward's unit squared.
        mean: The prior mean, or one for each station id; other stations get their average.
        outputscale: The prior variance, in the reward's unit squared.
    """

    def __init__(
        self,
        kernel: Kernel,
        noise: float = 0.25,
        mean: float | Mapping[int, float] = 0.0,
        outputscale: float = 1.0,
    ) -> None:
        super().__init__(kernel, noise, mean, outputscale)
        self._chunks: dict[float, list[Tensor]] = {}

    def _absorb(self, data: Tensor, host: np.ndarray) -> None:
        for key, rows in self._factorise(data, host).items():
            self._chunks.setdefault(key, []).append(rows)

    def _factorise(self, data: Tensor, host: np.ndarray) -> dict[float, Tensor]:
        """Extend the factors, all or none, and return the rows that each one got."""
        keys = self._keys(host)
        features = self._bank.kernel.features(data[:, :-1])
        targets = (data[:, -1] - self._prior_mean(host)).unsqueeze(1)
        factors = {key: self._factors.get(key) or Factor() for key in dict.fromkeys(keys.tolist())}
        sizes, groups = [factor.size for factor in factors.values()], {}
        try:
            for key, factor in factors.items():
                rows = slice(None) if len(factors) == 1 else torch.from_numpy(np.flatnonzero(keys == key))
                self._check_pivots(self._bank.extend(factor, features[:, rows], targets[rows]))
                groups[key] = data[rows]
        except BaseException:
            for factor, size in zip(factors.values(), sizes, strict=True):
                self._bank.truncate(factor, size)
            raise
        self._factors.update(factors)
        return groups

    def _rebuild(self) -> None:
        if self._chunks:
            data = self.get_extra_state().to(self._bank.like)
            self._chunks = {key: [rows] for key, rows in self._factorise(data, data.cpu().numpy()).items()}

    def _support(self, key: float) -> Tensor:
        if len(self._chunks[key]) > 1:
            self._chunks[key] = [torch.cat(self._chunks[key])]
        return self._chunks[key][0][:, :-1]

    def get_extra_state(self) -> Tensor:
        """The ``n × 6`` contexts and rewards seen so far, for ``state_dict``."""
        chunks = [chunk for chunks in self._chunks.values() for chunk in chunks]
        return torch.cat(chunks) if chunks else torch.empty(0, 6)

    def set_extra_state(self, state: Tensor) -> None:
        self._chunks, self._built_for = {0.0: [state.clone()]} if len(state) else {}, None
        if self._like is None and len(state):
            self._like = state.new_empty(0)
