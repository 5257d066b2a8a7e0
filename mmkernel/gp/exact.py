"""The exact posterior."""

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from mmkernel.basics import Floats, as_array
from mmkernel.gp.bank import Factor
from mmkernel.gp.model import NOISE, REWARD, ContextGP
from mmkernel.gp.prior import Mean


class StationGP(ContextGP):
    """An exact GP whose Cholesky factors grow with its data. A BoTorch model.

    Use it when hyperparameters are known and data keep coming. If the kernel is zero across stations, each
    station has its own factor and a row costs O(n²) in that station's ``n`` rows; otherwise all rows share
    one. Past some thousands of rows a factor, use :class:`CompactGP`. The model takes the dtype, device and
    width of its first data, and factorises again if it is moved or a hyperparameter changes.

    Args:
        kernel: Any GPyTorch kernel. Column 0 of its rows is the station id.
        noise: Variance of a reward around its latent value, in the reward's unit squared.
        mean: The prior mean: a number, a GPyTorch mean, or a number for each station id, whose average
            serves other stations.
        outputscale: A factor on the kernel, in the reward's unit squared.
    """

    def __init__(
        self, kernel: Kernel, noise: float = 0.25, mean: Mean = 0.0, outputscale: float = 1.0
    ) -> None:
        super().__init__(kernel, noise, mean, outputscale)
        self._chunks: dict[float, list[Floats]] = {}

    def _absorb(self, rows: Floats) -> None:
        for key, own in self._factorise(rows).items():
            self._chunks.setdefault(key, []).append(own)

    def _append(self, rows: Floats) -> bool:
        """One row that was just scored needs no solve.

        It joins the factor as that was built. If a hyperparameter has changed since, the next query sees it.
        """
        scored, features, solved = self._cache.get("scored", (rows[:0], None, None))
        *context, reward, noise = rows[0].tolist()
        contexts = scored.tolist()
        if len(rows) > 1 or context not in contexts or not features.is_cpu:
            return False
        query = contexts.index(context)
        key = self._prior.keys(rows).item()
        built_noise, scale = self._variances
        mean, variance = solved.moments.tolist()[query]
        pivot = variance + (built_noise if math.isnan(noise) else noise) / scale
        if not pivot > 0:
            return False
        features = features.numpy()[:, query]
        row = solved.rows.numpy()[query]
        mean += float(self._prior.mean(torch.from_numpy(rows[:, :REWARD].astype(row.dtype)), rows))
        self._bank.append_one(self._factors.setdefault(key, Factor()), features, row, reward - mean, pivot)
        self._chunks.setdefault(key, []).append(rows)
        return True

    def _factorise(self, rows: Floats) -> dict[float, Floats]:
        """Extend the factors, all or none, and return the rows that each one got."""
        keys = self._prior.keys(rows)
        x, targets, noise = self._targets(rows)
        features = self._bank.kernel.features(x)
        factors = {key: self._factors.get(key) or Factor() for key in dict.fromkeys(keys.tolist())}
        sizes = [factor.size for factor in factors.values()]
        groups = {}
        try:
            for key, factor in factors.items():
                own = slice(None) if len(factors) == 1 else np.flatnonzero(keys == key)
                self._check_pivots(
                    self._bank.extend(factor, features[:, own], targets[own, None], noise[own])
                )
                groups[key] = rows[own]
        except BaseException:
            for factor, size in zip(factors.values(), sizes, strict=True):
                self._bank.truncate(factor, size)
            raise
        self._factors.update(factors)
        return groups

    def _rebuild(self) -> None:
        if self._chunks:
            self._chunks = {key: [rows] for key, rows in self._factorise(self._rows()).items()}

    def _support(self, key: float) -> tuple[Tensor, Tensor]:
        if key not in self._cache:
            self._chunks[key] = [np.concatenate(self._chunks[key])]
            with torch.inference_mode(False):
                self._cache[key] = self._targets(self._chunks[key][0])[::2]
        return self._cache[key]

    def _rows(self) -> Floats:
        return np.concatenate([chunk for chunks in self._chunks.values() for chunk in chunks])

    def get_extra_state(self) -> Tensor | dict[str, Tensor]:
        """The contexts and rewards seen so far, for ``state_dict``.

        They are one tensor, unless rows have their own noise or ids that the model's dtype would round.
        """
        if not self._chunks or self._like is None:
            return torch.empty(0, 6)
        rows = torch.from_numpy(self._rows())
        placed = rows[:, :NOISE].to(self._like)
        if rows[:, NOISE].isnan().all() and torch.equal(placed[:, 0].cpu().double(), rows[:, 0]):
            return placed
        return {"rows": rows, "like": self._like}

    def set_extra_state(self, state: Tensor | dict[str, Tensor]) -> None:
        if not isinstance(state, dict):
            state = {"rows": pad(state, (0, 1), value=torch.nan), "like": state.new_empty(0)}
        rows = as_array(state["rows"], "state").copy()
        self._chunks = {0.0: [rows]} if len(rows) else {}
        self._built_for = None
        self._cache = {}
        self._width = rows.shape[1] - 2 if len(rows) else None
        if self._like is None and len(rows):
            self._like = state["like"]
