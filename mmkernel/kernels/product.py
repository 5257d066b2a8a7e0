"""What `MmWaveKernel` and its factors share: each is a product of the factors that it has switched on."""

import math
import warnings
from collections.abc import Sequence
from functools import reduce

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from mmkernel.basics import check_choice
from mmkernel.context import COLUMNS, STATION
from mmkernel.errors import IndefiniteKernelWarning, InputError
from mmkernel.kernels import formulas
from mmkernel.kernels.base import ColumnKernel, Hyperparameter, Value, differences
from mmkernel.kernels.fast import FastMmWave
from mmkernel.kernels.inputs import ContextWarning, complaint
from mmkernel.kernels.protocol import TILE_ELEMENTS
from mmkernel.kernels.tiled import TiledGram, eager

SCALES = ("distance_scale", "doppler_scale", "count_scale", "angle_width")


class FactorProduct(ColumnKernel):
    """A kernel on the five columns of a context, or on one column that its only factor reads."""

    angle: str | None = None
    station_mask = False
    distance_scale = Hyperparameter()
    doppler_scale = Hyperparameter()
    count_scale = Hyperparameter(lower=1.0)
    angle_width = Hyperparameter(upper=math.pi)
    _inspects_inputs = True

    @property
    def mask_column(self) -> int | None:
        """The column between whose different values the kernel is zero."""
        return STATION if self.station_mask else None

    def fast(self, like: Tensor) -> FastMmWave:
        """The fast path, as :class:`FastKernel` describes it."""
        return self._frozen(self._scales(like))

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        return self._product(deltas, *self._scales(deltas[0]))

    def _product(self, deltas: Sequence[Tensor], *scales: Tensor | None) -> Tensor:
        station, angle, distance, doppler, count = deltas if len(deltas) > 1 else [*deltas] * len(COLUMNS)
        distance_scale, doppler_scale, count_scale, width = scales
        factors = [formulas.same_station(station)] if self.station_mask else []
        if self.angle is not None:
            factors.append(formulas.angle(angle, self.angle, width))
        if distance_scale is not None:
            factors.append(formulas.rbf(distance, distance_scale))
        if doppler_scale is not None:
            factors.append(formulas.laplacian(doppler, doppler_scale))
        if count_scale is not None:
            factors.append(formulas.triangle(count, count_scale))
        return reduce(torch.mul, factors) if factors else torch.ones_like(station)

    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        if self._inspects_inputs and eager(x1):
            self._inspect(x1)
        simple = x1.dim() == x2.dim() == 2 and x1.dtype == x2.dtype and not self.batch_shape
        large = simple and eager(x1, x2) and len(x1) * len(x2) >= TILE_ELEMENTS
        if large and eager(*(scales := self._scales(x1))):
            return TiledGram.apply(self._fast_matrix, self._plain_matrix, x1, x2, *scales)
        return super()._matrix(x1, x2)

    def _inspect(self, x: Tensor) -> None:
        """Warn once of rescaled inputs. On a GPU only the first are looked at, since that waits for it."""
        problem = complaint(x, self.station_mask, self.angle)
        self._inspects_inputs = x.is_cpu and not problem
        if problem:
            warnings.warn(f"{type(self).__name__}: {problem}", ContextWarning, stacklevel=3)

    def _plain_matrix(self, x1: Tensor, x2: Tensor, *scales: Tensor | None) -> Tensor:
        return self._product(differences(x1, x2), *scales)

    def _fast_matrix(self, x1: Tensor, x2: Tensor, *scales: Tensor | None) -> Tensor:
        fast = self._frozen(scales)
        matrix = fast.gram(fast.features(x1), fast.features(x2))
        ids1, ids2 = x1[:, STATION], x2[:, STATION].contiguous()
        one_station = x1.is_cpu and bool((ids1 == ids1[0]).all() and (ids2 == ids1[0]).all())
        if self.station_mask and not one_station:
            matrix.masked_fill_(ids1.unsqueeze(1) != ids2, 0.0)
        return matrix

    def _frozen(self, scales: Sequence[Tensor | None]) -> FastMmWave:
        return FastMmWave(self.angle, *(None if scale is None else scale.reshape(()) for scale in scales))

    def _scales(self, like: Tensor) -> list[Tensor | None]:
        return [self._value(name, like) for name in SCALES]

    def _register_angle(
        self, form: str | None, width: Value | None, prior: Prior | None, constraint: Interval | None
    ) -> None:
        if form is not None:
            check_choice("angle", form, formulas.ANGLE_FORMS)
        if form != "tapered" and width is not None:
            raise InputError(f"angle_width needs angle='tapered', not {form!r}")
        if form == "paper":
            message = "angle='paper' is not a valid kernel once a station's bearings span more than 90°"
            warnings.warn(message, IndefiniteKernelWarning, stacklevel=3)
        self.angle = form
        width = math.pi / 2 if form == "tapered" and width is None else width
        self._register("angle_width", width, prior, constraint)
