"""A map's cells as a GeoTIFF. Its pixels are the cells themselves, so nothing is resampled."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pyproj import CRS
from rasterio.io import MemoryFile
from rasterio.transform import Affine

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

NO_DATA = -9999.0
_PACIFIC = "+proj=longlat +datum=WGS84 +pm=180 +no_defs"
"""Degrees from the antimeridian. In plain WGS 84, GDAL would not find the half of a map beyond 180°."""


def write_geotiff(coverage: "CoverageMap", path: Path) -> None:
    """Named bands of float32. The tag ``stations`` lists the names for the band ``station``, from 0."""
    grid, cells, unit = coverage.grid, coverage.cells, coverage.reward_unit
    bands = {
        "mean": (cells.mean, unit),
        "std": (cells.std, coverage.std_unit),
        "station": (np.where(cells.served, cells.station, np.nan), ""),
        "gap_m": (cells.gap_m, "m"),
        "no_service": (~cells.served, ""),
    }
    bands |= {f"probability_{value:.10g}": (cells.probability(value), "") for value in coverage.thresholds}
    no_data = NO_DATA if np.nanmin(cells.mean) > NO_DATA / 2 else np.nan
    crs, transform = _placement(coverage)
    shape = {"width": grid.columns, "height": grid.rows, "count": len(bands), "dtype": "float32"}
    storage = {"driver": "GTiff", "compress": "deflate", "tiled": True, "interleave": "band"}
    with MemoryFile() as memory:
        with memory.open(**shape, **storage, crs=crs, transform=transform, nodata=no_data) as raster:
            for band, (name, (values, own_unit)) in enumerate(bands.items(), 1):
                image = grid.raster(cells.number, values)[::-1].astype(np.float32)
                raster.write(np.where(np.isnan(image), np.float32(no_data), image), band)
                raster.set_band_description(band, name)
                raster.set_band_unit(band, own_unit)
            reward = "".join(filter(str.isprintable, coverage.reward_name))
            raster.update_tags(
                reward=reward, stations=json.dumps(coverage.station_names), assumption=coverage.assumption
            )
        path.write_bytes(memory.read())


def _placement(coverage: "CoverageMap") -> tuple[str, Affine]:
    grid, plane = coverage.grid, coverage.grid.plane
    (west, _), (east, north) = plane.coordinates(np.array([grid.corner_m, grid.corner_m + grid.size_m]))
    width, height = grid.cell_m / plane.scale
    crs = "EPSG:4326" if plane.geographic else CRS.from_user_input(coverage.crs).to_wkt()
    if plane.geographic and (west + 180) // 360 != (east + 180) // 360:
        crs, west = _PACIFIC, west % 360 - 180
    elif plane.geographic:
        west = (west + 180) % 360 - 180
    return crs, Affine(width, 0, west, 0, -height, north)
