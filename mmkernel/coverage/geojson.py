"""A map's cells as GeoJSON, after RFC 7946."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from mmkernel.basics import Floats
from mmkernel.geo import to_degrees, wrapped

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

_DECIMALS = 8  # a millimetre


def write_geojson(coverage: "CoverageMap", path: Path) -> None:
    """One feature on each line."""
    encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for at, (geometry, values) in enumerate(
            zip(_geometries(coverage), _properties(coverage), strict=True)
        ):
            file.write(
                (",\n" if at else "\n")
                + encode({"type": "Feature", "geometry": geometry, "properties": values})
            )
        file.write("\n]}\n")


def _properties(coverage: "CoverageMap") -> Iterator[dict[str, Any]]:
    cells = coverage.cells
    columns = {
        "station": np.array([*coverage.station_names, None], object)[cells.station],
        "mean": np.where(cells.served, cells.rounded(cells.mean).astype(object), np.array(None)),
        "std": np.where(cells.served, cells.rounded(cells.std).astype(object), np.array(None)),
        "gap_m": cells.gap_m.round(1),
        "no_service": ~cells.served,
    }
    columns |= {
        f"probability_{value:.10g}": cells.probability(value).round(4) for value in coverage.thresholds
    }
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, row, strict=True))


def _geometries(coverage: "CoverageMap") -> Iterator[dict[str, Any]]:
    """Anticlockwise rings within ±180°. One that crosses the antimeridian is cut in two (section 3.1.9)."""
    grid = coverage.grid
    rings = to_degrees(grid.outlines(coverage.cells.number), grid.plane.geographic, coverage.crs)
    assert rings is not None
    sides = wrapped(rings - rings[:, :1])
    mirrored = sides[:, 1, 0] * sides[:, 3, 1] < sides[:, 1, 1] * sides[:, 3, 0]  # as by some projections
    sides[mirrored] = sides[mirrored, ::-1]
    rings = (wrapped(rings[:, :1]) + sides).round(_DECIMALS)
    for ring, furthest in zip(rings, np.abs(rings[..., 0]).max(axis=1), strict=True):
        yield _cut(ring) if furthest > 180 else {"type": "Polygon", "coordinates": [ring.tolist()]}


def _cut(ring: Floats) -> dict[str, Any]:
    world = shapely.box(-180, -90, 180, 90)
    turned = (shapely.Polygon(ring + np.array([turn, 0])).intersection(world) for turn in (-360, 0, 360))
    parts = shapely.orient_polygons([part for part in turned if part.area > 0])
    polygons = [[shapely.get_coordinates(part).round(_DECIMALS).tolist()] for part in parts]
    if len(polygons) == 1:
        return {"type": "Polygon", "coordinates": polygons[0]}
    return {"type": "MultiPolygon", "coordinates": polygons}
