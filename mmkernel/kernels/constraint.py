"""The default constraint on a scale."""

import math

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from mmkernel.errors import InputError

RAW_LIMIT = 20.0  # a line search may try anything; e^±20 keeps values and gradients finite in float32
_TETHER = math.log(1e4)
_TAUT = 0.9  # of the tether, in the logarithm: a ratio of 4,000


class OutOfBoundsError(InputError, RuntimeError):
    """BoTorch draws again from a prior when it meets a ``RuntimeError`` in GPyTorch's words."""

    @classmethod
    def of(cls, name: str, value: object, constraint: Interval) -> "OutOfBoundsError":
        low, high = float(constraint.lower_bound.min()), float(constraint.upper_bound.max())
        return cls(
            f"{name} must be positive and from {low:.4g} to {high:.4g}: "
            f"{value} is out of bounds of its current constraints"
        )


class Anchored(Interval):
    """Keeps a value between bounds, on a logarithmic scale whose zero is ``anchor``.

    An optimiser's step is then a ratio, equally good for metres and hertz, and a starting value
    such as 60 is still exactly 60 after ``.double()``.
    """

    def __init__(self, lower_bound: float, upper_bound: float, anchor: float) -> None:
        super().__init__(lower_bound, upper_bound)
        self.bounded = math.isfinite(upper_bound)
        if not self.lower_bound < anchor < self.upper_bound:
            anchor = lower_bound + min(1.0, (upper_bound - lower_bound) / 2)
        self.register_buffer("anchor", torch.tensor(float(anchor)))

    def transform(self, tensor: Tensor) -> Tensor:
        lower, upper, anchor = self._marks(tensor)
        above = (anchor - lower) * tensor.clamp(-RAW_LIMIT, RAW_LIMIT).exp()
        if self.bounded:
            return torch.minimum(lower + above * ((upper - lower) / (upper - anchor + above)), upper)
        return lower + above

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        lower, upper, anchor = self._marks(transformed_tensor)
        ratio = (transformed_tensor - lower) / (anchor - lower)
        if self.bounded:
            ratio = ratio * (upper - anchor) / (upper - transformed_tensor).clamp_min(0)
        return ratio.log().clamp(-RAW_LIMIT, RAW_LIMIT)

    def _marks(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.lower_bound.to(like), self.upper_bound.to(like), self.anchor.to(like)


class Tethered(Anchored):
    """As :class:`Anchored`, but a value slows down smoothly, and stays within a ratio of 10⁴ of the anchor.

    That keeps every matrix well conditioned in a fit that has no prior.
    """

    def transform(self, tensor: Tensor) -> Tensor:
        return super().transform(_TETHER * torch.tanh(tensor / _TETHER))

    def ends_reached(self, raw: Tensor) -> Tensor:
        """Return −1 where a raw value is all but at the lower end of its tether, 1 at the upper, else 0."""
        return raw.sign() * (torch.tanh(raw.abs() / _TETHER) > _TAUT)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return (
            _TETHER * (super().inverse_transform(transformed_tensor) / _TETHER).clamp(-0.999, 0.999).atanh()
        )
