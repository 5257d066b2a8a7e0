"""The shapes of buildings. Of a fit, only this needs a map library, so `Buildings` loads it on first use."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import shapely

from mmkernel import geo
from mmkernel.basics import Floats, Points
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.io import PathLike

if TYPE_CHECKING:
    from mmkernel.logs import Log

_MARGIN_M = 500.0
"""Buildings are kept this far round the log and its masts, which is further than a coverage map reaches."""
_MOST_ROWS = 2000
"""Enough to outline where a log was measured."""


class Footprints:
    """Outlines in well-known text, and their heights in metres."""

    def __init__(self, outlines: Sequence[str], heights_m: Sequence[float]) -> None:
        self._shapes = shapely.from_wkt(np.array(outlines, object), on_invalid="ignore")
        self._heights_m = np.array(heights_m)

    @property
    def are_polygons(self) -> bool:
        return bool((shapely.get_type_id(self._shapes) == shapely.GeometryType.POLYGON).all())

    @cached_property
    def walls(self) -> geo.Walls:
        return geo.Walls(self._shapes, self._heights_m)

    def roofs_m(self, points: Points, within_m: float) -> Floats:
        """Return the height of the tallest building near each point, or 0 where there is none."""
        spots, spot = np.unique(points, return_inverse=True)
        beside, roof = self._tree.query(shapely.points(spots.real, spots.imag), "dwithin", within_m)
        heights_m = np.zeros(len(spots))
        np.maximum.at(heights_m, beside, self._heights_m[roof])
        return heights_m[spot]

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self._shapes)


def outlines_around(
    log: Log, positions: Floats, source: PathLike, crs: str | None
) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """Return the outlines and heights of a map's buildings near a log's ``positions`` and masts.

    They are in metres east and north of the first station.
    """
    frame = log.frame
    settings = geo.MapSettings(source=os.fspath(source))
    masts = frame.origins(log.station_names)
    plane = geo.Plane(masts[0], frame.geographic)
    streets = geo.Streets.of(geo.load_city(settings), plane, crs)
    rows_m = plane.metres(positions[:: -(-len(positions) // _MOST_ROWS)])
    mapped = shapely.convex_hull(shapely.geometrycollections(streets.buildings))
    if (share := shapely.dwithin(mapped, shapely.points(rows_m), 50.0).mean()) < 0.5:
        hint = "" if frame.geographic or crs else "; for a log in a projection, pass --crs"
        raise InputError(f"the map {source} has buildings round only {share:.0%} of the log's rows{hint}")
    heard = masts[np.unique(log.contexts[:, STATION]).astype(int)]
    near = streets.near(shapely.multipoints([*rows_m, *plane.metres(heard)]).convex_hull, _MARGIN_M)
    placed = shapely.transform(
        near.buildings, lambda metres: geo.offsets_m(masts[0], plane.coordinates(metres), frame.geographic)
    )
    heights_m = np.nan_to_num(near.heights_m, nan=settings.default_height_m)
    return tuple(shapely.to_wkt(placed, 2).tolist()), tuple(heights_m.tolist())
