"""Each factor of :class:`MmWaveKernel` as a kernel on one column.

All take GPyTorch's ``active_dims`` and ``batch_shape``.
"""

import math
from collections.abc import Sequence
from typing import Any

from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from mmkernel.errors import InputError
from mmkernel.kernels import formulas
from mmkernel.kernels.base import ColumnKernel, Hyperparameter, Value


class StationKernel(ColumnKernel):
    """1 between equal station ids and 0 otherwise. In float32, ids are exact up to 2²⁴."""

    column_names = ("station",)

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._keep_placement()

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        return formulas.same_station(deltas[0])


class AngleKernel(ColumnKernel):
    """Similarity of bearings in radians. :class:`MmWaveKernel` describes the forms."""

    column_names = ("angle",)
    angle_width = Hyperparameter(upper=math.pi)
    angle: str

    def __init__(
        self,
        angle: str = "projected",
        angle_width: Value | None = None,
        *,
        angle_width_prior: Prior | None = None,
        angle_width_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if angle is None:
            raise InputError(f"angle must be one of {', '.join(formulas.ANGLE_FORMS)}")
        self._register_angle(angle, angle_width, angle_width_prior, angle_width_constraint)
        self._keep_placement()

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        return formulas.angle(deltas[0], self.angle, self._value("angle_width", deltas[0]))


class DistanceKernel(ColumnKernel):
    """exp(−Δ² / 2σ²) on distances, with σ = ``distance_scale`` in metres."""

    column_names = ("distance",)
    distance_scale = Hyperparameter()

    def __init__(
        self,
        distance_scale: Value = 60.0,
        *,
        distance_scale_prior: Prior | None = None,
        distance_scale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._register("distance_scale", distance_scale, distance_scale_prior, distance_scale_constraint)

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        return formulas.rbf(deltas[0], self._value("distance_scale", deltas[0]))


class DopplerKernel(ColumnKernel):
    """exp(−|Δ| / σ) on Doppler shifts, with σ = ``doppler_scale`` in hertz."""

    column_names = ("doppler",)
    doppler_scale = Hyperparameter()

    def __init__(
        self,
        doppler_scale: Value = 1e3,
        *,
        doppler_scale_prior: Prior | None = None,
        doppler_scale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._register("doppler_scale", doppler_scale, doppler_scale_prior, doppler_scale_constraint)

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        return formulas.laplacian(deltas[0], self._value("doppler_scale", deltas[0]))


class CountKernel(ColumnKernel):
    """max(1 − |Δ| / σ, 0) on user counts, with σ = ``count_scale``.

    σ stays at 1 or more: below that all whole counts are unrelated and a fit has no gradient to follow.
    """

    column_names = ("count",)
    count_scale = Hyperparameter(lower=1.0)

    def __init__(
        self,
        count_scale: Value = 10.0,
        *,
        count_scale_prior: Prior | None = None,
        count_scale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._register("count_scale", count_scale, count_scale_prior, count_scale_constraint)

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        return formulas.triangle(deltas[0], self._value("count_scale", deltas[0]))
