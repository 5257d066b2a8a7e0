"""One step of one user's loop on a CPU: score a few queries, then add one of them.

At this size a torch call costs more than its arithmetic, so these work on NumPy views of the bank.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mmkernel.gp.bank import Factor, FactorBank, Solved


class StepwiseBank(FactorBank):
    """A bank of positive definite factors with one target column."""

    def solve(self, factors: Sequence[Factor], features: Tensor) -> Solved:
        depth = max(len(factor.blocks) for factor in factors)
        block_rows = self.block_rows
        if not (depth and features.is_cpu):
            return super().solve(factors, features)
        spare = max(factor.blocks for factor in factors)[:1]  # stands in for missing blocks; it goes unused
        blocks = self._blocks.data.numpy()[[(factor.blocks + spare * depth)[:depth] for factor in factors]]
        sheets = blocks.transpose(2, 0, 1, 3).reshape(-1, len(factors), depth * block_rows)
        sheets = sheets[..., : max(factor.size for factor in factors)]
        with torch.inference_mode():
            rows = self.kernel.cross(features.unsqueeze(2), torch.from_numpy(sheets[:-2])).numpy()
        levels = [pool.data.numpy() for pool in self._levels]
        for row, factor in zip(rows, factors, strict=True):
            row[factor.size :] = 0.0
            for level, panel, low in zip(
                levels, factor.panels, range(0, factor.size, block_rows), strict=False
            ):
                high = min(low + block_rows, factor.size)
                row[low:high] = row[:high] @ level[panel, :high, : high - low]
        variance = np.asarray(self.kernel.diagonal(features), rows.dtype) - np.vecdot(rows, rows)
        moments = np.array([np.vecdot(rows, sheets[-2]), variance]).T
        return Solved(torch.from_numpy(rows), torch.from_numpy(moments))

    def append_one(
        self, factor: Factor, features: np.ndarray, row: np.ndarray, error: float, pivot: float
    ) -> None:
        """Add a solved query, whose target is ``error`` above its mean."""
        if not factor.size % self.block_rows:
            with torch.inference_mode(False):
                self._add_blank_levels([factor])
        size = factor.size
        offset = factor.size % self.block_rows
        scale = pivot**-0.5
        self._blocks.data.numpy()[factor.blocks[-1], :, offset] = [*features, error * scale, pivot]
        panel = self._levels[size // self.block_rows].data.numpy()[factor.panels[-1]]
        low = size - offset
        column = panel[:size, :offset] @ row[low:size]
        column[:low] += row[:low]
        panel[:size, offset] = column * -scale
        panel[size, offset] = scale
        factor.size += 1
