"""The composite kernel of DK-UCB."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior

from mmkernel.basics import host_copy
from mmkernel.context import COLUMNS
from mmkernel.errors import InputError
from mmkernel.kernels.base import Value
from mmkernel.kernels.product import SCALES, FactorProduct


class MmWaveKernel(FactorProduct):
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
        kwargs: GPyTorch's ``active_dims``, ``batch_shape`` and ``ard_num_dims``, which can only be 5.

    None for ``angle`` or a scale switches that factor off; its column is then ignored.
    """

    column_names = COLUMNS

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
        on_host = self if self.device.type == "cpu" else host_copy(self)
        values = {name: on_host._value(name, torch.empty(0, dtype=torch.float64)) for name in SCALES}
        plain = {name: None if value is None else value.item() for name, value in values.items()}
        if plain["angle_width"] is not None:  # π rounds up in float32
            plain["angle_width"] = min(plain["angle_width"], math.pi)
        return {"angle": self.angle, **plain, "station_mask": self.station_mask}
