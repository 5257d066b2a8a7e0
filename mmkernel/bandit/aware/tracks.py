"""Driven ground. A line that keeps close to vehicles' tracks runs along a street, and is probably clear."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mmkernel.basics import Points
from mmkernel.gp import Placement

_FAR_M = 40  # distances from a track are cut off here
_CELL_M = 4
_CELLS = 1024  # along a side
_WRAP = _CELLS - 1  # as a mask of bits, which is faster than a remainder
_STEPS = 48  # places at which a line is looked at
_LINES_AT_ONCE = 4096  # on a CPU, so that they stay in the cache


class Tracks:
    """How far each spot lies from anywhere that a vehicle has been, in metres. The raster is on the device.

    It wraps around every 4 km, which bounds its size; a track that shows through only weakens the hint.

    Args:
        gap_m: What :meth:`exported` gave. Default: nobody has driven anywhere.
    """

    @torch.inference_mode(False)
    def __init__(self, placement: Placement, gap_m: NDArray[np.uint8] | None = None) -> None:
        gaps_m = np.full((_CELLS, _CELLS), _FAR_M, np.uint8) if gap_m is None else gap_m
        self._placement = placement
        self._gap_m = placement.send(gaps_m.astype(np.float32)).float().view(-1)
        self._driven = gaps_m == 0  # on the host, which thus knows what is left to draw
        self._steps = (torch.arange(_STEPS, device=self._gap_m.device)[:, None].float() + 0.5) / _STEPS

        reach = np.arange(1 - _FAR_M // _CELL_M, _FAR_M // _CELL_M)
        self._reach = placement.send(reach)
        self._disc_m = placement.send((_CELL_M * np.hypot(reach[:, None], reach)).round().ravel()).float()

    def mark(self, places: Points) -> None:
        """Note that vehicles are at ``n`` places."""
        spots = _in_cells(places).astype(np.int64) & _WRAP
        spots = spots[:, ~self._driven[*spots]]
        if spots.size:
            self._driven[*spots] = True
            columns, rows = (self._placement.send(spots)[:, :, None] + self._reach) & _WRAP
            cells = (columns * _CELLS)[:, :, None] + rows[:, None]
            self._gap_m.scatter_reduce_(0, cells.view(-1), self._disc_m.repeat(len(cells)), "amin")

    def widest(self, starts: Points, offsets_m: Tensor) -> Tensor:
        """The greatest distance from a track along lines, given their ``2 × …`` offsets east and north.

        The ``starts`` are broadcast to the lines.
        """
        firsts = self._placement.send(_in_cells(starts)).float().expand_as(offsets_m).reshape(2, 1, -1)
        lengths = (offsets_m / _CELL_M).float().reshape(2, 1, -1)
        at_once = _LINES_AT_ONCE if self._placement.on_cpu else max(lengths.shape[2], 1)
        parts = []
        for first, length in zip(firsts.split(at_once, 2), lengths.split(at_once, 2), strict=True):
            columns, rows = torch.addcmul(first, length, self._steps).int().bitwise_and_(_WRAP)
            cells = rows.add_(columns, alpha=_CELLS)
            parts.append(self._gap_m.index_select(0, cells.view(-1)).view_as(cells).amax(0))
        return torch.cat(parts).view(offsets_m.shape[1:]).to(offsets_m)

    def exported(self) -> NDArray[np.uint8]:
        """A copy of the raster on the host."""
        return self._gap_m.view(_CELLS, _CELLS).cpu().numpy().astype(np.uint8)


def _in_cells(places: Points) -> NDArray[np.float32]:
    """``2 × …`` columns and rows. They lie a whole raster from zero, so a line from there stays positive."""
    rasters = np.array([places.real, places.imag]) / (_CELL_M * _CELLS)
    return (_CELLS * (1 + rasters - np.floor(rasters))).astype(np.float32)
