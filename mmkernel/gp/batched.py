"""Thousands of small posteriors, each factorised once and then asked many times.

A posterior on at most ``rows`` rows is one flat *block*: the rows' kernel features, the weights
``(K + noise)⁻¹y``, and the inverse Cholesky factor ``R``. ``R`` is triangular, so it is kept as four
panels of growing height, and a posterior with few rows reads only the start of its block.

The number of calls is fixed for each *tile* of work. On a CPU a tile fits the cache, and a full one is
factorised a panel at a time, as products are faster there than LAPACK. On a GPU it is hundreds of megabytes.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import as_tensor

from mmkernel.basics import Floats, Ints, run_starts
from mmkernel.gp.linalg import full_precision, inverse_root
from mmkernel.gp.placement import Placement, Work
from mmkernel.gp.storage import Buffers
from mmkernel.kernels import FastKernel

_PANELS = 4
_CPU_TILE = 1 << 16  # kernel values at a time
_GPU_TILE = 1 << 24
_BLOCK_VALUES = 12  # values of blocks at a time, as a multiple of the tile
_QUERIES = 16  # of one posterior, that share one reading of its block
_FEW_QUERIES = 5  # likewise where all fit one tile, in which the busiest block sets the padding of all

Tile = tuple[Ints, int, int]
"""Some blocks, the most panels that any has, and the most queries or rows at a time."""


class BatchedPosteriors:
    """Posteriors of one ``kernel`` with ``targets`` columns, in slots that the caller numbers from 0."""

    def __init__(self, kernel: FastKernel, placement: Placement, rows: int, targets: int) -> None:
        self._kernel = kernel
        self._placement = placement
        self._targets = targets
        self._panel_rows = -(-rows // _PANELS)
        self._rows = _PANELS * self._panel_rows
        self._tile = _CPU_TILE if placement.on_cpu else _GPU_TILE
        panels = [(r + 1) * self._panel_rows**2 for r in range(_PANELS)]
        self._ends = np.cumsum([kernel.width * self._rows, targets * self._rows, *panels]).tolist()
        self.buffers = Buffers(self._ends[-1], placement)

    @full_precision
    def build(
        self, slots: Ints, sizes: Ints, contexts: Floats, targets: Floats, noise: Floats, spread: Floats
    ) -> None:
        """Factorise a posterior in each of rising ``slots``, from its ``sizes`` of ``N`` rows, end to end.

        A row's noise variance is its ``noise`` plus its ``spread`` times the prior variance there. A
        factorisation that fails leaves NaN.
        """
        starts = (sizes.cumsum() - sizes)[:, None]
        steps = np.arange(self._rows)
        table = np.concatenate([contexts, targets, noise[:, None], spread[:, None]], axis=1)
        for tile, depth, _ in self._tiles(sizes, np.full(len(slots), self._panel_rows)):
            size = sizes.take(tile)[:, None]  # padding repeats the last row, which any kernel can take
            rows = table.take(starts.take(tile, axis=0) + np.minimum(steps, size - 1), axis=0)
            rows = self._placement.send_work(np.concatenate([rows, (steps < size)[..., None]], axis=2))
            self.buffers.write(slots.take(tile), self._factorised(rows, depth))

    def _factorised(self, rows: Work, depth: int) -> Work:
        """``g`` blocks from ``g × rows`` of context, targets, noise, spread and whether the row is real."""
        work = self._placement.work
        panel_rows = self._panel_rows
        height = depth * self._panel_rows
        width = rows.shape[-1] - self._targets - 3
        features = work(self._kernel.features(as_tensor(rows[..., :width])))
        targets = rows[..., width:-3]
        real = rows[..., -1:]
        noise = rows[..., -3]
        spread = rows[..., -2]
        upper = self._placement.zeros(len(rows), self._rows, self._rows)  # Rᵀ, some columns at a time
        step = panel_rows if len(rows) * height**2 > _CPU_TILE and self._placement.on_cpu else height
        for low in range(0, height, step):
            new = slice(low, low + step)
            old = slice(0, low)
            pair = as_tensor(features[..., new, None]), as_tensor(features[..., None, : new.stop])
            gram = work(self._kernel.cross(*pair))
            schur = gram[..., new] * (real[:, new] * real[:, new].mT)
            diagonal = as_tensor(schur).diagonal(dim1=1, dim2=2)
            diagonal.copy_(as_tensor(noise[:, new] + (1 + spread[:, new]) * schur.diagonal(0, 1, 2)))
            if low:
                solved = _product(gram[..., old], upper[:, old, old]) * real[:, new]
                schur -= _product(solved, solved.mT)
            upper[:, new, new] = root = work(inverse_root(as_tensor(schur), False)[0]).mT * real[:, new]
            if low:
                upper[:, old, new] = _product(upper[:, old, old], _product(solved.mT, -root))
        weights = _product(upper, _product(upper.mT, targets))
        panels = [
            upper[:, : low + panel_rows, low : low + panel_rows] for low in range(0, self._rows, panel_rows)
        ]
        return self._placement.side_by_side([features.swapaxes(0, 1), weights, *panels])

    @full_precision
    def predict(self, slots: Ints, sizes: Ints, contexts: Floats) -> Work:
        """``q × (T + 1)``: each target's mean and the variance, from each query's slot.

        ``sizes`` is the rows of the posterior in that slot. With none the query gets the prior.
        """
        tiles, layout = self._arranged(slots, sizes)
        features = self._kernel.features(self._placement.send(contexts.take(layout, axis=0)))
        queries = self._placement.work(features)
        start = 0
        moments = self._placement.zeros(len(layout), self._targets + 1)
        for blocks, depth, width in tiles:
            part = slice(start, start + len(blocks) * width)
            start = part.stop
            out = moments[part].reshape(len(blocks), width, -1)
            self._solve(blocks, depth, queries[:, part].reshape(-1, len(blocks), width, 1), out)
        prior = self._kernel.diagonal(features)
        moments[:, -1] += self._placement.work(prior) if isinstance(prior, torch.Tensor) else prior
        places = np.empty(len(slots), np.int64)
        places.put(layout, np.arange(len(layout)))
        return moments[self._placement.send_work(places)]

    def _solve(self, slots: Ints, depth: int, queries: Work, out: Work) -> None:
        """From ``F × g × w × 1`` features, ``g × w`` rows of the means and minus the variance explained."""
        count = len(slots)
        panel_rows = self._panel_rows
        height = depth * self._panel_rows
        ends = self._ends
        blocks = self.buffers.read(slots, ends[depth + 1])
        known = blocks[:, : ends[0]].reshape(count, -1, 1, self._rows)[..., :height].swapaxes(0, 1)
        cross = self._placement.work(self._kernel.cross(as_tensor(queries), as_tensor(known)).contiguous())
        weights = blocks[:, ends[0] : ends[1]].reshape(count, self._rows, -1)[:, :height]
        _product(cross, weights, out[..., :-1])
        solved = self._placement.empty(*cross.shape)
        for r in range(1, depth + 1):
            panel = blocks[:, ends[r] : ends[r + 1]].reshape(count, -1, panel_rows)
            _product(cross[..., : r * panel_rows], panel, solved[..., (r - 1) * panel_rows : r * panel_rows])
        out[..., -1] = -_product(solved[..., None, :], solved[..., None])[..., 0, 0]

    def _arranged(self, slots: Ints, sizes: Ints) -> tuple[list[Tile], Ints]:
        """Tiles of blocks × width, and the query at each of their places, then those that have no block."""
        (informed,) = sizes.nonzero()
        order = informed.take(slots.take(informed).argsort())
        ordered = slots.take(order)
        steps = np.arange(len(order))
        shared = _QUERIES if 2 * len(order) * self._rows > self._tile else _FEW_QUERIES
        (starts,) = ((steps - np.maximum.accumulate(steps * run_starts(ordered))) % shared == 0).nonzero()
        widths = np.concatenate([starts, [len(order)]])[1:] - starts
        blocks = ordered.take(starts)
        tiles = []
        layout = []
        for tile, depth, width in self._tiles(sizes.take(order.take(starts)), widths):
            padded = np.minimum(np.arange(width), widths.take(tile)[:, None] - 1)  # the last query again
            layout.append(order.take(starts.take(tile)[:, None] + padded).ravel())
            tiles.append((blocks.take(tile), depth, width))
        return tiles, np.concatenate([*layout, (sizes == 0).nonzero()[0]])

    def _tiles(self, sizes: Ints, widths: Ints) -> Iterator[Tile]:
        """Group blocks with others of like size. Yields their places, in rising order."""
        if not len(sizes):
            return
        most = max(_BLOCK_VALUES * self._tile // self._ends[-1], 1)
        if len(sizes) <= most and len(sizes) * self._rows * (width := max(widths.tolist())) <= self._tile:
            yield np.arange(len(sizes)), -(-max(sizes.tolist()) // self._panel_rows), width
            return
        depths = -(-sizes // self._panel_rows)
        order = np.lexsort((np.where(depths % 2, -widths, widths), depths))  # so neighbours are alike
        while len(ahead := order[:most]):
            deepest = depths.take(ahead)
            widest = np.maximum.accumulate(widths.take(ahead))
            values = np.arange(1, len(ahead) + 1) * deepest * self._panel_rows * widest
            count = max(int(values.searchsorted(self._tile, "right")), 1)
            yield np.sort(order[:count]), int(deepest[count - 1]), int(widest[count - 1])
            order = order[count:]


def _product(a: Work, b: Work, out: Work = None) -> Work:
    if isinstance(a, np.ndarray):
        return np.matmul(a, b, out)
    return a @ b if out is None else out.copy_(a @ b)
