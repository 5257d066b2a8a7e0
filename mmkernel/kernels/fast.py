"""The factors of the mmWave kernel as a :class:`FastKernel`.

Each context is turned once into features (cosine, sine, scaled columns), so a pair costs no
trigonometry and one exponential. Tests hold this against :mod:`mmkernel.kernels.formulas`.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu_

from mmkernel.kernels.formulas import PROJECTED_PEAK
from mmkernel.kernels.protocol import FastKernel, Pairs

LOG_2 = math.log(2)
_RBF_UNIT = math.sqrt(2 * LOG_2)
_BRACKET = 1 / (4 * PROJECTED_PEAK)
_LEAST_EXPONENT = {torch.float32: -43.0, torch.float64: -400.0}  # products stay clear of slow subnormals
_PAPER = (
    "angle='paper' is not a valid kernel once a station's bearings span more than 90°: "
    "use angle='projected' or 'tapered'"
)


def decay_(exponent: Tensor) -> Tensor:
    """2 to a negative ``exponent``, in place. Features carry the log 2, since exp2 is faster than exp."""
    return exponent.clamp_min_(_LEAST_EXPONENT.get(exponent.dtype, -14.0)).exp2_()


class FastMmWave(FastKernel):
    """`MmWaveKernel` without its mask. Scales are 0-dimensional tensors, or None where a factor is off."""

    width = 6

    def __init__(
        self,
        angle: str | None,
        distance_scale: Tensor | None = None,
        doppler_scale: Tensor | None = None,
        count_scale: Tensor | None = None,
        angle_width: Tensor | None = None,
    ) -> None:
        self.angle, self.indefinite = angle, _PAPER if angle == "paper" else ""
        self._distance, self._doppler, self._count = distance_scale, doppler_scale, count_scale
        scales = [
            None if distance_scale is None else distance_scale * _RBF_UNIT,
            None if doppler_scale is None else doppler_scale * LOG_2,
            count_scale,
        ]
        known = [scale for scale in scales if scale is not None]
        self._divisors = None
        if known:
            off = torch.full_like(known[0], math.inf)
            self._divisors = torch.stack([off if scale is None else scale for scale in scales])
        self._width = angle_width
        self.fixed = not known and angle_width is None
        self.unit = self.fixed and angle is None
        self._half_turn = None if angle_width is None else math.pi / angle_width

    def features(self, x: Tensor) -> Tensor:
        if self.unit:
            return x.new_zeros(self.width, *x.shape[:-1])
        if x.shape[-1] == 1:  # a lone factor finds its one column in every place
            x = x.expand(*x.shape[:-1], 5)
        angle = x[..., 1]
        scaled = torch.zeros_like(x[..., 2:]) if self._divisors is None else x[..., 2:] / self._divisors
        turned = angle if self._width is None else angle.remainder(math.tau) / self._width
        return torch.stack([angle.cos(), angle.sin(), turned, *scaled.unbind(-1)])

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        cos_a, sin_a, turn_a, distance_a, doppler_a, count_a = a.unbind()
        cos_b, sin_b, turn_b, distance_b, doppler_b, count_b = b.unbind()
        work = torch.sub(distance_a, distance_b)
        if self._distance is None and self._doppler is None:
            result = torch.ones_like(work)
        else:
            result = decay_(torch.sub(doppler_a, doppler_b).abs_().addcmul_(work, work).neg_())
        if self._count is not None:
            result.addcmul_(result, torch.sub(count_a, count_b, out=work).abs_().clamp_max_(1.0), value=-1.0)
        if self._width is not None:
            result.addcmul_(result, self._wrapped(torch.sub(turn_a, turn_b, out=work)), value=-1.0)
        if self.angle is None:
            return result
        cos = torch.mul(cos_a, cos_b, out=work).addcmul_(sin_a, sin_b)
        if self.angle == "paper":
            return result.mul_(cos.relu_())
        sin = torch.mul(sin_a, cos_b).addcmul_(cos_a, sin_b, value=-1.0).abs_()
        # 2 cos + |cos| is three times a leaky ReLU of slope 1/3.
        bracket = torch.sub(sin.new_full((), 4 / math.pi * _BRACKET), sin, alpha=_BRACKET, out=sin)
        return result.mul_(bracket.add_(leaky_relu_(cos, 1 / 3), alpha=3 * _BRACKET))

    def diagonal(self, a: Tensor) -> float:
        return 1.0

    def slopes(self, a: Tensor, b: Tensor) -> Pairs:
        if self._distance is not None:
            yield self._distance, torch.sub(a[3] * _RBF_UNIT, b[3] * _RBF_UNIT).square_()
        if self._doppler is not None:
            yield self._doppler, torch.sub(a[4] * LOG_2, b[4] * LOG_2).abs_()
        if self._count is not None:
            yield self._count, _triangle_slope_(torch.sub(a[5], b[5]).abs_())
        if self._width is not None:
            yield self._width, _triangle_slope_(self._wrapped(a[2] - b[2]))

    def _wrapped(self, turn: Tensor) -> Tensor:
        """A difference of bearings as a share of the width, in place. On [0, π], Δ is π − |π − |Δ||."""
        half: Any = self._half_turn
        return torch.sub(half, turn.abs_().sub_(half).abs_(), out=turn).clamp_max_(1.0)


def _triangle_slope_(ratio: Tensor) -> Tensor:
    """The slope of ``max(1 − ratio, 0)``, where ``ratio`` is a gap over the scale."""
    return ratio.div_((1 - ratio).clamp_min_(1e-20))
