"""Intervals for the paper's scales, from the curvature of the likelihood.

The expected curvature in the logarithms θ of the hyperparameters is Fisher's information,

    I[i, j] = ½ tr(C⁻¹ ∂C/∂θᵢ C⁻¹ ∂C/∂θⱼ),

summed over blocks with covariance C. It is smooth where the likelihood itself has kinks, as the triangular
factors give it. The covariance of θ is I⁻¹, so each interval allows for the other values being unknown too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mmkernel.basics import Floats, Ints
from mmkernel.context import COLUMNS, WIDTH, offsets_xy
from mmkernel.fitting.blocks import SCALE_COLUMNS, local_blocks
from mmkernel.fitting.bounds import bounds_of
from mmkernel.fitting.holdout import Z_95
from mmkernel.fitting.kernel_fit import MarginalLikelihood
from mmkernel.fitting.model.members import Term
from mmkernel.fitting.model.params import Params
from mmkernel.kernels import MmWaveKernel, freeze

_MOST_ROWS = 600
"""A larger block is cut in parts, for speed and memory. That loses a little information."""
_STEP = 0.05
"""In θ, for the differences that stand for ∂C."""
_VAGUEST = 10.0
"""The deviation of a θ of which the rows say nothing. It keeps I invertible."""


@dataclass(frozen=True, eq=False)
class Curvature:
    """All that the intervals depend on. They are worked out only when they are asked for."""

    params: Params
    rows: Floats
    blocks: Sequence[Ints]
    effects: tuple[Term, ...]
    columns: tuple[str, ...]
    fitted: dict[str, tuple[float, float]]
    """The scales that were trained, each with the bounds of its constraint."""

    @classmethod
    def of(cls, module: MarginalLikelihood) -> Self | None:
        """Return None unless the kernel is the paper's, with no prior. A prior moves it off the optimum."""
        params = module.params()
        own = params.user_kernel
        if (own is not None and not own.described) or any(True for _ in module.scaled.named_priors()):
            return None
        (kernel,) = (part for part in module.scaled.modules() if isinstance(part, MmWaveKernel))
        fitted = {}
        for name in SCALE_COLUMNS:
            raw = getattr(kernel, f"raw_{name}", None)
            if raw is not None and raw.requires_grad:
                low, high = bounds_of(kernel, f"raw_{name}")
                fitted[name] = low.item(), min(high.item(), math.pi if name == "angle_width" else math.inf)
        columns = COLUMNS if module.effects is None else module.effects.columns
        return cls(params, module.rows, module.blocks, module.effect_terms(), columns, fitted)

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Return the 95% interval of each scale."""
        positions = offsets_xy(self.rows)
        blocks = [part for block in self.blocks for part in local_blocks(positions, block, _MOST_ROWS)]
        information = sum(self._information(torch.from_numpy(self.rows[block])) for block in blocks)
        covariance = np.linalg.inv(information + np.eye(len(self.fitted) + 2) / _VAGUEST**2)
        found = {}
        for at, (name, (low, high)) in enumerate(self.fitted.items()):
            value = getattr(self.params, name)
            ratio = math.exp(Z_95 * math.sqrt(covariance[at, at]))
            found[name] = max(value / ratio, low), min(value * ratio, high)
        return found

    @torch.no_grad()
    def _information(self, rows: Tensor) -> Floats:
        """Of one block, about the scales, the output scale and the noise."""
        signal = self._signal(rows)
        noise = self.params.noise * torch.eye(len(rows), dtype=rows.dtype)
        covariance = signal + noise
        for term in self.effects:
            covariance += term.kernel(self.columns, None).double()(rows).to_dense()
        inverse = torch.linalg.inv(covariance)
        products = [inverse @ slope for slope in self._slopes(rows)]
        products.append(inverse @ signal)
        products.append(self.params.noise * inverse)
        return np.array([[(a * b.T).sum().item() / 2 for b in products] for a in products])

    def _slopes(self, rows: Tensor) -> Iterator[Tensor]:
        for name, (low, high) in self.fitted.items():
            value = getattr(self.params, name)
            below = max(value * math.exp(-_STEP), low)
            above = min(value * math.exp(_STEP), high)
            change = self._signal(rows, **{name: above}) - self._signal(rows, **{name: below})
            yield change / math.log(above / below)

    def _signal(self, rows: Tensor, **changes: float) -> Tensor:
        contexts = rows[:, :WIDTH]
        fast = freeze(MmWaveKernel(**self.params.kernel().options() | changes), contexts)
        features = fast.features(contexts)
        return self.params.outputscale * fast.gram(features, features)
