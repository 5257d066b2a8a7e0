"""From a traffic file's coordinates to the map's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pyproj import Proj
from pyproj.exceptions import CRSError

from mmkernel.basics import Points
from mmkernel.errors import InputError
from mmkernel.geo import to_metres
from mmkernel.io import xml_events
from mmkernel.sim.traffic.samples import TrafficSamples

Origin = tuple[float, float]
_NEAR_DEG = 1.0
_FAR_M = 1e8


@dataclass(frozen=True)
class TrafficFrame:
    """How to read a file's places and headings."""

    to_map: Callable[[Points], Points]
    turn: float = 0.0
    """The angle from the map's north to the file's, in radians anticlockwise."""

    def convert(self, samples: TrafficSamples) -> TrafficSamples:
        place = self.to_map(samples.place)
        place[~np.isfinite(place)] = _FAR_M  # beyond the reach of the projection
        return replace(samples, place=place, heading=samples.heading + self.turn)


@dataclass(frozen=True)
class Net:
    """Where on Earth a SUMO net lies: its coordinates are the projection's, plus ``offset``."""

    projection: Proj
    offset: complex = 0j

    def to_degrees(self, places: Points) -> Points:
        places = places - self.offset
        return _complex(*self.projection(places.real, places.imag, inverse=True))

    def turn(self, origin: Origin) -> float:
        """SUMO's angles start at the north of its grid, which is up to 3° from true north."""
        centre = complex(*self.projection(*origin)) + self.offset
        south, north = _from_degrees(self.to_degrees(centre + np.array([-10j, 10j])), origin)
        return float(np.angle((north - south) / 1j))


def read_net(path: Path) -> Net:
    """Read the ``<location>`` near the top of a SUMO net."""
    elements = xml_events(path, "start", "SUMO")
    location = next((found for found in elements if found.tag in ("location", "edge", "timestep")), None)
    if location is None or location.tag != "location":
        raise InputError(f"{path} has no <location>; --net takes the .net.xml file that SUMO ran on")
    parameters = location.get("projParameter", "!")
    if parameters in ("!", "-", "."):
        raise InputError(
            f"{path} is nowhere on Earth (projParameter={parameters!r}), so its traffic cannot be put on a "
            "map; build the net from the map with netconvert --osm-files"
        )
    try:
        east, north = map(float, location.get("netOffset", "").split(",")[:2])
        return Net(Proj(parameters), complex(east, north))
    except (ValueError, CRSError) as error:
        raise InputError(f"cannot use the netOffset or projParameter in {path}: {error}") from error


def utm_net(origin: Origin) -> Net:
    """The grid that netconvert gives a net made from OpenStreetMap."""
    return Net(Proj(proj="utm", zone=int((origin[0] + 180) % 360 // 6) + 1, ellps="WGS84"))


def in_degrees(origin: Origin, *, swapped: bool = False, turn: float = 0.0) -> TrafficFrame:
    """For places that are longitude + i·latitude, or the other way round."""
    return TrafficFrame(lambda places: _from_degrees(swap(places) if swapped else places, origin), turn)


def in_net(net: Net, origin: Origin) -> TrafficFrame:
    """For places in a net's coordinates."""
    return TrafficFrame(lambda places: _from_degrees(net.to_degrees(places), origin), net.turn(origin))


def are_degrees_near(places: Points, origin: Origin) -> bool:
    """Whether most places, read as longitude + i·latitude, are in the region of the map."""
    return bool(np.median(np.abs(places - complex(*origin))) < _NEAR_DEG)


def swap(places: Points) -> Points:
    return _complex(places.imag, places.real)


def _from_degrees(places: Points, origin: Origin) -> Points:
    return _complex(*to_metres(np.column_stack([places.real, places.imag]), origin).T)


def _complex(east: np.ndarray, north: np.ndarray) -> Points:
    return np.column_stack([east, north]).view(np.complex128)[:, 0]
