"""Run grids of settings and seeds, keep each finished result, and compare the policies."""

from mmkernel.sweep.cells import Cell
from mmkernel.sweep.comparison import Comparison
from mmkernel.sweep.grid import plan_cells
from mmkernel.sweep.runner import print_progress, run_cells
from mmkernel.sweep.store import Store

__all__ = ["Cell", "Comparison", "Store", "plan_cells", "run_cells"]
_INTERNAL = ["print_progress"]
