"""A flat sheet on which lines of longitude and latitude are straight, for grids and pictures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from mmkernel.basics import Floats
from mmkernel.geo.degrees import metres_per_degree, wrapped


@dataclass(frozen=True, eq=False)
class Plane:
    """Metres east and north of ``origin``. For degrees, the scale is that of the origin's latitude."""

    origin: Floats
    """Longitude and latitude if ``geographic``, else metres."""
    geographic: bool

    @classmethod
    def around(cls, points: Floats, geographic: bool) -> Self:
        """The plane centred on ``n × 2`` points, which may lie on both sides of the 180th meridian."""
        first = cls(points[0], geographic)
        metres = first.metres(points)
        return cls(first.coordinates((metres.min(axis=0) + metres.max(axis=0)) / 2), geographic)

    @property
    def scale(self) -> Floats:
        """Metres in one unit of each coordinate."""
        return metres_per_degree(self.origin[1]) if self.geographic else np.ones(2)

    def metres(self, points: Floats) -> Floats:
        """``… × 2`` coordinates as metres."""
        return self.wrapped(points - self.origin) * self.scale

    def metres_of(self, points: Mapping[str, tuple[float, float]]) -> Floats:
        """``n × 2`` metres of named points, in their order."""
        return self.metres(np.array(list(points.values())).reshape(-1, 2))

    def coordinates(self, metres: Floats) -> Floats:
        """``… × 2`` metres as coordinates. Longitudes run on past 180°, so that no outline tears."""
        return self.origin + metres / self.scale

    def wrapped(self, points: Floats) -> Floats:
        """``… × 2`` coordinates with any longitude brought within ±180°."""
        return wrapped(points) if self.geographic else points
