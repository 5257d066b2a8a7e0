"""Run grids of settings and seeds, and keep each finished result."""

from mmkernel.sweep.cells import Cell
from mmkernel.sweep.grid import plan_cells
from mmkernel.sweep.runner import print_progress, run_cells
from mmkernel.sweep.store import Store

__all__ = ["Cell", "Store", "plan_cells", "run_cells"]
_INTERNAL = ["print_progress"]
