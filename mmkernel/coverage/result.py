"""A coverage map, and its files."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.coverage.cells import MappedCells
from mmkernel.coverage.drive import Drive
from mmkernel.coverage.grid import MapGrid
from mmkernel.geo import Streets
from mmkernel.io import PathLike, atomic_path, writing
from mmkernel.logs import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = (
    *(f"coverage.{kind}" for kind in ("png", "csv", "geojson", "tif", "html")),
    "coverage-probability.png",
)


@dataclass(frozen=True, eq=False, repr=False)
class CoverageMap:
    """``n`` predictions, one for each cell and each station measured near it: by cell, the best first."""

    grid: MapGrid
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
    reward_unit: str = ""
    thresholds: tuple[float, ...] = ()
    """The rewards for which the files give the probability of being reached."""
    drive: Drive = field(default_factory=Drive)
    """The log's measurements, route and outages."""
    no_service: tuple[Ints, Floats] | None = None
    """The cells around outages, which have no predictions, and their distances from an outage."""

    @property
    def std_unit(self) -> str:
        """The unit of a difference of rewards."""
        return "dB" if self.reward_unit.startswith("dB") else self.reward_unit

    @cached_property
    def cells(self) -> MappedCells:
        """The best prediction of each cell, and then the cells with no service."""
        best = self.best
        cells = MappedCells(self.cell[best], self.station[best], self.mean[best], self.std[best], self.gap_m)
        return cells if self.no_service is None else cells.with_dead(*self.no_service)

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
        place = self._places(self.cell[rows])
        names = np.array(self.station_names, dtype=object)[self.station[rows]]
        return pd.DataFrame({"station": names, **place, "mean": self.mean[rows], "std": self.std[rows]})

    def shares(self, threshold: float) -> tuple[float, float]:
        """The shares of the area and of the route whose best mean is at least ``threshold``.

        The area is every mapped cell, and the route those that it runs through. No service is below.
        """
        reached, driven = self.cells.mean >= threshold, self._driven
        return float(reached.mean()), float(reached[driven].mean()) if driven.any() else math.nan

    def describe(self) -> dict[str, Any]:
        """The map's figures as JSON values. A share of the route is ``None`` if the map holds none of it."""

        def plain(share: float) -> float | None:
            return None if math.isnan(share) else share

        dead, shares = ~self.cells.served, {value: self.shares(value) for value in self.thresholds}
        return {
            "reward": self.reward_name,
            "unit": self.reward_unit,
            "cells": len(dead),
            "cell_m": self.grid.cell_m,
            "reach_m": self.reach_m,
            "no_service": {
                "cells": int(dead.sum()),
                "area_share": float(dead.mean()),
                "route_share": float(dead[self._driven].mean()) if self._driven.any() else None,
            },
            "thresholds": [
                {"value": value, "area_share": area, "route_share": plain(route)}
                for value, (area, route) in shares.items()
            ],
            "assumption": self.assumption,
            "notices": list(self.notices),
        }

    def figure(self) -> "Figure":
        """Draw the expected reward, its uncertainty and the best station."""
        from mmkernel.coverage.picture import draw

        return draw(self)

    def save(self, folder: PathLike) -> tuple[Path, ...]:
        """Write the map's files over any earlier map's, and return their paths.

        They are ``coverage.png``, ``.csv``, ``.geojson``, ``.tif`` and ``.html``, and with thresholds
        ``coverage-probability.png``. A log in metres with no ``crs`` is nowhere on Earth, so it gets no
        GeoJSON and no GeoTIFF.
        """
        from mmkernel.coverage import geojson, geotiff, page, picture

        on_earth = self.grid.plane.geographic or self.crs is not None
        writers = (
            picture.write_picture,
            CoverageMap._write_table,
            geojson.write_geojson if on_earth else None,
            geotiff.write_geotiff if on_earth else None,
            page.write_page,
            picture.write_probabilities if self.thresholds else None,
        )
        files = {Path(folder) / name: write for name, write in zip(FILES, writers, strict=True)}
        with writing(f"into {folder}"):
            with ExitStack() as together:  # no file is replaced before all are complete
                for path, write in files.items():
                    if write:
                        write(self, together.enter_context(atomic_path(path)))
            for path in (path for path, write in files.items() if not write):
                path.unlink(missing_ok=True)  # it would belong to another map

        return tuple(path for path, write in files.items() if write)

    @cached_property
    def _driven(self) -> Bools:
        return np.isin(self.cells.number, self.drive.route_cells(self.grid))

    def _places(self, cells: Ints) -> dict[str, Floats]:
        east, north = self.grid.centres(cells).T
        return {"lat": north, "lon": east} if self.grid.plane.geographic else {"x": east, "y": north}

    def _write_table(self, path: Path) -> None:
        """A cell with no service has one row, with no station and no values."""
        cells = self.cells
        table = self.table().assign(mean=cells.rounded(self.mean), std=cells.rounded(self.std))
        dead = pd.DataFrame(self._places(cells.number[~cells.served]))
        write_csv(path, pd.concat([table, dead], ignore_index=True))

    def __repr__(self) -> str:
        return f"<CoverageMap: {len(self.cells.number):,} cells of {self.grid.cell_m:g} m>"
