"""A city's roads and footprints, laid on the plane of a log."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from numpy.typing import NDArray

from mmkernel.basics import Floats
from mmkernel.geo.degrees import to_lon_lat
from mmkernel.geo.maps.city import City
from mmkernel.geo.plane import Plane
from mmkernel.geo.projections import projection


@dataclass(frozen=True, eq=False)
class Streets:
    """Shapely geometries in the metres of a plane, where a log's vehicles and masts can be put as well."""

    roads: NDArray[np.object_]
    buildings: NDArray[np.object_]
    heights_m: Floats
    """One for each building; NaN where the map gives none."""

    @classmethod
    def of(cls, city: City, plane: Plane, crs: str | None = None) -> Self:
        """A plane in metres with no ``crs`` is measured from the city's centre, as in the simulator."""
        transformer = projection(crs, plane.geographic)

        def placed(points: Floats) -> Floats:
            if plane.geographic or transformer:
                points = to_lon_lat(points, city.origin)
            if transformer:
                points = np.column_stack(
                    transformer.transform(points[:, 0], points[:, 1], direction="INVERSE")
                )
            return plane.metres(points)

        layers = (np.array(shapes, object) for shapes in (city.roads, city.buildings))
        roads, buildings = (shapely.transform(shapes, placed) for shapes in layers)
        return cls(roads, buildings, city.heights_m)

    def near(self, shape: shapely.Geometry, margin_m: float) -> Self:
        """Those that come within ``margin_m`` of a shape."""
        roads, buildings = (
            shapely.dwithin(shape, shapes, margin_m) for shapes in (self.roads, self.buildings)
        )
        return type(self)(self.roads[roads], self.buildings[buildings], self.heights_m[buildings])
