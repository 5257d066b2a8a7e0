"""What the exact and the compact model share: checks, placement, and factors that stay up to date."""

import copy
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from mmkernel.basics import Floats, check_finite, checked_column, checked_noise, upload, widest_dtype
from mmkernel.context import COLUMNS, STATION
from mmkernel.errors import InputError
from mmkernel.gp.bank import Factor
from mmkernel.gp.columns import arranged
from mmkernel.gp.interface import GaussianModel, Latent
from mmkernel.gp.linalg import full_precision
from mmkernel.gp.paths import Deviations
from mmkernel.gp.prior import Mean, Prior, needs_graph
from mmkernel.gp.stepwise import StepwiseBank
from mmkernel.kernels import ContextWarning, separates_stations, too_large

REWARD, NOISE = -2, -1
"""The columns that follow a context in a row of observations. A noise of NaN stands for the model's own."""
_FEW_QUERIES = 4  # for each factor; above this, one matrix product per factor is faster


class ContextGP(GaussianModel):
    """A GP with fixed hyperparameters: a factor for each station if the kernel allows, else one for all."""

    def __init__(self, kernel: Kernel, noise: float, mean: Mean, outputscale: float) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel) or kernel.batch_shape:
            raise InputError("kernel must be a GPyTorch kernel with no batch shape")
        self.kernel = kernel
        self.noise = float(noise)
        self.outputscale = float(outputscale)
        if not isinstance(mean, Module):
            mean = {float(k): float(v) for k, v in mean.items()} if isinstance(mean, Mapping) else float(mean)
            check_finite(np.array([*mean.values()] if isinstance(mean, dict) else [mean]), "mean")
        self.mean_module = mean
        self._like: Tensor | None = None  # dtype and device: those of the first data, unless moved
        self._width: int | None = None
        self._built_for: tuple[Any, ...] | None = None
        self._moved: tuple[Any, ...] | None = None
        self._factors: dict[float, Factor] = {}
        self._cache: dict[Any, Any] = {}  # what holds until the data or a hyperparameter changes
        self._settings()

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def update(self, x: Any, y: Any, noise: Any = None) -> None:
        """Add ``n × d`` contexts and ``n`` rewards, in place. A refused call changes nothing.

        ``noise`` holds a variance for each row, or one for all, in place of the model's own.
        """
        tensor, host = self._checked(x, "n")
        rows = np.empty((len(host), host.shape[1] + 2))
        rows[:, :REWARD] = host
        rows[:, REWARD] = checked_column(y, len(host), "rewards")
        rows[:, NOISE] = checked_noise(noise, len(host))
        if tensor.dtype != torch.float64 and (np.abs(rows) > torch.finfo(tensor.dtype).max).any():
            raise InputError(f"contexts and rewards must be finite in {tensor.dtype}")
        if not len(rows):
            return
        if not self._append(rows):
            with torch.inference_mode(False), torch.no_grad():
                self._refresh(tensor)
                self._check_ids(x.dtype if torch.is_tensor(x) else torch.float64, rows)
                self._absorb(rows)
            self._like = self._bank.like
            self._width = host.shape[1]
        self._cache.clear()

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Any:  # type: ignore[override]
        """A copy of the model that has also seen ``n × d`` contexts ``X`` and ``n × 1`` rewards ``Y``.

        With batch dimensions, as from ``fantasize``, it is a differentiable batch that takes no updates.
        """
        if any(torch.is_tensor(part) and part.dim() > 2 for part in (X, Y, noise)):
            return super().condition_on_observations(X, Y, noise)
        twin = copy.deepcopy(self)
        twin.update(X, Y, noise)
        return twin

    @abstractmethod
    def _absorb(self, rows: Floats) -> None:
        """Take in checked rows of context, reward and noise; all or none."""

    @abstractmethod
    def _rebuild(self) -> None:
        """Fill a new, empty bank from what was absorbed."""

    @abstractmethod
    def _support(self, key: float) -> tuple[Tensor, Tensor]:
        """The ``n × d`` contexts of one factor's rows, and their noise over the output scale."""

    def _append(self, rows: Floats) -> bool:
        """Take in the rows by a short cut, if there is one."""
        return False

    def _complete(self, keys: Floats | None) -> None:
        """Bring the factors with these keys, or all, up to date, if :meth:`_absorb` leaves that for later."""

    @full_precision
    def _latent(self, X: Any) -> Latent:
        x, host = self._checked(X, "… × q")
        self._refresh(x)
        flat = x.flatten(0, -2)
        table = host.reshape(-1, x.shape[-1])
        shape = x.shape[:-1]
        rows, mean, variance = self._predict(flat, table)
        mean = (mean + self._prior.mean(flat, table)).view(shape)
        variance = (variance * self.outputscale).view(shape)
        rows = rows.view(*shape, rows.shape[1])
        return Latent(self._prior, self.outputscale, x, self._prior.keys(host), mean, variance, rows)

    def _predict(self, x: Tensor, host: Floats) -> tuple[Tensor, Tensor, Tensor]:
        """Rows ``L⁻¹k``, mean and variance at ``n × d`` contexts, for zero prior mean and unit scale."""
        self._complete(keys := self._prior.keys(host))
        if 0 < len(x) <= _FEW_QUERIES * len(self._factors) and not needs_graph(x):
            features = self._bank.kernel.features(upload(host.copy(), x.device, x.dtype))
            solved = self._bank.solve([self._factors.get(key) or Factor() for key in keys.tolist()], features)
            self._cache["scored"] = host, features, solved  # the one that is chosen is a factor's next row
            mean, variance = solved.moments.unbind(1)
            return solved.rows, mean, variance
        asked = {key: self._factors[key] for key in np.unique(keys).tolist() if key in self._factors}
        rows = x.new_zeros(len(x), max((factor.size for factor in asked.values()), default=0))
        mean = 0 * x[:, 0]  # keeps a graph where no station has data
        for key, factor in asked.items():
            index = upload(np.flatnonzero(keys == key), x.device)
            v, means = self._bank.solve_many(factor, self._prior.gram(x[index], self._support(key)[0]))
            rows[index] = pad(v, (0, rows.shape[1] - factor.size))
            mean[index] = means[:, 0]
        return rows, mean, self._prior.variance(x) - (rows * rows).sum(1)

    def _targets(self, rows: Floats) -> tuple[Tensor, Tensor, Tensor]:
        """The contexts of observations, their rewards less the prior mean, and their noise over the scale."""
        table = rows.copy()
        table[:, NOISE] = np.where(np.isnan(rows[:, NOISE]), self.noise, rows[:, NOISE]) / self.outputscale
        data = upload(table, self._bank.like.device, self._bank.like.dtype)
        x = data[:, :REWARD]
        return x, data[:, REWARD] - self._prior.mean(x, rows), data[:, NOISE]

    def _check_ids(self, given: torch.dtype, rows: Floats) -> None:
        """Separate factors are found by the ids as they were given; a joint one sees them in its dtype."""
        for dtype in {given, given if self._prior.by_station else self._bank.like.dtype} - {torch.float64}:
            if dtype.is_floating_point and (problem := too_large(np.abs(rows[:, STATION]).max(), dtype)):
                warnings.warn(problem, ContextWarning, stacklevel=3)

    def _check_pivots(self, pivots: Tensor) -> None:
        if not pivots.min().item() > 0:
            raise self._prior.failure(pivots.dtype)

    def _checked(self, contexts: Any, rows: str) -> tuple[Tensor, Floats]:
        """Contexts in the model's dtype and place, and on the host in float64, where large ids stay apart."""
        # Under torch.func a tensor's storage is hidden.
        hidden = torch.is_tensor(contexts) and torch.func.debug_unwrap(contexts) is not contexts
        host = arranged(contexts.tolist() if hidden else contexts).values.copy()
        batched = host.ndim > 2
        if host.ndim < 2 or (batched and rows == "n") or self._width not in (None, host.shape[-1]):
            raise InputError(f"expected {rows} × {self._width or len(COLUMNS)} contexts, got {host.shape}")
        check_finite(host, "contexts")
        x = contexts if torch.is_tensor(contexts) else torch.from_numpy(host)
        if self._like is not None:
            return x.to(self._like), host
        return x if x.is_floating_point() else x.to(widest_dtype(x.device)), host

    def _snapshot(self) -> Self:
        """One copy serves all the fantasies and paths that are made before the model next changes."""
        if self._cache.get("settings") != (settings := self._settings()):
            self._cache |= {"snapshot": copy.deepcopy(self), "settings": settings}
        return self._cache["snapshot"]

    def _deviations(self, shape: torch.Size) -> Deviations:
        like = torch.empty(0, dtype=torch.float64) if self._like is None else self._like
        self._refresh(like := like.new_empty(0, self._width or len(COLUMNS)))
        self._complete(None)

        def whiten(factor: Factor, values: Tensor) -> Tensor:
            return self._bank.solve_many(factor, values)[0]

        supports = ((key, *self._support(key), partial(whiten, own)) for key, own in self._factors.items())
        return Deviations(self._prior.kernel, like, shape, supports)

    def _settings(self) -> tuple[Any, ...]:
        if not (0 < self.noise < math.inf and 0 < self.outputscale < math.inf):
            raise InputError(
                f"noise and outputscale must be positive, got {self.noise} and {self.outputscale}"
            )
        return self.kernel, self.mean_module, self.noise, self.outputscale, _values(_tensors(self))

    def _refresh(self, like: Tensor) -> None:
        """Factorise again if a hyperparameter, the dtype or the device has changed."""
        wanted = (*self._settings(), like.dtype, like.device, like.shape[-1])
        if wanted == self._built_for:
            return
        self._built_for = None
        self._factors = {}
        self._cache = {}
        with torch.inference_mode(False), torch.no_grad():
            self._prior = Prior(self.kernel, like, separates_stations(self.kernel), self.mean_module)
            self._bank = StepwiseBank(self._prior.fast, self.noise / self.outputscale, like.detach())
            self._variances = self.noise, self.outputscale
            self._rebuild()
        self._built_for = wanted

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = torch.empty(0, dtype=torch.float16) if self._like is None else self._like
        moved = fn(probe)
        if moved.dtype != probe.dtype or moved.device != probe.device:
            self._like = moved.to(widest_dtype(moved.device)) if moved.dtype == torch.float16 else moved
            self._cache = {}
        # Acquisition functions move their model before every call, mostly to where it already is.
        if moved is probe and not moved.is_shared() and self._moved is self._built_for is not None:
            return self
        self._moved = self._built_for if moved is probe else None
        return super()._apply(fn, recurse)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Restore the kernel, a mean module and the data. Other settings stay as this model was built."""
        self._cache = {}
        return Module.load_state_dict(self, state_dict, strict, assign)


def _values(tensors: list[Tensor]) -> list[Any]:
    """Their numbers. Those that lie on a GPU are read in one copy."""
    values = [tensor.tolist() for tensor in tensors if tensor.is_cpu]
    elsewhere = [tensor.detach().flatten() for tensor in tensors if not tensor.is_cpu]
    return [*values, torch.cat(elsewhere).tolist()] if elsewhere else values


def _tensors(module: Module) -> list[Tensor]:
    """All parameters and buffers, five times as fast as by torch's own iterators."""
    found = [t for t in (*module._parameters.values(), *module._buffers.values()) if t is not None]
    for child in module._modules.values():
        found += _tensors(child) if child is not None else ()
    return found
