"""Run grids of settings and seeds, keep each finished result, and compare the policies."""

from mmkernel.basics import open_door
from mmkernel.sweep.cells import Cell as Cell
from mmkernel.sweep.comparison import Comparison as Comparison
from mmkernel.sweep.grid import plan_cells as plan_cells
from mmkernel.sweep.runner import print_progress, run_cells as run_cells
from mmkernel.sweep.store import Store as Store

open_door(__name__)
