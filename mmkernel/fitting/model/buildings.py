"""What lies between a vehicle and its mast, as inputs of the model."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from mmkernel import geo
from mmkernel.arrays import Floats
from mmkernel.checks import check_range
from mmkernel.errors import InputError
from mmkernel.fitting.model.covariates import APART
from mmkernel.io import PathLike

if TYPE_CHECKING:
    from mmkernel.logs import Log

BLOCKED, INSIDE, KNIFE_EDGE, _ = MAP_COLUMNS = ("map:blocked", "map:inside", "map:knife_edge", "map:slope")
"""Whether the line is blocked, its metres inside buildings, their loss, and log distance if it is blocked."""
_ANTENNA_M, _MAST_M, _OVER_ROOF_M = 1.5, 10.0, 3.0
_MARGIN_M = 500.0
"""Buildings are kept this far round the log and its masts, which is further than a coverage map reaches."""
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
        polygons = shapely.get_type_id(self._footprints) == shapely.GeometryType.POLYGON
        if not (
            len(polygons) == len(self.heights_m) > 0 and polygons.all() and np.isfinite(self.heights_m).all()
        ):
            raise InputError("each of the buildings needs a polygon and a height")

    @classmethod
    def around(cls, log: Log | None, source: PathLike, crs: str | None) -> Self:
        """Those of a map that lie near a log and its masts."""
        if log is None or log.position is None or not log.frame.points or log.frame.estimated:
            raise InputError(
                "a map helps only if the line from each row to its mast is known: give the log's positions, "
                "and the masts' with --stations"
            )
        frame, settings = log.frame, geo.MapSettings(source=os.fspath(source))
        masts, first = frame.origins(log.station_names), frame.origins(log.station_names[:1])[0]
        plane = geo.Plane(first, frame.geographic)
        streets = geo.Streets.of(geo.load_city(settings), plane, crs)
        rows_m = plane.metres(log.position[:: -(-len(log.position) // 2000)])
        mapped = shapely.convex_hull(shapely.geometrycollections(streets.buildings))
        if (share := shapely.dwithin(mapped, shapely.points(rows_m), 50.0).mean()) < 0.5:
            hint = "" if frame.geographic or crs else "; for a log in a projection, pass --crs"
            raise InputError(f"the map {source} has buildings round only {share:.0%} of the log's rows{hint}")
        heard = masts[np.unique(log.contexts[:, 0]).astype(int)]
        near = streets.near(shapely.multipoints([*rows_m, *plane.metres(heard)]).convex_hull, _MARGIN_M)
        placed = shapely.transform(
            near.buildings, lambda metres: geo.offsets_m(first, plane.coordinates(metres), frame.geographic)
        )
        heights_m = np.nan_to_num(near.heights_m, nan=settings.default_height_m)
        return cls(tuple(shapely.to_wkt(placed, 2).tolist()), tuple(heights_m.tolist()), frame.carrier_hz)

    def between(self, masts_m: Floats, positions_m: Floats) -> Floats:
        """``n × 4`` `MAP_COLUMNS`, for ``n × 3`` antennas and ``n × 2`` vehicles. Each is of order one.

        An antenna whose height is NaN is 3 m above the roof that it stands on or beside, or else at 10 m.
        """
        spots, spot = np.unique(start := geo.as_points(masts_m), return_inverse=True)
        beside, roof = self._tree.query(shapely.points(spots.real, spots.imag), "dwithin", _OVER_ROOF_M)
        usual_m = np.full(len(spots), _MAST_M)
        np.maximum.at(usual_m, beside, np.take(self.heights_m, roof) + _OVER_ROOF_M)
        height_m = np.where(np.isnan(masts_m[:, 2]), usual_m[spot], masts_m[:, 2])
        line = geo.as_points(positions_m) - start
        length_m, direction = np.abs(line).clip(1.0, _FURTHEST_M), np.exp(1j * np.angle(line))
        rays = geo.Rays(start, direction, length_m, height_m, (_ANTENNA_M - height_m) / length_m)
        inside_m, rise = self._walls.obstruction(rays)
        blocked, loss_db = APART * (rise > 0), knife_edge_db(rise * np.sqrt(self.carrier_hz / speed_of_light))
        decades = np.log10(length_m / 100)
        return np.column_stack([blocked, np.log1p(inside_m / 10), loss_db / 20, blocked * decades])

    @cached_property
    def _footprints(self) -> NDArray[np.object_]:
        return shapely.from_wkt(np.array(self.outlines, object), on_invalid="ignore")

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self._footprints)

    @cached_property
    def _walls(self) -> geo.Walls:
        return geo.Walls(self._footprints, np.array(self.heights_m))


def knife_edge_db(fresnel: Floats) -> Floats:
    """The loss behind one edge, by its Fresnel parameter ν (ITU-R P.526): 6.9 + 20 log₁₀(√(u² + 1) + u).

    Here u = ν − 0.1, and there is no loss up to ν = −0.78.
    """
    return (6.9 + 20 / np.log(10) * np.arcsinh(fresnel - 0.1)).clip(min=0)
