"""Coverage maps: what a fitted model expects all over the area of a log."""

from mmkernel.coverage.cells import spell_shares as spell_shares
from mmkernel.coverage.estimate import coverage_map
from mmkernel.coverage.result import FILES as FILES
from mmkernel.coverage.result import CoverageMap

__all__ = ["CoverageMap", "coverage_map"]
