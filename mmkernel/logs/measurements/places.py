"""Positions of masts that stand in a log's own columns."""

import numpy as np

from mmkernel.basics import Floats
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.roles import GEOGRAPHIC, PLANE

SAME_MAST_M = 30.0
FAR_M = 100e3
"""No link is longer."""


def mast_places(fields: FieldReader) -> Floats:
    """``n × 2``: each row's mast, NaN where it has none."""
    axes = GEOGRAPHIC if "mast_lat" in fields.roles else PLANE
    own = FieldReader(fields.table, {axis: fields.roles[f"mast_{axis}"] for axis in axes}, fields.units)
    places = np.column_stack([own.numbers(axis, needed=False) for axis in axes])
    places[np.isnan(places.sum(axis=1)) | ((places == 0).all(axis=1) & (axes == GEOGRAPHIC))] = np.nan
    return places
