"""A small simulated drive test, for trying the commands without a log of your own."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import shapely
from scipy.signal import lfilter

from mmkernel.basics import Floats
from mmkernel.errors import InputError
from mmkernel.geo import City, MapSettings, load_city, to_lon_lat
from mmkernel.io import PathLike
from mmkernel.logs import write_csv
from mmkernel.sim.channel import RadioSettings, make_channel
from mmkernel.sim.scene import Fleet, Scene
from mmkernel.sim.stations import place_stations

FILES = ("drive.csv", "stations.csv")

_DISTRICT_M = (-300.0, -790.0, 400.0, -400.0)
"""West, south, east and north edges of the streets around Helsinki's Esplanadi."""
_CELLS = ("A", "B", "C", "D", "E", "F")
_MAST_HEIGHT_M = 10.0
_START = "2025-06-02 09:00:00+03:00"
_SCANS, _SCAN_S = 600, 2.0
_SPEED_M_S, _SPEED_STD_M_S = 9.0, 2.0
_FIX_STD_M = 1.5
_MEMORY = 0.9
"""The correlation of the speed, and of the error of the fix, from one scan to the next."""


def write_example(folder: PathLike, *, seed: int = 0, overwrite: bool = False) -> tuple[Path, ...]:
    """Write ``drive.csv`` and ``stations.csv`` into ``folder``, and return their paths.

    A file of either name that holds something else is refused, unless ``overwrite`` is set.
    """
    tables = {Path(folder) / name: table for name, table in zip(FILES, simulate_drive(seed), strict=True)}
    for path, table in tables.items():
        if path.exists() and not overwrite and not _holds(path, table):
            raise InputError(f"{path} exists already; choose another folder, or pass --overwrite")
    for path, table in tables.items():
        write_csv(path, table)
    return tuple(tables)


def simulate_drive(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The log and the stations of one car that scans six ray-traced 28 GHz cells for 20 minutes."""
    rng = np.random.default_rng(seed)
    area = MapSettings()
    city = _district(load_city(area))
    masts_m = place_stations(city, len(_CELLS), _MAST_HEIGHT_M)
    masts_m = masts_m[masts_m[:, 0].argsort()]
    heights_m = np.nan_to_num(city.heights_m, nan=area.default_height_m)
    channel = make_channel(Scene(city.buildings, heights_m, city.roads, masts_m), RadioSettings(), seed)

    positions_m, velocities_m_s = _drive(city, rng)
    every_cell, first = np.arange(len(_CELLS))[None], np.zeros(1, np.int64)
    rates = [
        channel.links(scan, Fleet(first, position[None], velocity[None]), every_cell).rates(first)[0]
        for scan, (position, velocity) in enumerate(zip(positions_m, velocities_m_s, strict=True))
    ]

    east, north = velocities_m_s.T
    times = pd.date_range(_START, periods=_SCANS, freq=pd.Timedelta(seconds=_SCAN_S))
    scans = pd.DataFrame(
        {
            "time": [time.isoformat() for time in times],
            **_fixes(city, positions_m + _FIX_STD_M * _drift(rng, 2)),
            "speed_kmh": (3.6 * np.hypot(east, north)).round(1),
            "heading_deg": np.degrees(np.arctan2(east, north)).round().astype(int) % 360,
        }
    )
    drive = scans.merge(pd.DataFrame({"cell": _CELLS}), how="cross")
    drive["throughput_mbps"] = (np.ravel(rates) / 1e6).round(1)
    stations = pd.DataFrame({"cell": _CELLS, **_fixes(city, masts_m[:, :2]), "height_m": _MAST_HEIGHT_M})
    return drive.assign(note="simulated"), stations.assign(note="simulated")


def _holds(path: Path, table: pd.DataFrame) -> bool:
    content = table.to_csv(index=False, lineterminator="\n").encode()
    try:
        return path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False


def _district(city: City) -> City:
    """The city with only the district's connected streets, and the buildings that can reflect into them."""
    box = shapely.box(*_DISTRICT_M)
    inside = shapely.contains_xy(box, *city.nodes_m.T)
    edges = city.edges[inside[city.edges].all(axis=1)]
    connected = sorted(max(nx.connected_components(nx.Graph(edges.tolist())), key=len))
    near = np.flatnonzero(shapely.dwithin(box, city.buildings, 100.0))
    return replace(
        city,
        nodes_m=city.nodes_m[connected],
        edges=np.searchsorted(connected, edges[np.isin(edges[:, 0], connected)]),
        buildings=tuple(city.buildings[at] for at in near),
        heights_m=city.heights_m[near],
    )


def _drive(city: City, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """``n × 2`` positions and velocities at each scan."""
    speeds_m_s = np.abs(_SPEED_M_S + _SPEED_STD_M_S * _drift(rng, 1)[:, 0])
    driven_m = (speeds_m_s * _SCAN_S).cumsum()
    route = _survey_route(city, driven_m[-1], rng)
    here, behind = (
        shapely.get_coordinates(shapely.line_interpolate_point(route, driven_m - back)) for back in (0, 0.01)
    )
    direction = (here - behind) / np.linalg.norm(here - behind, axis=1, keepdims=True)
    return here, direction * speeds_m_s[:, None]


def _survey_route(city: City, length_m: float, rng: np.random.Generator) -> shapely.LineString:
    """At each junction, take the street driven least, whichever way its signs point."""
    streets = nx.Graph(city.segments.tolist())
    passes = Counter[frozenset[int]]()
    path = rng.choice(city.segments).tolist()
    while length_m > 0:
        before, here = path[-2:]
        ahead = [node for node in streets[here] if node != before] or [before]
        path.append(min(ahead, key=lambda node: passes[frozenset((here, node))] + rng.random()))
        passes[frozenset(path[-2:])] += 1
        length_m -= float(np.linalg.norm(city.nodes_m[path[-1]] - city.nodes_m[here]))
    return shapely.LineString(city.nodes_m[path])


def _drift(rng: np.random.Generator, columns: int) -> Floats:
    """``n × columns`` of noise that changes slowly, and settles at unit variance."""
    return lfilter([(1 - _MEMORY**2) ** 0.5], [1, -_MEMORY], rng.normal(size=(_SCANS, columns)), axis=0)


def _fixes(city: City, points_m: Floats) -> dict[str, Floats]:
    lon, lat = to_lon_lat(points_m, city.origin).T
    return {"lat": lat.round(6), "lon": lon.round(6)}
