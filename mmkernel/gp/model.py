"""What the exact and the compact model share: checks, placement and BoTorch's interface."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from mmkernel.context import COLUMNS, STATION
from mmkernel.errors import InputError
from mmkernel.gp.bank import Factor, FactorBank
from mmkernel.gp.posterior import StationPosterior
from mmkernel.kernels import MmWaveKernel
from mmkernel.kernels.fast import AnyKernel

_FEW_QUERIES = 4  # for each station; above this, one matrix product per station is faster


class ContextGP(Model):
    """One independent GP for each station, with fixed hyperparameters."""

    def __init__(
        self, kernel: Kernel, noise: float, mean: float | Mapping[int, float], outputscale: float
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel) or kernel.batch_shape:
            raise InputError("kernel must be a GPyTorch kernel with no batch shape")
        self.kernel, self.noise, self.outputscale = kernel, float(noise), float(outputscale)
        self._means = {float(k): float(v) for k, v in mean.items()} if isinstance(mean, Mapping) else {}
        self._other_mean = float(
            np.mean([*self._means.values()] or 0.0) if isinstance(mean, Mapping) else mean
        )
        if not math.isfinite(self._other_mean):
            raise InputError(f"mean must be finite, got {mean}")
        self._like: Tensor | None = None  # dtype and device: those of the first data, unless moved
        self._built_for: tuple[Any, ...] | None = None
        self._factors: dict[float, Factor] = {}
        self._settings()

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def update(self, x: Any, y: Any) -> None:
        """Add ``n × 5`` contexts and ``n`` rewards, in place. A refused call changes nothing."""
        x, y = self._tensor(x).detach(), self._tensor(y).detach()
        if x.dim() != 2 or x.shape[1] != len(COLUMNS) or y.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"expected n × 5 contexts {COLUMNS} and n rewards, got {tuple(x.shape)} and {tuple(y.shape)}"
            )
        if not len(x):
            return
        data = torch.cat([x, y.to(x).reshape(-1, 1)], dim=1)
        host = data.cpu().numpy()
        if not np.isfinite(host).all():
            raise InputError(f"row {np.isfinite(host).all(1).argmin()} of the observations is not finite")
        with torch.no_grad():
            self._refresh(data)
            self._absorb(data, host)
        self._like = self._bank.like

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> Self:
        """A copy of the model that has also seen ``n × 5`` contexts ``X`` and ``n × 1`` rewards ``Y``."""
        if any(value is not None for value in kwargs.values()):
            raise InputError(f"{type(self).__name__} has one fixed noise and takes no {', '.join(kwargs)}")
        twin = copy.deepcopy(self)
        twin.update(X, Y)
        return twin

    def posterior(
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The latent reward at ``… × q × 5`` contexts: ``.mean`` and ``.variance`` are ``… × q × 1``.

        Gradients reach ``X`` but not the kernel's parameters. Memory is queries × a station's rows.
        """
        x = self._tensor(X)
        if x.dim() < 2 or x.shape[-1] != len(COLUMNS):
            raise InputError(f"expected … × q × 5 contexts {COLUMNS}, got {tuple(x.shape)}")
        if output_indices not in (None, [0]):
            raise InputError(f"this model has one output, but output_indices is {output_indices}")
        flat, shape = x.reshape(-1, len(COLUMNS)), (*x.shape[:-1], 1)
        host = flat.detach().cpu().numpy()
        if not np.isfinite(host).all():
            raise InputError("contexts must be finite")
        self._refresh(flat)
        rows, mean, variance = self._predict(flat, self._keys(host))
        added = observation_noise if torch.is_tensor(observation_noise) else self.noise * observation_noise
        variance = (variance.clamp_min(0.0) * self.outputscale).view(shape) + added
        kernel, scale, pooled = self._frozen, self.outputscale, self._pooled

        def covariance() -> Tensor:
            v = rows.view(*x.shape[:-1], -1)
            matrix = (kernel(x).to_dense() - v @ v.mT) * scale
            if not pooled:
                matrix = matrix * (x[..., STATION, None] == x[..., None, :, STATION])
            return matrix.diagonal_scatter(variance.squeeze(-1), dim1=-2, dim2=-1)

        posterior = StationPosterior((mean + self._prior_mean(host)).view(shape), variance, covariance)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    @abstractmethod
    def _absorb(self, data: Tensor, host: np.ndarray) -> None:
        """Take in ``n × 6`` checked rows of context and reward, also given on the host; all or none."""

    @abstractmethod
    def _rebuild(self) -> None:
        """Fill a new, empty bank from what was absorbed."""

    @abstractmethod
    def _support(self, key: float) -> Tensor:
        """The ``n × 5`` contexts of one factor's rows."""

    def _predict(self, x: Tensor, keys: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Rows ``L⁻¹k``, mean and variance at ``n × 5`` contexts, for zero prior mean and unit scale."""
        needs_graph = x.requires_grad and torch.is_grad_enabled()
        if len(x) <= _FEW_QUERIES * len(self._factors) and not needs_graph:
            factors = [self._factors.get(key) or Factor() for key in keys.tolist()]
            rows, moments = self._bank.solve(factors, self._bank.kernel.features(x))
            return rows, moments[:, 0], moments[:, 1]
        asked = {key: self._factors[key] for key in np.unique(keys).tolist() if key in self._factors}
        rows = x.new_zeros(len(x), max((factor.size for factor in asked.values()), default=0))
        mean = 0 * x[:, STATION]  # keeps a graph where no station has data
        for key, factor in asked.items():
            index = torch.from_numpy(np.flatnonzero(keys == key)).to(x.device)
            v, means = self._bank.solve_many(factor, self._frozen(x[index], self._support(key)).to_dense())
            rows[index], mean[index] = pad(v, (0, rows.shape[1] - factor.size)), means[:, 0]
        return rows, mean, self._frozen(x, diag=True) - torch.linalg.vecdot(rows, rows)

    def _check_pivots(self, pivots: Tensor) -> None:
        if pivots.min().item() > 0:
            return
        if self._bank.kernel.indefinite:
            raise InputError(
                "these contexts have no Cholesky factor, because angle='paper' is not a valid kernel once "
                "a station's bearings span more than 90°: use angle='projected' or 'tapered'"
            )
        raise InputError(
            f"these contexts have no Cholesky factor in {pivots.dtype} with noise {self.noise:g} "
            f"and outputscale {self.outputscale:g}: raise the noise or use float64"
        )

    @property
    def _pooled(self) -> bool:
        return not getattr(self._frozen, "station_mask", True)

    def _keys(self, host: np.ndarray) -> np.ndarray:
        """The factor that each row belongs to."""
        return np.zeros(len(host)) if self._pooled else host[:, STATION]

    def _prior_mean(self, host: np.ndarray) -> Tensor | float:
        if not self._means:
            return self._other_mean
        return self._bank.like.new_tensor(
            [self._means.get(s, self._other_mean) for s in host[:, STATION].tolist()]
        )

    def _tensor(self, values: Any) -> Tensor:
        if not torch.is_tensor(values):
            try:
                values = torch.from_numpy(np.array(values, dtype=np.float64))
            except (TypeError, ValueError) as error:
                raise InputError("contexts and rewards must be rectangular arrays of numbers") from error
        if self._like is not None:
            return values.to(self._like)
        return values if values.is_floating_point() else values.double()

    def _settings(self) -> tuple[Any, ...]:
        if not (0 < self.noise < math.inf and 0 < self.outputscale < math.inf):
            raise InputError(
                f"noise and outputscale must be positive, got {self.noise} and {self.outputscale}"
            )
        return id(self.kernel), self.noise, self.outputscale, *(p.tolist() for p in self.kernel.parameters())

    def _refresh(self, like: Tensor) -> None:
        """Factorise again if a hyperparameter, the dtype or the device has changed."""
        wanted = (*self._settings(), like.dtype, like.device)
        if wanted == self._built_for:
            return
        self._built_for = None
        frozen = self._frozen_box = [copy.deepcopy(self.kernel).to(like).requires_grad_(False)]
        plain = type(frozen[0]) is MmWaveKernel and frozen[0].columns is None
        fast = frozen[0]._fast(like) if plain else AnyKernel(frozen[0])
        self._bank, self._factors = FactorBank(fast, self.noise / self.outputscale, like.detach()), {}
        with torch.no_grad():
            self._rebuild()
        self._built_for = wanted

    @property
    def _frozen(self) -> Kernel:
        """The kernel as it was factorised. A list holds it, or torch would make it a submodule."""
        return self._frozen_box[0]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = torch.empty(0, dtype=torch.float16) if self._like is None else self._like
        moved = fn(probe)
        if moved.dtype != probe.dtype or moved.device != probe.device:
            self._like = moved.double() if moved.dtype == torch.float16 else moved
        return super()._apply(fn, recurse)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Restore the kernel and the data. Noise, mean and outputscale stay as this model was built."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)
