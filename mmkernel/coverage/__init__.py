"""Coverage maps: what a fitted model expects all over the area of a log.

``estimate`` predicts on a ``grid``. Its ``result`` is written by ``picture``, ``page``, ``geojson`` and
``geotiff``.
"""

from mmkernel.coverage.cells import spell_shares
from mmkernel.coverage.estimate import coverage_map
from mmkernel.coverage.result import FILES, CoverageMap

__all__ = ["CoverageMap", "coverage_map"]
_INTERNAL = ["FILES", "spell_shares"]
