"""Degrees and metres, maps, footprints and what lies along a line. It knows nothing of radio or traffic.

Names load on first use, so that whoever needs no map needs no map library.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.geo.degrees import (
        ROUGH_METRES_PER_DEGREE,
        displaced,
        distances_m,
        from_compass,
        interpolated,
        offsets_m,
        polar,
        to_lon_lat,
        to_metres,
        wrapped,
    )
    from mmkernel.geo.gpx import gpx_points
    from mmkernel.geo.maps.area import MARGIN_M
    from mmkernel.geo.maps.city import City
    from mmkernel.geo.maps.load import NAMED_MAPS, MapSettings, load_city
    from mmkernel.geo.plane import Plane
    from mmkernel.geo.projections import to_degrees
    from mmkernel.geo.rasters import Depths
    from mmkernel.geo.streets import Streets
    from mmkernel.geo.walls import Rays, Walls, as_points, cross

open_door(__name__)
