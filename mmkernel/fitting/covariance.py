"""Within-station kernels with their own derivatives, so that a fit builds no autograd graph."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from mmkernel.context import ANGLE, COUNT, DISTANCE, DOPPLER
from mmkernel.kernels.fast import LOG_2, FastKernel, FastMmWave, decay_

SCALE_COLUMNS = {
    "angle_width": ANGLE,
    "angle_scale": ANGLE,
    "distance_scale": DISTANCE,
    "doppler_scale": DOPPLER,
    "count_scale": COUNT,
}
_FLOOR = 1e-30  # far below rounding error; it keeps a factorisation clear of slow subnormal numbers
Scales = Mapping[str, Tensor]


class Covariance(Protocol):
    """A family of product kernels on one station's contexts. A factor is on if its scale is given."""

    def kernel(self, scales: Scales) -> FastKernel:
        """The member with these scalar ``scales``."""

    def slope(self, name: str, scale: Tensor, contexts: Tensor) -> Tensor:
        """``∂ log K / ∂ log scale``, ``b × n × n`` for ``b × n × 5`` contexts; 0 where a factor is 0."""


@dataclass(frozen=True)
class MmWave:
    """``MmWaveKernel`` within one station, for the angle form ``angle``."""

    angle: str | None

    def kernel(self, scales: Scales) -> FastKernel:
        return FastMmWave(self.angle, **scales)

    def slope(self, name: str, scale: Tensor, contexts: Tensor) -> Tensor:
        values = contexts[..., SCALE_COLUMNS[name]]
        if name == "angle_width":
            wrapped = _gaps(values % math.tau).abs_().sub_(math.pi).abs_().neg_().add_(math.pi)
            return _triangle_slope_(wrapped.div_(scale))
        gaps = _gaps(values / scale)
        if name == "distance_scale":
            return gaps.square_()
        return gaps.abs_() if name == "doppler_scale" else _triangle_slope_(gaps.abs_())


@dataclass(frozen=True)
class ArdRbf:
    """The baseline: an RBF with a scale per column. Bearings are points on a circle, so that they wrap."""

    def kernel(self, scales: Scales) -> FastKernel:
        return _FastArdRbf(scales)

    def slope(self, name: str, scale: Tensor, contexts: Tensor) -> Tensor:
        first, *others = (_gaps(axis).square_() for axis in _axes(contexts, name, scale))
        return sum(others, first)


def pairwise(kernel: FastKernel, left: Tensor, right: Tensor) -> Tensor:
    """The ``… × n × m`` similarities of ``… × n × 5`` and ``… × m × 5`` contexts."""
    a, b = kernel.features(left), kernel.features(right)
    if left.shape[:-2].numel() == 1:  # one matrix may be large, and is then built in tiles
        gram = kernel.gram(a.flatten(1), b.flatten(1)).view(*left.shape[:-1], right.shape[-2])
    else:
        gram = kernel.cross(a.unsqueeze(-1), b.unsqueeze(-2))
    return gram.add_(_FLOOR)


class _FastArdRbf(FastKernel):
    def __init__(self, scales: Scales) -> None:
        self._scales = scales

    def features(self, x: Tensor) -> Tensor:
        axes = [axis for name, scale in self._scales.items() for axis in _axes(x, name, scale)]
        return torch.stack(axes or [torch.zeros_like(x[..., 0])])

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        squares = torch.sub(a[0], b[0]).square_()
        for ours, theirs in zip(a[1:], b[1:], strict=True):
            gaps = ours - theirs
            squares.addcmul_(gaps, gaps)
        return decay_(squares.mul_(-0.5 / LOG_2))


def _axes(contexts: Tensor, name: str, scale: Tensor) -> list[Tensor]:
    values = contexts[..., SCALE_COLUMNS[name]]
    return [values.cos() / scale, values.sin() / scale] if name == "angle_scale" else [values / scale]


def _gaps(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) - values.unsqueeze(-2)


def _triangle_slope_(ratio: Tensor) -> Tensor:
    """The slope of ``max(1 − ratio, 0)``, where ``ratio`` is a gap over the scale."""
    return ratio.div_((1 - ratio).clamp_(min=0)).nan_to_num_(posinf=0.0)
