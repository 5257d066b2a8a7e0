"""A coverage map, and its files."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mmkernel.arrays import Floats, Ints
from mmkernel.coverage.grid import Grid
from mmkernel.errors import InputError
from mmkernel.geo import Streets, to_degrees
from mmkernel.io import PathLike, atomic_path
from mmkernel.logs import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("coverage.png", "coverage.csv", "coverage.geojson")


@dataclass(frozen=True, eq=False, repr=False)
class CoverageMap:
    """``n`` predictions, one for each cell and each station measured near it: by cell, the best first."""

    grid: Grid
    station_names: tuple[str, ...]
    cell: Ints
    """``n`` cells of the grid."""
    station: Ints
    """``n`` indices into ``station_names``."""
    mean: Floats
    """``n`` expected rewards, in the log's unit."""
    std: Floats
    """``n`` standard deviations of the expected reward. One measurement varies more."""
    reward_name: str
    reach_m: float
    """How far from its measurements a station is mapped."""
    measured: Floats
    """``m × 2`` positions of the log's rows: longitude and latitude, or metres."""
    masts: dict[str, tuple[float, float]]
    """The stations whose positions are known, in the same coordinates."""
    masts_learned: bool
    """Whether the fit estimated those positions."""
    streets: Streets | None
    crs: str | None
    """The projection of a log in metres."""
    assumption: str
    """The speed and the count that the map is for, as a sentence."""
    notices: tuple[str, ...]

    @cached_property
    def best(self) -> Ints:
        """For each cell, the index of the prediction with the highest mean."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    @cached_property
    def gap_m(self) -> Floats:
        """For each cell, the distance to the nearest measurement."""
        tree = KDTree(self.grid.plane.metres(self.measured))
        return tree.query(self.grid.centres_m(self.cell[self.best]))[0]

    def table(self, *, best: bool = False) -> pd.DataFrame:
        """``station, lat, lon, mean, std``, or ``x, y`` in metres; with ``best``, one row for each cell."""
        rows = self.best if best else slice(None)
        east, north = self.grid.centres(self.cell[rows]).T
        place = {"lat": north, "lon": east} if self.grid.plane.geographic else {"x": east, "y": north}
        names = np.array(self.station_names, dtype=object)[self.station[rows]]
        return pd.DataFrame({"station": names, **place, "mean": self.mean[rows], "std": self.std[rows]})

    def figure(self) -> "Figure":
        """Draw the expected reward, its uncertainty and the best station."""
        from mmkernel.coverage.picture import draw

        return draw(self)

    def save(self, folder: PathLike) -> tuple[Path, ...]:
        """Write ``coverage.png``, ``.csv`` and ``.geojson`` over any earlier map, and return their paths.

        A log in metres with no ``crs`` is nowhere on Earth, so it gets no GeoJSON.
        """
        from mmkernel.coverage.picture import save_figure

        picture, table, polygons = (Path(folder) / name for name in FILES)
        rings = to_degrees(self.grid.outlines(self.cell[self.best]), self.grid.plane.geographic, self.crs)
        write_csv(table, self.table().assign(mean=self._rounded(self.mean), std=self._rounded(self.std)))
        try:
            with atomic_path(picture) as scratch:
                save_figure(self.figure(), scratch)
            if rings is None:
                polygons.unlink(missing_ok=True)  # it would belong to another map
                return picture, table
            with atomic_path(polygons) as scratch, scratch.open("w", encoding="utf-8") as file:
                file.write('{"type":"FeatureCollection","features":[')
                for at, feature in enumerate(self._features(rings)):
                    file.write((",\n" if at else "\n") + json.dumps(feature, separators=(",", ":")))
                file.write("\n]}\n")
        except OSError as error:
            raise InputError(f"cannot write into {folder}: {error.strerror or error}") from error
        return picture, table, polygons

    def _features(self, rings: Floats) -> Iterator[dict[str, Any]]:
        values = (
            self._rounded(self.mean[self.best]),
            self._rounded(self.std[self.best]),
            self.gap_m.round(1),
        )
        for ring, station, mean, std, gap_m in zip(
            rings.round(8), self.station[self.best], *values, strict=True
        ):
            yield {
                "type": "Feature",
                "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]},
                "properties": {
                    "station": self.station_names[station],
                    "mean": mean,
                    "std": std,
                    "gap_m": gap_m,
                },
            }

    def _rounded(self, values: Floats) -> Floats:
        """To five digits of the typical deviation, whatever the unit."""
        return values.round(4 - int(np.floor(np.log10(np.median(self.std) or 1e-6))))

    def __repr__(self) -> str:
        return f"<CoverageMap: {len(self.best):,} cells of {self.grid.cell_m:g} m>"
