"""What lies between a vehicle and its mast, as inputs of the model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.constants import speed_of_light

from mmkernel import geo
from mmkernel.basics import Floats, check_range
from mmkernel.errors import InputError
from mmkernel.fitting.model.covariates import APART
from mmkernel.io import PathLike

if TYPE_CHECKING:
    from mmkernel.fitting.model.footprints import Footprints
    from mmkernel.logs import Log

BLOCKED, INSIDE, KNIFE_EDGE, _ = MAP_COLUMNS = ("map:blocked", "map:inside", "map:knife_edge", "map:slope")
"""Whether the line is blocked, its metres inside buildings, their loss, and log distance if it is blocked."""
_ANTENNA_M = 1.5
_MAST_M = 10.0
_OVER_ROOF_M = 3.0
_FURTHEST_M = 20_000.0


@dataclass(frozen=True)
class Buildings:
    """Footprints, in metres east and north of the first station."""

    outlines: tuple[str, ...]
    """As well-known text."""
    heights_m: tuple[float, ...]
    carrier_hz: float
    credit: str = "© OpenStreetMap contributors, ODbL"

    def __post_init__(self) -> None:
        check_range("carrier_hz", self.carrier_hz, 1.0)
        count = len(self.outlines)
        heights_known = len(self.heights_m) == count and np.isfinite(self.heights_m).all()
        if not (count and heights_known and self._footprints.are_polygons):
            raise InputError("each of the buildings needs a polygon and a height")

    @classmethod
    def around(cls, log: Log | None, source: PathLike, crs: str | None) -> Self:
        """Those of a map that lie near a log and its masts."""
        if log is None or log.position is None or not log.frame.points or log.frame.estimated:
            raise InputError(
                "a map helps only if the line from each row to its mast is known: give the log's positions, "
                "and the masts' with --stations"
            )
        from mmkernel.fitting.model.footprints import outlines_around

        outlines, heights_m = outlines_around(log, log.position, source, crs)
        return cls(outlines, heights_m, log.frame.carrier_hz)

    def between(self, masts_m: Floats, positions_m: Floats) -> Floats:
        """``n × 4`` `MAP_COLUMNS`, for ``n × 3`` antennas and ``n × 2`` vehicles. Each is of order one.

        An antenna whose height is NaN is 3 m above the roof that it stands on or beside, or else at 10 m.
        """
        start = geo.as_points(masts_m)
        usual_m = np.maximum(self._footprints.roofs_m(start, _OVER_ROOF_M) + _OVER_ROOF_M, _MAST_M)
        height_m = np.where(np.isnan(masts_m[:, 2]), usual_m, masts_m[:, 2])
        line = geo.as_points(positions_m) - start
        length_m = np.abs(line).clip(1.0, _FURTHEST_M)
        direction = np.exp(1j * np.angle(line))
        rays = geo.Rays(start, direction, length_m, height_m, (_ANTENNA_M - height_m) / length_m)
        inside_m, rise = self._footprints.walls.obstruction(rays)
        blocked = APART * (rise > 0)
        loss_db = knife_edge_db(rise * np.sqrt(self.carrier_hz / speed_of_light))
        decades = np.log10(length_m / 100)
        return np.column_stack([blocked, np.log1p(inside_m / 10), loss_db / 20, blocked * decades])

    @cached_property
    def _footprints(self) -> Footprints:
        from mmkernel.fitting.model.footprints import Footprints

        return Footprints(self.outlines, self.heights_m)


def knife_edge_db(fresnel: Floats) -> Floats:
    """The loss behind one edge, by its Fresnel parameter ν (ITU-R P.526): 6.9 + 20 log₁₀(√(u² + 1) + u).

    Here u = ν − 0.1, and there is no loss up to ν = −0.78.
    """
    return (6.9 + 20 / np.log(10) * np.arcsinh(fresnel - 0.1)).clip(min=0)
