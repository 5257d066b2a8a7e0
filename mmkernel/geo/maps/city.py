"""A map reduced to what the simulator needs, in metres east and north of its centre."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import LineString, MultiPolygon, Polygon

from mmkernel.errors import InputError
from mmkernel.io import State


class DownloadError(InputError):
    """A map server could not be reached, or gave no usable answer."""


@dataclass(frozen=True, eq=False)
class City:
    """One connected street network and the buildings around it."""

    origin: tuple[float, float]
    """Longitude and latitude of the point (0, 0), in degrees."""
    nodes_m: NDArray[np.float64]
    """``N × 2`` junctions and bends."""
    edges: NDArray[np.int64]
    """``E × 2`` straight pieces of street, from node to node. A two-way street has both directions."""
    buildings: tuple[Polygon, ...]
    heights_m: NDArray[np.float64]
    """One for each building; NaN where the map gives none."""
    bounds: Polygon | MultiPolygon | None = None
    """The area that was exported or downloaded, if the map states one."""
    notices: tuple[str, ...] = ()
    """What a user should know about how the map was read."""

    @cached_property
    def segments(self) -> NDArray[np.int64]:
        """The edges without their direction, each once."""
        return np.unique(np.sort(self.edges, axis=1), axis=0)

    @cached_property
    def roads(self) -> tuple[LineString, ...]:
        """Centre lines from junction to junction."""
        pieces = shapely.multilinestrings(shapely.linestrings(self.nodes_m[self.segments]))
        return tuple(shapely.get_parts(shapely.line_merge(pieces)))

    def to_state(self) -> State:
        """The city as plain values and arrays."""
        outlines = [shapely.to_wkb(building, hex=True) for building in self.buildings]
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {**state, "buildings": outlines, "bounds": shapely.to_wkb(self.bounds, hex=True)}

    @classmethod
    def from_state(cls, state: State) -> "City":
        """The inverse of :meth:`to_state`."""
        restored = {
            "origin": tuple(state["origin"]),
            "buildings": tuple(shapely.from_wkb(outline) for outline in state["buildings"]),
            "bounds": shapely.from_wkb(state.get("bounds")),
            "notices": tuple(state.get("notices", ())),
        }
        return cls(**{**state, **restored})
