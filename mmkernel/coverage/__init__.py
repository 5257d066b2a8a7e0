"""Coverage maps: what a fitted model expects all over the area of a log.

``estimate`` predicts on a ``grid``. Its ``result`` is written by ``picture``, ``page``, ``geojson`` and
``geotiff``.
"""

from mmkernel.basics import open_door
from mmkernel.coverage.cells import spell_shares
from mmkernel.coverage.estimate import coverage_map as coverage_map
from mmkernel.coverage.result import FILES, CoverageMap as CoverageMap

open_door(__name__)
