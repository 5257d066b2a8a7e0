"""Kernels for what a drive test adds to a context: the ground, the sector, and the drive itself.

Each is an exponential, as measured shadowing is, and takes GPyTorch's ``active_dims`` and ``batch_shape``.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from mmkernel.kernels import formulas
from mmkernel.kernels.base import ColumnKernel, Hyperparameter, Value
from mmkernel.kernels.fast import LOG_2, decay_
from mmkernel.kernels.protocol import FastKernel, Pairs

_NEAREST_M = 1.0


class ShadowingKernel(ColumnKernel):
    """exp(−‖Δ‖ / σ) on ``(east, north)`` in metres, with σ = ``ground_scale``: Gudmundson's shadowing.

    It is shared by all stations. Multiply it by a `StationKernel` on a column of station or site ids to give
    each its own.
    """

    column_names = ("east", "north")
    ground_scale = Hyperparameter()

    def __init__(
        self,
        ground_scale: Value = 50.0,
        *,
        ground_scale_prior: Prior | None = None,
        ground_scale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._register("ground_scale", ground_scale, ground_scale_prior, ground_scale_constraint)

    def fast(self, like: Tensor) -> FastKernel:
        """The fast path, as :class:`FastKernel` describes it."""
        return _FastDecay(self._value("ground_scale", like).reshape(()), width=2)

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        squares = deltas[0].square() + deltas[1].square()
        apart = squares > 0  # a square root has no gradient at zero
        distance = torch.where(apart, squares, 1.0).sqrt() * apart
        return formulas.laplacian(distance, self._value("ground_scale", distance))


class SectorKernel(ColumnKernel):
    """exp(−|Δθ| / a − |Δ log d| / b) on ``(angle, distance)`` from a mast, in radians and metres.

    Antenna lobes and the shadows of buildings run outwards from a mast, and widen as they go, so this
    kernel's reach over the ground grows with distance. Angles wrap, and distances count as at least 1 m.

    Args:
        bearing_scale: ``a``, in radians.
        range_scale: ``b``: the correlation falls to 1 / e when the distance is multiplied by ``exp(b)``.
    """

    column_names = ("angle", "distance")
    bearing_scale = Hyperparameter()
    range_scale = Hyperparameter()

    def __init__(
        self,
        bearing_scale: Value = 0.5,
        range_scale: Value = 1.0,
        *,
        bearing_scale_prior: Prior | None = None,
        range_scale_prior: Prior | None = None,
        bearing_scale_constraint: Interval | None = None,
        range_scale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._register("bearing_scale", bearing_scale, bearing_scale_prior, bearing_scale_constraint)
        self._register("range_scale", range_scale, range_scale_prior, range_scale_constraint)

    @property
    def is_stationary(self) -> bool:
        return False

    def select_columns(self, x: Tensor) -> Tensor:
        """The angle and the logarithm of the distance."""
        angle, distance = super().select_columns(x).unbind(-1)
        return torch.stack([angle, distance.clamp_min(_NEAREST_M).log()], dim=-1)

    def fast(self, like: Tensor) -> FastKernel:
        """The fast path, as :class:`FastKernel` describes it."""
        return _FastSector(
            *(self._value(name, like).reshape(()) for name in ("bearing_scale", "range_scale"))
        )

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        turn, ratio = deltas
        wrapped = turn - math.tau * torch.round(turn / math.tau)
        across = formulas.laplacian(wrapped, self._value("bearing_scale", turn))
        return across * formulas.laplacian(ratio, self._value("range_scale", ratio))


class DriftKernel(ColumnKernel):
    """exp(−|Δt| / τ) on ``(drive, time)``, and zero across drives, with τ = ``time_scale`` in seconds.

    It models errors that successive rows share, such as a cell's load or the way a phone is held. Ask at a
    new drive id for a prediction that is free of them. Unix times need float64.
    """

    column_names = ("drive", "time")
    mask_column = 0
    time_scale = Hyperparameter()

    def __init__(
        self,
        time_scale: Value = 10.0,
        *,
        time_scale_prior: Prior | None = None,
        time_scale_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._register("time_scale", time_scale, time_scale_prior, time_scale_constraint)

    def fast(self, like: Tensor) -> FastKernel:
        """The fast path, as :class:`FastKernel` describes it."""
        return _FastDecay(self._value("time_scale", like).reshape(()), width=1)

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        drive, time = deltas
        return formulas.same_station(drive) * formulas.laplacian(time, self._value("time_scale", time))


class _FastDecay(FastKernel):
    """An exponential in the distance between the last one or two columns."""

    def __init__(self, scale: Tensor, width: int) -> None:
        self._scale, self.width = scale, width

    def features(self, x: Tensor) -> Tensor:
        return x[..., -self.width :].movedim(-1, 0).contiguous()

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        return decay_(self._distance(a, b).mul_(-1 / (LOG_2 * self._scale)))

    def diagonal(self, a: Tensor) -> float:
        return 1.0

    def slopes(self, a: Tensor, b: Tensor) -> Pairs:
        yield self._scale, self._distance(a, b).mul_(1 / self._scale)

    def linearise(self, a: Tensor, b: Tensor) -> tuple[Tensor, Callable[[Tensor], Pairs]]:
        """As the base class does, but the distances, whose roots are most of the work, are found once."""
        distance = self._distance(a.unsqueeze(-1), b.unsqueeze(-2))
        matrix = decay_(distance * (-1 / (LOG_2 * self._scale)))

        def gradient(weights: Tensor) -> Pairs:
            yield self._scale, (weights * matrix).reshape(-1) @ distance.reshape(-1) / self._scale**2

        return matrix, gradient

    def _distance(self, a: Tensor, b: Tensor) -> Tensor:
        first = a[0] - b[0]
        if self.width == 1:
            return first.abs_()
        second = a[1] - b[1]
        squares = first.square_().addcmul_(second, second)
        # x / √x, since on some CPUs torch's own root takes three times as long.
        return squares.mul_(torch.add(squares, torch.finfo(squares.dtype).tiny, out=second).rsqrt_())


class _FastSector(FastKernel):
    width = 2

    def __init__(self, bearing_scale: Tensor, range_scale: Tensor) -> None:
        self._bearing, self._range = bearing_scale, range_scale

    def features(self, x: Tensor) -> Tensor:
        angle, distance = x.unbind(-1)
        turn = angle.remainder(math.tau) / self._bearing
        return torch.stack([turn, distance.clamp_min(_NEAREST_M).log() / self._range])

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        return decay_(self._turn(a, b).add_(torch.sub(a[1], b[1]).abs_()).mul_(-1 / LOG_2))

    def diagonal(self, a: Tensor) -> float:
        return 1.0

    def slopes(self, a: Tensor, b: Tensor) -> Pairs:
        yield self._bearing, self._turn(a, b)
        yield self._range, torch.sub(a[1], b[1]).abs_()

    def _turn(self, a: Tensor, b: Tensor) -> Tensor:
        turn = torch.sub(a[0], b[0]).abs_()
        return torch.minimum(turn, math.tau / self._bearing - turn, out=turn)
