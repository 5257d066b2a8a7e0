"""Each factor of :class:`MmWaveKernel` as a kernel on one column.

All take GPyTorch's ``active_dims`` and ``batch_shape``.
"""

from typing import Any

from gpytorch.constraints import Interval
from gpytorch.priors import Prior

from mmkernel.basics import check_choice
from mmkernel.kernels.base import Value
from mmkernel.kernels.formulas import ANGLE_FORMS
from mmkernel.kernels.product import FactorProduct


class StationKernel(FactorProduct):
    """1 between equal station ids and 0 otherwise. In float32, ids are exact up to 2²⁴."""

    column_names = ("station",)
    station_mask = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._keep_placement()


class AngleKernel(FactorProduct):
    """Similarity of bearings in radians. :class:`MmWaveKernel` describes the forms."""

    column_names = ("angle",)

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
        check_choice("angle", angle, ANGLE_FORMS)
        self._register_angle(angle, angle_width, angle_width_prior, angle_width_constraint)
        self._keep_placement()


class DistanceKernel(FactorProduct):
    """exp(−Δ² / 2σ²) on distances, with σ = ``distance_scale`` in metres."""

    column_names = ("distance",)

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


class DopplerKernel(FactorProduct):
    """exp(−|Δ| / σ) on Doppler shifts, with σ = ``doppler_scale`` in hertz."""

    column_names = ("doppler",)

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


class CountKernel(FactorProduct):
    """max(1 − |Δ| / σ, 0) on user counts, with σ = ``count_scale``.

    σ stays at 1 or more: below that all whole counts are unrelated and a fit has no gradient to follow.
    """

    column_names = ("count",)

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
