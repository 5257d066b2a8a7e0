"""A map as one web page that needs no network. Leaflet and the data are written into it."""

import base64
import json
import re
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.cm import ScalarMappable
from numpy.typing import NDArray

from mmkernel.basics import Floats
from mmkernel.coverage import style
from mmkernel.coverage.cells import spell_shares
from mmkernel.coverage.drive import polyline

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

_MOST_POINTS = 30_000
_MOST_STREET_POINTS = 250_000


def write_page(coverage: "CoverageMap", path: Path) -> None:
    """Users' text reaches the page only as JSON, and the script shows it only as text."""
    leaflet = Path(str(distribution("XStatic-Leaflet").locate_file("xstatic/pkg/leaflet/data")))
    parts = {
        "leaflet.css": re.sub(r"url\([^)]*\)", "none", (leaflet / "leaflet.css").read_text("utf-8")),
        "leaflet.js": re.sub(r"//# sourceMappingURL=.*", "", (leaflet / "leaflet.js").read_text("utf-8")),
        "data": json.dumps(_data(coverage), separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
        **{name: (files(__name__) / name).read_text("utf-8") for name in ("page.css", "page.js")},
    }
    template = (files(__name__) / "page.html").read_text("utf-8")
    path.write_text(re.sub(r"\{\{([\w.]+)\}\}", lambda slot: parts[slot[1]], template), encoding="utf-8")


def _data(coverage: "CoverageMap") -> dict[str, Any]:
    grid, cells, plane = coverage.grid, coverage.cells, coverage.grid.plane
    spots = _spots(coverage)
    dead = coverage.describe()["no_service"]
    outage = f"No service on {spell_shares(dead['area_share'], dead['route_share'])}."
    return {
        "quantity": style.quantity(coverage),
        "unit": coverage.reward_unit,
        "stdUnit": coverage.std_unit,
        "notes": [*[outage] * bool(dead["cells"]), coverage.assumption, style.fading(coverage)],
        "credit": "" if coverage.streets is None else style.CREDIT,
        "colours": {"noService": style.NO_SERVICE, "outage": style.OUTAGE},
        "plane": {
            "origin": plane.origin.tolist(),
            "scale": plane.scale.tolist(),
            "geographic": plane.geographic,
        },
        "grid": {
            "corner": grid.corner_m.tolist(),
            "cell": grid.cell_m,
            "columns": grid.columns,
            "rows": grid.rows,
        },
        "stations": coverage.station_names,
        "stationColours": _bytes(style.best_stations(coverage)[1]).tolist(),
        "scales": {
            "mean": _scale(style.reward_scale(coverage), np.r_[cells.mean, spots["reward"]]),
            "std": _scale(style.std_scale(coverage), cells.std),
            "probability": _scale(style.PROBABILITY, np.empty(0)),
        },
        "thresholds": [
            {
                "value": value,
                "level": style.level(coverage, value),
                "shares": spell_shares(*coverage.shares(value)),
            }
            for value in coverage.thresholds
        ],
        "cells": {
            "number": _packed(cells.number, "<i4"),
            "station": _packed(cells.station, "<i4"),
            "mean": _packed(cells.mean, "<f4"),
            "std": _packed(cells.std, "<f4"),
            "gap": _packed(cells.gap_m.clip(max=2**16 - 1).round(), "<u2"),
            "opacity": _packed((255 * style.opacity(coverage)).round(), "u1"),
        },
        "measurements": {
            "at": _packed(spots[["east", "north"]].to_numpy(), "<f4"),
            "reward": _packed(spots["reward"].to_numpy(), "<f4"),
            "station": _packed(spots["station"].to_numpy(), "<i4"),
            "count": _packed(spots["count"].to_numpy(), "<i4"),
        },
        "masts": [
            {"name": name, "at": plane.metres(np.array(at)).round(2).tolist()}
            for name, at in coverage.masts.items()
        ],
        "mastKind": "Learned mast" if coverage.masts_learned else "Mast",
        "lines": _lines(coverage),
    }


def _packed(values: NDArray[Any], kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _bytes(colours: Floats) -> NDArray[np.uint8]:
    return (255 * colours[:, :3]).round().astype(np.uint8)


def _scale(scale: ScalarMappable, shown: Floats) -> dict[str, Any]:
    low, high = map(float, scale.get_clim())
    shades = _bytes(scale.to_rgba(np.linspace(low, high, 128))).tolist()
    ticks = list(style.ticks(scale, shown).items())
    return {
        "low": low,
        "high": high,
        "shades": shades,
        "ticks": ticks,
        "clipped": style.clipped(scale, shown),
    }


def _spots(coverage: "CoverageMap") -> pd.DataFrame:
    """The mean measurement at each spot, of the station whose mean is best there, as in the cells.

    Spots grow until they are few enough for a browser. Their order favours no reward where dots overlap.
    """
    drive, spot_m = coverage.drive, coverage.grid.cell_m / 10
    while True:
        distinct, spot = np.unique(np.round(drive.points_m / spot_m) @ (1, 1j), return_inverse=True)
        if len(distinct) <= _MOST_POINTS:
            break
        spot_m *= 2
    east, north = drive.points_m.T
    rows = pd.DataFrame({"east": east, "north": north, "reward": drive.rewards, "station": drive.station})
    by_station = rows.assign(spot=spot).groupby(["spot", "station"])
    means = by_station.mean().assign(count=by_station.size()).reset_index()
    return means.loc[means.groupby("spot")["reward"].idxmax()]


def _lines(coverage: "CoverageMap") -> dict[str, str]:
    """Each kind of line as one run of points, with NaN between its pieces."""
    drive, streets, tolerance_m = coverage.drive, coverage.streets, coverage.grid.cell_m / 20
    lines = {"route": _thinned(polyline(drive.route_m)), "outages": _thinned(polyline(drive.outages_m))}
    if streets is not None:
        mapped = shapely.STRtree(shapely.points(coverage.grid.centres_m(coverage.cells.number[::7])))
        for name, shapes in (
            ("roads", streets.roads),
            ("buildings", shapely.get_exterior_ring(streets.buildings)),
        ):
            shapes = shapely.simplify(shapes, tolerance_m)
            if shapely.get_num_points(shapes).sum() > _MOST_STREET_POINTS:  # then those nearest to the drive
                gaps_m = mapped.query_nearest(shapes, return_distance=True, all_matches=False)[1]
                shapes = shapes[np.argsort(gaps_m)]
                shapes = shapes[np.cumsum(shapely.get_num_points(shapes)) <= _MOST_STREET_POINTS]
            points, owner = shapely.get_coordinates(shapes, return_index=True)
            lines[name] = np.insert(points, np.flatnonzero(np.diff(owner)) + 1, np.nan, axis=0)
    return {name: _packed(points, "<f4") for name, points in lines.items()}


def _thinned(line: Floats) -> Floats:
    """With every break, and the points beside it."""
    breaks = np.isnan(line[:, 0])
    regular = np.arange(len(line)) % (1 + len(line) // (2 * _MOST_POINTS)) == 0
    return line[regular | breaks | np.roll(breaks, 1) | np.roll(breaks, -1)]
