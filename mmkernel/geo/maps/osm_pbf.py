"""Read ``.osm.pbf`` files through pyrosm."""

import warnings
from pathlib import Path

import pyrosm

from mmkernel.errors import InputError
from mmkernel.geo.maps.build import Extract
from mmkernel.geo.maps.tags import BUILDING_KEYS, ROAD_KEYS


def read_pbf(path: Path) -> Extract:
    """Read the streets and buildings of an OpenStreetMap PBF file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an empty layer is reported later, if it matters
            osm = pyrosm.OSM(str(path), engine="in_memory")  # the other engine keeps a cache of its own
            _, pieces = osm.get_network("all", nodes=True, extra_attributes=list(ROAD_KEYS)) or (None, None)
            buildings = osm.get_buildings(extra_attributes=list(BUILDING_KEYS))
    except Exception as error:  # damage surfaces from protobuf, zlib, struct or pyrosm itself
        raise InputError(f"{path} is not a readable OpenStreetMap PBF file: {error}") from error
    rows = [] if pieces is None else pieces.to_dict("records")
    return Extract([(list(row["geometry"].coords), row) for row in rows], buildings)
