"""The composite kernel of DK-UCB."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from mmkernel.context import COLUMNS, STATION
from mmkernel.errors import InputError
from mmkernel.kernels import formulas
from mmkernel.kernels.base import ColumnKernel, Hyperparameter, Value, differences
from mmkernel.kernels.fast import TILE_ELEMENTS, FastMmWave
from mmkernel.kernels.tiled import TiledGram

_SCALES = ("distance_scale", "doppler_scale", "count_scale", "angle_width")


class MmWaveKernel(ColumnKernel):
    """Angle × RBF distance × Laplacian Doppler × triangular count, and zero across stations.

    Inputs are ``… × n × 5`` rows ``(station, angle, distance, doppler, count)``: id, radians, metres,
    hertz, users. The diagonal is 1; wrap the kernel in ``ScaleKernel`` for an output scale.

    Args:
        angle: ``"projected"``, the valid kernel nearest to the paper's max(cos Δ, 0); ``"tapered"``,
            which also falls linearly to zero at ``angle_width``; or ``"paper"``, which is not valid
            beyond 90° and warns.
        distance_scale: Metres.
        doppler_scale: Hertz.
        count_scale: Users; at least 1.
        angle_width: Radians in (0, π], for ``"tapered"`` only. Default π / 2.
        station_mask: False lets stations share information.
        kwargs: GPyTorch's ``active_dims`` and ``batch_shape``.

    None for ``angle`` or a scale switches that factor off; its column is then ignored.
    """

    column_names = COLUMNS
    distance_scale = Hyperparameter()
    doppler_scale = Hyperparameter()
    count_scale = Hyperparameter(lower=1.0)
    angle_width = Hyperparameter(upper=math.pi)

    def __init__(
        self,
        angle: str | None = "projected",
        distance_scale: Value | None = 60.0,
        doppler_scale: Value | None = 1e3,
        count_scale: Value | None = 10.0,
        angle_width: Value | None = None,
        *,
        station_mask: bool = True,
        distance_scale_prior: Prior | None = None,
        doppler_scale_prior: Prior | None = None,
        count_scale_prior: Prior | None = None,
        angle_width_prior: Prior | None = None,
        distance_scale_constraint: Interval | None = None,
        doppler_scale_constraint: Interval | None = None,
        count_scale_constraint: Interval | None = None,
        angle_width_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.station_mask = station_mask
        self._register("distance_scale", distance_scale, distance_scale_prior, distance_scale_constraint)
        self._register("doppler_scale", doppler_scale, doppler_scale_prior, doppler_scale_constraint)
        self._register("count_scale", count_scale, count_scale_prior, count_scale_constraint)
        self._register_angle(angle, angle_width, angle_width_prior, angle_width_constraint)
        self._keep_placement()

    def options(self) -> dict[str, Any]:
        """The keywords that rebuild this kernel's present values, as plain numbers and text."""
        if self.batch_shape:
            raise InputError("a batched kernel has no single set of options: index it first")
        values = {name: self._value(name, torch.empty(0, dtype=torch.float64)) for name in _SCALES}
        plain = {name: None if value is None else value.item() for name, value in values.items()}
        if plain["angle_width"] is not None:  # π rounds up in float32
            plain["angle_width"] = min(plain["angle_width"], math.pi)
        return {"angle": self.angle, **plain, "station_mask": self.station_mask}

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        return self._product(deltas, *self._scales(deltas[0]))

    def _product(self, deltas: Sequence[Tensor], *scales: Tensor | None) -> Tensor:
        station, angle, distance, doppler, count = deltas
        distance_scale, doppler_scale, count_scale, width = scales
        factors = [formulas.same_station(station) if self.station_mask else torch.ones_like(station)]
        if self.angle is not None:
            factors.append(formulas.angle(angle, self.angle, width))
        if distance_scale is not None:
            factors.append(formulas.rbf(distance, distance_scale))
        if doppler_scale is not None:
            factors.append(formulas.laplacian(doppler, doppler_scale))
        if count_scale is not None:
            factors.append(formulas.triangle(count, count_scale))
        return reduce(torch.mul, factors)

    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        simple = x1.dim() == x2.dim() == 2 and x1.dtype == x2.dtype and not self.batch_shape
        if not simple or len(x1) * len(x2) < TILE_ELEMENTS or torch._C._are_functorch_transforms_active():
            return super()._matrix(x1, x2)
        return TiledGram.apply(self._fast_matrix, self._plain_matrix, x1, x2, *self._scales(x1))

    def _plain_matrix(self, x1: Tensor, x2: Tensor, *scales: Tensor | None) -> Tensor:
        return self._product(differences(x1, x2), *scales)

    def _fast_matrix(self, x1: Tensor, x2: Tensor, *scales: Tensor | None) -> Tensor:
        fast = self._freeze(scales)
        matrix = fast.gram(fast.features(x1), fast.features(x2))
        ids1, ids2 = x1[:, STATION], x2[:, STATION].contiguous()
        one_station = x1.is_cpu and bool((ids1 == ids1[0]).all() and (ids2 == ids1[0]).all())
        if self.station_mask and not one_station:
            matrix.masked_fill_(ids1.unsqueeze(1) != ids2, 0.0)
        return matrix

    def _fast(self, like: Tensor) -> FastMmWave:
        """A frozen copy for one station at a time, in the dtype and on the device of ``like``."""
        return self._freeze(self._scales(like))

    def _freeze(self, scales: Sequence[Tensor | None]) -> FastMmWave:
        return FastMmWave(self.angle, *(None if s is None else s.detach().reshape(()) for s in scales))

    def _scales(self, like: Tensor) -> list[Tensor | None]:
        return [self._value(name, like) for name in _SCALES]
