"""Projections that a user names, such as ``EPSG:32635``."""

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from mmkernel.basics import Floats
from mmkernel.errors import InputError


def projection(crs: str | None, geographic: bool) -> Transformer | None:
    """From the metres of a log in ``crs`` to longitude and latitude; ``None`` if there is no ``crs``."""
    if crs is None:
        return None
    if geographic:
        raise InputError("--crs is for a log in metres, and this one has latitudes and longitudes")
    try:
        system = CRS.from_user_input(crs)
        if system.is_projected and system.axis_info[0].unit_conversion_factor == 1:
            return Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except ProjError as error:
        raise InputError(f"{crs!r} is not a known projection; name one such as EPSG:32635") from error
    raise InputError(f"{crs!r} is not a projection in metres; name one such as EPSG:32635")


def to_degrees(points: Floats, geographic: bool, crs: str | None) -> Floats | None:
    """A log's ``… × 2`` coordinates as longitude and latitude; ``None`` for metres with no ``crs``."""
    if (transformer := projection(crs, geographic)) is None:
        return points if geographic else None
    degrees = np.stack(transformer.transform(points[..., 0], points[..., 1]), axis=-1)
    if not np.isfinite(degrees).all():
        raise InputError(f"the log's positions lie outside the projection {crs!r}")
    return degrees
