"""The streets behind a map."""

import os

import shapely

from mmkernel.coverage.grid import MapGrid
from mmkernel.errors import InputError
from mmkernel.geo import MapSettings, Streets, load_city
from mmkernel.io import PathLike


def load_streets(source: PathLike, grid: MapGrid, crs: str | None) -> Streets:
    """The roads and buildings of a map file in and around a grid."""
    box = shapely.box(*grid.corner_m, *(grid.corner_m + grid.size_m))
    margin_m = 0.35 * grid.size_m.max()  # the picture widens a narrow grid
    streets = Streets.of(load_city(MapSettings(source=os.fspath(source))), grid.plane, crs).near(
        box, margin_m
    )
    if not shapely.intersects(box, streets.roads).any():
        hint = "" if grid.plane.geographic or crs else "; for a log in a projection, pass --crs"
        raise InputError(f"the map {source} has no street in the log's area{hint}")
    return streets
