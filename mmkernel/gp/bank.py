"""Many growing Cholesky factors, solved together: a batch of any sizes takes one call for each level.

A factor ``L`` of ``K + noise·I`` is cut into block rows of ``B`` rows. Block row ``r`` is stored as the
*panel* ``[−D⁻¹ L[r, :r], D⁻¹]``, transposed, where ``D`` is its diagonal block. One step of forward
substitution is then one product, ``v[r] = [v[:r], k[r]] @ panel``. All panels ``r`` have one shape and
share a pool, so padding is under ``B`` rows a factor, and a factor that grows moves nothing.

Beside each panel, a *block* holds its rows' features, whitened targets ``L⁻¹y`` and pivots ``L²ᵢᵢ``.
Sizes and slots are plain integers on the host, so nothing here waits for the device.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mmkernel.basics import Ints, groups, spans
from mmkernel.gp.linalg import ROW_STEP, full_precision, gathered_product, inverse_root, product
from mmkernel.gp.placement import Placement
from mmkernel.gp.storage import Pool
from mmkernel.io import State
from mmkernel.kernels import FastKernel

Noise = Tensor | float

_FEW_ROWS = 16  # that are cheaper to factorise again than to build on
_GPU_TILE = 1 << 24  # kernel values at a time, which is some hundreds of megabytes of work space


@dataclass(eq=False, slots=True)
class Factor:
    """Where one factor lives in its bank: a block and a panel for each level."""

    size: int = 0
    blocks: list[int] = field(default_factory=list)
    panels: list[int] = field(default_factory=list)

    def state_dict(self) -> State:
        return {"size": self.size, "pages": list(self.blocks), "panels": list(self.panels)}

    @classmethod
    def restored(cls, state: State) -> "Factor":
        return cls(state["size"], list(state["pages"]), list(state["panels"]))


class Solved(NamedTuple):
    """The posterior at ``q`` queries, and what it takes to append them."""

    rows: Tensor
    """``q × N``: ``L⁻¹k``, padded with zeros."""
    moments: Tensor
    """``q × (T + 1)``: the mean of each target, then the variance."""


class FactorBank:
    """Factors that share a kernel, a ``noise`` variance and ``T`` target columns.

    A factorisation that fails leaves NaN in its pivots. If the kernel is marked indefinite and
    ``allow_indefinite`` is set, the bank factorises as ``L S Lᵀ`` with signs ``S`` instead.
    """

    def __init__(
        self,
        kernel: FastKernel,
        noise: float,
        like: Tensor,
        *,
        targets: int = 1,
        block_rows: int = 128,
        allow_indefinite: bool = False,
    ) -> None:
        self.kernel = kernel
        self.noise = noise
        self.block_rows = block_rows
        self.like = like.new_empty(0)
        self._placement = Placement(like.device, like.dtype)
        self._signed = allow_indefinite and bool(kernel.indefinite)
        self._channels = [kernel.width, targets, 1]
        self._blocks = Pool((sum(self._channels), block_rows), like)
        self._levels: list[Pool] = []

    @property
    def nbytes(self) -> int:
        """The storage that live factors take."""
        return sum(len(pool) * pool.data[:1].nbytes for pool in (self._blocks, *self._levels))

    @full_precision
    def solve(self, factors: Sequence[Factor], features: Tensor) -> Solved:
        """Score one query for each factor, from ``F × q`` features. A factor may appear many times."""
        (query, level, block, panel), counts = self._locate(factors)
        known, targets, pivots = self._blocks.data.index_select(0, block).split_with_sizes(self._channels, 1)
        rows = self.like.new_zeros(len(factors), len(counts), self.block_rows)
        cross = self.kernel.cross(features[:, query, None], known.transpose(0, 1))
        rows[query, level] = cross.masked_fill_(pivots[:, 0] == 0, 0.0)  # blank rows may give NaN
        for r, stop in enumerate(accumulate(counts)):
            asked = query[stop - counts[r] : stop]
            slots = panel[stop - counts[r] : stop]
            inputs = rows[:, : r + 1].index_select(0, asked).flatten(1)
            rows[:, r].index_copy_(0, asked, gathered_product(inputs, self._levels[r].data, slots))
        v = rows[query, level].unsqueeze(1)
        signed = v * pivots.sign() if self._signed else v
        if self._signed:
            rows[query, level] = signed.squeeze(1)
        sums = self.like.new_zeros(len(factors), len(counts), self._channels[1] + 1)
        sums[query, level] = torch.cat([targets, -v], dim=1).mul_(signed).sum(-1)
        moments = sums.sum(1)
        moments[:, -1] += self.kernel.diagonal(features)
        return Solved(rows.flatten(1), moments)

    @full_precision
    def solve_many(self, factor: Factor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """``m × n`` rows ``L⁻¹k`` and ``m × T`` means from ``m × n`` kernel values. Differentiable."""
        rows = pad(cross, (0, -factor.size % self.block_rows))  # a copy, which is solved in place
        for r, high in enumerate(range(self.block_rows, rows.shape[1] + 1, self.block_rows)):
            rows[:, high - self.block_rows : high] = rows[:, :high] @ self._panel(factor, r)
        _, whitened, _ = self._read(factor, len(factor.blocks)).split(self._channels)
        return rows[:, : factor.size], rows @ whitened.T

    def logdets(self, factors: Sequence[Factor]) -> Tensor:
        """``log |det(I + K / noise)|`` of each factor."""
        (query, level, block, _), counts = self._locate(factors)
        pivots = self._blocks.data[block, -1].abs()
        sums = self.like.new_zeros(len(factors), len(counts))
        sums[query, level] = torch.where(pivots == 0, 0.0, (pivots / self.noise).log()).sum(-1)
        return sums.sum(1)

    @full_precision
    def append(self, factors: Sequence[Factor], features: Tensor, targets: Tensor, solved: Solved) -> Tensor:
        """Add one solved query, with ``q × T`` targets, to each of ``q`` distinct factors; return pivots."""
        pivots = solved.moments[:, -1] + self.noise
        scale = (pivots.abs() if self._signed else pivots).rsqrt().unsqueeze(1)
        entries = torch.cat([features.T, (targets - solved.moments[:, :-1]) * scale, pivots[:, None]], dim=1)
        self._add_blank_levels([factor for factor in factors if self._is_full(factor)])
        places = np.array([(i, f.size, f.blocks[-1], f.panels[-1]) for i, f in enumerate(factors)])
        levels, offsets = np.divmod(places[:, 1], self.block_rows)
        table = self._placement.send(np.vstack([places.T, offsets])[:, np.argsort(levels, kind="stable")])
        self._blocks.data[table[2], :, table[4]] = entries[table[0]]
        rows = pad(solved.rows, (0, self.block_rows)).mul_(-scale)
        for r, group in enumerate(table.split(np.bincount(levels).tolist(), dim=1)):
            if not group.shape[1]:
                continue
            query, size, _, panel, offset = group
            low = r * self.block_rows
            panels = self._levels[r].data
            row = rows[:, : low + self.block_rows].index_select(0, query)
            column = torch.bmm(row[:, None, low:], panels.index_select(0, panel).mT).squeeze(1)
            column[:, :low] += row[:, :low]
            panels[panel, :, offset] = column.scatter_(1, size.unsqueeze(1), scale[query])
        for factor in factors:
            factor.size += 1
        return pivots

    @full_precision
    def extend(
        self, factor: Factor, features: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Tensor:
        """Add ``m`` rows (``F × m`` features, ``m × T`` targets, own ``noise``) in blocks; return pivots."""
        start = factor.size
        end = start + len(targets)
        sheet = self._read(factor, -(-end // self.block_rows))
        known, whitened, pivots = sheet.split_with_sizes(self._channels)
        known[:, start:end] = features
        whitened[:, start:end] = targets.T
        while factor.size < end:
            if self._is_full(factor):
                self._take_level(factor)
                self._panel(factor, -1).zero_()
            high = len(factor.blocks) * self.block_rows
            new = slice(factor.size, min(end, high))
            added = self.noise if noise is None else noise[new.start - start : new.stop - start]
            if factor.size:
                self._extend_panel(factor, new, known[:, :high], whitened, pivots[0], added)
            else:
                matrix = self.kernel.gram(known[:, new], known[:, new])
                matrix.diagonal().add_(added)
                root, pivots[0, new] = inverse_root(matrix, self._signed)
                self._panel(factor, 0)[new, new] = root.T
                whitened[:, new] = whitened[:, new] @ root.T
            self._blocks.data[factor.blocks[-1]] = sheet[:, high - self.block_rows : high]
            factor.size = new.stop
        return pivots[0, start:end]

    def rewind(self, factor: Factor) -> None:
        """Undo the last rows of a factor, as far as :meth:`extend_all` is to be given them again."""
        if self._extends_together:
            self.truncate(factor, factor.size - factor.size % self.block_rows)
        elif factor.size <= _FEW_ROWS:
            self.truncate(factor)

    @full_precision
    def extend_all(self, factors: Sequence[Factor], counts: Ints, features: Tensor, targets: Tensor) -> None:
        """:meth:`extend` each of distinct factors, after :meth:`rewind`, by its ``counts`` of the next rows.

        On a GPU, all that have the same number of blocks get their next one together.
        """
        if not self._extends_together:
            parts = features.split(counts.tolist(), 1), targets.split(counts.tolist())
            for factor, *inputs in zip(factors, *parts, strict=True):
                self.extend(factor, *inputs)
            return

        firsts = counts.cumsum() - counts
        left = counts.copy()
        while left.any():
            levels = np.array([len(factor.blocks) for factor in factors])
            lowest = levels[left > 0].min()
            most = max(_GPU_TILE // ((lowest + 1) * self.block_rows**2), 1)
            due = np.flatnonzero((left > 0) & (levels == lowest))[:most]
            sizes = np.minimum(left[due], self.block_rows)
            padded = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)  # the last row again
            rows = self._placement.send(firsts[due, None] + padded)
            self._add_blocks([factors[i] for i in due], sizes, features[:, rows], targets[rows])
            firsts[due] += sizes
            left[due] -= sizes

    @property
    def _extends_together(self) -> bool:
        """On a CPU, padding costs more than calls do. An eigendecomposition would mix it with real rows."""
        return not (self._placement.on_cpu or self._signed)

    def _add_blocks(self, factors: Sequence[Factor], sizes: Ints, features: Tensor, targets: Tensor) -> None:
        """Give ``g`` full factors of one depth ``sizes`` more rows, from ``F × g × m`` and ``g × m × T``."""
        send = self._placement.send
        level = len(factors[0].blocks)
        height = targets.shape[1]
        real = send((np.arange(height) < sizes[:, None, None]).astype(float))  # g × 1 × m
        schur = self.kernel.cross(features[..., None], features[..., None, :]) * (real * real.mT)
        schur.diagonal(dim1=1, dim2=2).add_(self.noise)
        solved = schur[..., :0]
        if level:
            solved, explained = self._solve_blocks(factors, features)
            solved *= real.mT
            schur -= solved @ solved.mT
            targets = targets - explained
        root, pivots = inverse_root(schur, False)
        root = root.mT * real
        panels = torch.cat([solved.mT @ -root, root], dim=1)
        blocks = torch.cat([features.transpose(0, 1), targets.mT @ root, pivots[:, None]], dim=1) * real

        for factor, size in zip(factors, sizes.tolist(), strict=True):
            self._take_level(factor)
            factor.size += size
        block, panel = send(np.array([(factor.blocks[-1], factor.panels[-1]) for factor in factors]).T)
        blank = self.block_rows - height
        self._blocks.data[block] = pad(blocks, (0, blank))
        self._levels[level].data[panel] = pad(panels, (0, blank, 0, blank))

    def _solve_blocks(self, factors: Sequence[Factor], features: Tensor) -> tuple[Tensor, Tensor]:
        """``g × m × n`` rows ``L⁻¹k`` and ``g × m × T`` means, of ``g`` full factors with ``n`` rows each."""
        places = np.array([(factor.blocks, factor.panels) for factor in factors])
        blocks, panels = self._placement.send(places).unbind(1)
        sheets = self._blocks.data[blocks].transpose(1, 2).flatten(2)
        known, whitened, _ = sheets.split_with_sizes(self._channels, 1)
        rows = self.kernel.cross(features[..., None], known.transpose(0, 1)[..., None, :]).contiguous()
        for r, panel in enumerate(panels.unbind(1)):
            stop = (r + 1) * self.block_rows
            rows[..., stop - self.block_rows : stop] = rows[..., :stop] @ self._levels[r].data[panel]
        return rows, rows @ whitened.mT

    def _extend_panel(
        self, factor: Factor, new: slice, known: Tensor, whitened: Tensor, pivots: Tensor, noise: Noise
    ) -> None:
        """Factorise ``new`` rows that follow others and fit in the last panel, and whiten their targets."""
        count = new.stop - new.start
        low = known.shape[1] - self.block_rows
        # Earlier rows pad a large block to a height that `product` is fast at; a small one stays with BLAS.
        padding = -count % ROW_STEP if count > ROW_STEP // 2 and low else 0
        v = self.kernel.gram(known[:, new.start - padding : new.stop], known)
        v[:, new.stop :] = 0.0  # a kernel may make NaN of the block's blank rows
        schur = v[padding:, new].clone()
        schur.diagonal().add_(noise)
        for r in range(-(-new.start // self.block_rows)):
            stop = (r + 1) * self.block_rows
            v[:, stop - self.block_rows : stop] = product(v[:, :stop], self._panel(factor, r))
        v = v[padding:, : new.start]
        rows = v * pivots[: new.start].sign() if self._signed else v
        multiply = product if count == self.block_rows else torch.mm
        root, pivots[new] = inverse_root(schur.sub_(multiply(rows, v.T)), self._signed)
        root = root.T
        targets = whitened[:, new]
        targets.copy_(targets.addmm(whitened[:, : new.start], rows.T, alpha=-1.0) @ root)
        panel = self._panel(factor, -1)
        rows = rows.T
        if new.start > low:
            folded = panel[: new.start, : new.start - low] @ rows[low:]
            folded[:low] += rows[:low]
            rows = folded
        columns = panel[:, new.start - low : new.stop - low]
        columns[: new.start] = multiply(rows, root.neg())
        columns[new] = root

    def truncate(self, factor: Factor, size: int = 0) -> None:
        """Undo all but the first ``size`` rows, and free their storage."""
        while (len(factor.blocks) - 1) * self.block_rows >= size:
            self._blocks.give_back(factor.blocks.pop())
            self._levels[len(factor.blocks)].give_back(factor.panels.pop())
        if size % self.block_rows:
            self._blocks.data[factor.blocks[-1], :, size % self.block_rows :] = 0.0
            self._panel(factor, -1)[:, size % self.block_rows :] = 0.0
        factor.size = size

    def state_dict(self) -> State:
        return {"pages": self._blocks.state_dict(), "levels": [pool.state_dict() for pool in self._levels]}

    def load_state_dict(self, state: State) -> None:
        self._blocks.load_state_dict(state["pages"])
        self._levels = []
        for r, saved in enumerate(state["levels"]):
            self._level(r).load_state_dict(saved)

    def _level(self, r: int) -> Pool:
        if r == len(self._levels):
            self._levels.append(Pool(((r + 1) * self.block_rows, self.block_rows), self.like))
        return self._levels[r]

    def _is_full(self, factor: Factor) -> bool:
        return factor.size == len(factor.blocks) * self.block_rows

    def _take_level(self, factor: Factor) -> None:
        """Give a factor one more block and panel, whose contents are undefined."""
        factor.panels.append(self._level(len(factor.blocks)).take())
        factor.blocks.append(self._blocks.take())

    def _add_blank_levels(self, factors: Sequence[Factor]) -> None:
        """Likewise for each of these factors, but blank."""
        if not factors:
            return
        for factor in factors:
            self._take_level(factor)
        places = [(len(factor.blocks) - 1, factor.blocks[-1], factor.panels[-1]) for factor in factors]
        levels, blocks, panels = np.array(places).T
        self._blocks.data.index_fill_(0, self._placement.send(blocks), 0.0)
        for level in np.unique(levels):
            self._levels[level].data.index_fill_(0, self._placement.send(panels[levels == level]), 0.0)

    def _panel(self, factor: Factor, r: int) -> Tensor:
        return self._levels[r % len(factor.panels)].data[factor.panels[r]]

    def _read(self, factor: Factor, depth: int) -> Tensor:
        """A copy of a factor's blocks side by side, with blank ones up to ``depth``."""
        blank = self.like.new_zeros(sum(self._channels), (depth - len(factor.blocks)) * self.block_rows)
        return torch.cat([*(self._blocks.data[block] for block in factor.blocks), blank], dim=1)

    def _locate(self, factors: Sequence[Factor]) -> tuple[Tensor, list[int]]:
        """Rows (query, level, block, panel) over all panels, level by level, and each level's count."""
        depths = np.array([len(factor.blocks) for factor in factors], dtype=np.int64)
        query = groups(depths)
        level = spans(0, depths)
        blocks = [block for factor in factors for block in factor.blocks]
        panels = [panel for factor in factors for panel in factor.panels]
        table = np.array([query, level, blocks, panels], dtype=np.int64)
        return self._placement.send(table[:, np.argsort(level, kind="stable")]), np.bincount(level).tolist()
