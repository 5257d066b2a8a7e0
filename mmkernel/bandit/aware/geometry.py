"""What stations know of where things are, turned into the observations that the radio model takes."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mmkernel.bandit.aware.radio import NOBODY
from mmkernel.bandit.aware.station_map import StationMap
from mmkernel.bandit.aware.tracks import Tracks
from mmkernel.basics import Ints, Points, distinct
from mmkernel.context import NEAREST_M, REFERENCE_M
from mmkernel.geo import Depths
from mmkernel.gp import Placement
from mmkernel.io import State

_MARKS_AT_ONCE = 2048  # each draws a disc, unless an earlier lot has been there
_WALL_M = 2.0  # a footprint may be this far off
_STREET_M = 8.0  # a line that keeps this near to tracks runs along a street, and is taken as clear
_BLOCK_M = 20.0  # one that strays this far crosses a block


class Geometry:
    """The stations' places, and the ground between them. An *offset* leads from a station to a vehicle."""

    def __init__(self, placement: Placement, *, tracks: bool) -> None:
        self.station_map = StationMap()
        self._placement = placement
        self._tracks = Tracks(placement) if tracks else None
        self._buildings: Depths | None = None

    @property
    def has_buildings(self) -> bool:
        return self._buildings is not None

    def set_layout(self, stations: Ints, places: Points, buildings: Depths | None) -> None:
        """Take in known positions, which start a new frame."""
        self._tracks = self._tracks and Tracks(self._placement)
        self._buildings = buildings
        self.station_map.fix(stations, places)

    def locate(self, vehicle: Ints, stations: Ints, offsets: Points) -> Points:
        """Each vehicle's place, as :meth:`StationMap.locate` finds it. The vehicle leaves a track there."""
        places, joined = self.station_map.locate(vehicle, stations, offsets)
        if self._tracks and joined:  # the tracks were drawn in frames that have now moved
            self._tracks = Tracks(self._placement)
        if self._tracks:
            self._tracks.mark(places)
        return places

    def retrace(self, step: Ints, stations: Ints, offsets: Points) -> None:
        """Place a log's masts and lay its tracks, from ``n`` observations of vehicles in numbered steps."""
        self.station_map.locate(distinct(step)[1], stations, offsets)
        self.mark(stations, offsets)

    def mark(self, stations: Ints, offsets: Points) -> None:
        """Leave tracks at offsets from those stations whose places are known."""
        if self._tracks:
            masts = self.station_map.find(stations)
            places = (self.station_map.place[masts] + offsets)[masts >= 0]
            parts = 1 + len(places) // _MARKS_AT_ONCE
            for part in range(parts):
                self._tracks.mark(places[part::parts])

    def nearest(self, stations: Ints, places: Points, count: int, range_m: float) -> tuple[Ints, Points]:
        """``S × count``: which ``places`` are nearest to each station, or −1 out of range; their offsets."""
        masts = self.station_map.place[self.station_map.find(stations)]
        tree = KDTree(places.view(float).reshape(-1, 2), balanced_tree=False)
        _, found = tree.query(
            masts.view(float).reshape(-1, 2), range(1, count + 1), distance_upper_bound=range_m
        )
        found[found == len(places)] = -1
        return found, np.where(found < 0, 0, places.take(found) - masts[:, None])

    def observe(self, stations: Ints, offsets: Points) -> Tensor:
        """``6 × …`` observations, with no aim yet, of vehicles at these offsets from their ``stations``.

        Nothing is known of a line of no length, or of one from a station that has not been placed.
        """
        masts = self.station_map.find(stations.ravel()).reshape(stations.shape)
        starts = self.station_map.place[masts]
        offsets_m = self._placement.send(np.array([offsets.real, offsets.imag]))
        east_m, north_m = offsets_m
        distances_m = torch.hypot(east_m, north_m)
        known = self._placement.send(masts >= 0) & (distances_m > 0)

        gap_m = depth_m = torch.zeros_like(distances_m)
        if self._tracks is not None:
            gap_m = torch.where(known, self._tracks.widest(starts, offsets_m), _STREET_M)
        hidden = (gap_m - _STREET_M) / (_BLOCK_M - _STREET_M)
        if self._buildings is not None:
            depth_m = known * self._deepest(self._buildings, starts, offsets)
            hidden = torch.where(known, 0.5 + depth_m / (2 * _WALL_M), hidden)

        bearings = torch.atan2(north_m, east_m)
        return torch.stack(
            [
                torch.where(bearings < 0, bearings + math.tau, bearings),
                (distances_m.clamp_min(NEAREST_M) / REFERENCE_M).log(),
                0.5 + (depth_m / 6).tanh() / 2,  # where each lies along its curve
                gap_m.sqrt() / 5 - 0.25,
                hidden.clamp(0, 1),
                torch.full_like(bearings, NOBODY),
            ]
        )

    def _deepest(self, buildings: Depths, starts: Points, offsets: Points) -> Tensor:
        starts = np.broadcast_to(starts, offsets.shape).ravel()
        depths_m = buildings.deepest(starts, starts + offsets.ravel())
        return self._placement.send(depths_m).view(offsets.shape)

    def state_dict(self) -> State:
        return {
            "survey": self.station_map.state_dict(),
            "tracks": self._tracks and self._tracks.exported(),
            "buildings": self._buildings and [*self._buildings],
        }

    def load_state_dict(self, state: State) -> None:
        self.station_map.load_state_dict(state["survey"])
        self._tracks = self._tracks and Tracks(self._placement, state["tracks"])
        self._buildings = state["buildings"] and Depths(*state["buildings"])
