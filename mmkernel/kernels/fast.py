"""The kernel within one station, for when no gradient is needed.

Each context is turned once into features (cosine, sine, scaled columns), so a pair costs no
trigonometry and one exponential. Tests hold this against :mod:`mmkernel.kernels.formulas`.
"""

import math
from abc import ABC, abstractmethod

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import leaky_relu_

from mmkernel.kernels.formulas import PROJECTED_PEAK

TILE_ELEMENTS = 1 << 16  # a tile and its temporaries stay in the second-level cache
LOG_2 = math.log(2)
_LEAST_EXPONENT = {torch.float32: -43.0, torch.float64: -400.0}  # products stay clear of slow subnormals


class FastKernel(ABC):
    """A kernel with fixed hyperparameters, which ignores the station column."""

    width: int
    """``F``, the number of features."""
    indefinite = False

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """``F × …`` features of ``… × 5`` contexts."""

    @abstractmethod
    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        """Similarities of two ``F × …`` feature tensors, broadcast against each other."""

    def diagonal(self, a: Tensor) -> Tensor | float:
        """The prior variance at ``F × n`` features."""
        return 1.0

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """The ``n × m`` matrix of ``F × n`` and ``F × m`` features."""
        n, m = a.shape[1], b.shape[1]
        rows = max(TILE_ELEMENTS // max(m, 1), 1) if a.is_cpu else n
        a, b = a.unsqueeze(2), b.unsqueeze(1)
        if rows >= n:
            return self.cross(a, b)
        matrix = a.new_empty(n, m)
        for start in range(0, n, rows):
            matrix[start : start + rows] = self.cross(a[:, start : start + rows], b)
        return matrix


def decay_(exponent: Tensor) -> Tensor:
    """2 to a negative ``exponent``, in place. Features carry the log 2, since exp2 is faster than exp."""
    return exponent.clamp_min_(_LEAST_EXPONENT.get(exponent.dtype, -14.0)).exp2_()


class FastMmWave(FastKernel):
    """:class:`MmWaveKernel` frozen. Scales are 0-dimensional tensors, or None where a factor is off."""

    width = 6

    def __init__(
        self,
        angle: str | None,
        distance_scale: Tensor | None = None,
        doppler_scale: Tensor | None = None,
        count_scale: Tensor | None = None,
        angle_width: Tensor | None = None,
    ) -> None:
        self.angle, self.indefinite = angle, angle == "paper"
        self._has_count = count_scale is not None
        scales = [
            None if distance_scale is None else distance_scale * math.sqrt(2 * LOG_2),
            None if doppler_scale is None else doppler_scale * LOG_2,
            count_scale,
        ]
        known = [scale for scale in scales if scale is not None]
        self._divisors = None
        if known:
            off = torch.full_like(known[0], math.inf)
            self._divisors = torch.stack([off if scale is None else scale for scale in scales])
        self._width = angle_width
        self._half_turn = None if angle_width is None else math.pi / angle_width
        # Python numbers cost a conversion in every call, which small tensors feel.
        self._offset = torch.tensor(4 / math.pi, dtype=torch.float64)
        self._unit = torch.tensor(-1 / (4 * PROJECTED_PEAK), dtype=torch.float64)

    def features(self, x: Tensor) -> Tensor:
        _, angle, *_ = x.unbind(-1)
        scaled = torch.zeros_like(x[..., 2:]) if self._divisors is None else x[..., 2:] / self._divisors
        turned = angle if self._width is None else angle.remainder(math.tau) / self._width
        return torch.stack([angle.cos(), angle.sin(), turned, *scaled.unbind(-1)])

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        cos_a, sin_a, turn_a, distance_a, doppler_a, count_a = a.unbind()
        cos_b, sin_b, turn_b, distance_b, doppler_b, count_b = b.unbind()
        work = torch.sub(distance_a, distance_b)
        result = torch.sub(doppler_a, doppler_b).abs_()
        decay_(result.addcmul_(work, work).neg_())
        if self._has_count:
            torch.sub(count_a, count_b, out=work).abs_().clamp_max_(1.0)
            result.addcmul_(result, work, value=-1.0)
        if self._half_turn is not None:  # Δ wrapped to [0, π] is π − |π − |Δ||
            torch.sub(turn_a, turn_b, out=work).abs_().sub_(self._half_turn).abs_()
            torch.sub(self._half_turn, work, out=work).clamp_max_(1.0)
            result.addcmul_(result, work, value=-1.0)
        if self.angle is None:
            return result
        cos = torch.mul(cos_a, cos_b, out=work).addcmul_(sin_a, sin_b)
        if self.angle == "paper":
            return result.mul_(cos.relu_())
        sin = torch.mul(sin_a, cos_b).addcmul_(cos_a, sin_b, value=-1.0).abs_()
        # 2 cos + |cos| is three times a leaky ReLU of slope 1/3.
        bracket = sin.sub_(self._offset).sub_(leaky_relu_(cos, 1 / 3), alpha=3.0)
        return result.mul_(bracket).mul_(self._unit)


class AnyKernel(FastKernel):
    """Any other GPyTorch kernel on contexts, behind the same calls and at its own speed."""

    width = 5

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def features(self, x: Tensor) -> Tensor:
        return x.movedim(-1, 0)

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = (features.movedim(0, -1) for features in torch.broadcast_tensors(a, b))
        pairs = self._kernel(a.reshape(-1, self.width), b.reshape(-1, self.width), diag=True)
        return pairs.reshape(a.shape[:-1])

    def diagonal(self, a: Tensor) -> Tensor:
        return self.cross(a, a)

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        return self._kernel(a.T, b.T).to_dense().contiguous()
