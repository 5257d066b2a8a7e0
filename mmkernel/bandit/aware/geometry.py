"""What stations know of where things are, turned into the observations that the radio model takes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mmkernel.bandit.aware.radio import AIM, BEARING, COLUMNS, DEPTH, NOBODY, RANGE
from mmkernel.bandit.aware.station_map import StationMap
from mmkernel.basics import Floats, Ints, Points, distinct
from mmkernel.context import log_distance
from mmkernel.geo import Depths, Tracks
from mmkernel.io import State

_MARKS_AT_ONCE = 2048  # each draws a disc, unless an earlier lot has been there
_WALL_M = 2.0  # a footprint may be this far off
_LINES_AT_ONCE = 1024  # which stay in the cache
_STREET_M = 8.0  # a line that keeps this near to tracks runs along a street, and is taken as clear
_BLOCK_M = 20.0  # one that strays this far crosses a block


class Geometry:
    """The stations' places, and the ground between them. An *offset* leads from a station to a vehicle."""

    def __init__(self, tracks: bool) -> None:
        self.station_map = StationMap()
        self._ground = Ground(Tracks() if tracks else None, None)

    @property
    def has_buildings(self) -> bool:
        return self._ground.buildings is not None

    def set_layout(self, stations: Ints, places: Points, buildings: Depths | None) -> None:
        """Take in known positions, which start a new frame."""
        self._ground = Ground(self._ground.tracks and Tracks(), buildings)
        self.station_map.fix(stations, places)

    def locate(self, vehicle: Ints, stations: Ints, offsets: Points) -> Points:
        """Each vehicle's place, as :meth:`StationMap.locate` finds it. The vehicle leaves a track there."""
        places, joined = self.station_map.locate(vehicle, stations, offsets)
        if self._ground.tracks and joined:  # the tracks were drawn in frames that have now moved
            self._ground = self._ground._replace(tracks=Tracks())
        if self._ground.tracks:
            self._ground.tracks.mark(places)
        return places

    def retrace(self, step: Ints, stations: Ints, offsets: Points) -> None:
        """Place a log's masts and lay its tracks, from ``n`` observations of vehicles in numbered steps."""
        self.station_map.locate(distinct(step)[1], stations, offsets)
        self.mark(stations, offsets)

    def mark(self, stations: Ints, offsets: Points) -> None:
        """Leave tracks at offsets from those stations whose places are known."""
        if self._ground.tracks:
            masts = self.station_map.find(stations)
            places = (self.station_map.place[masts] + offsets)[masts >= 0]
            parts = 1 + len(places) // _MARKS_AT_ONCE
            for part in range(parts):
                self._ground.tracks.mark(places[part::parts])

    def nearest(self, stations: Ints, places: Points, count: int, range_m: float) -> tuple[Ints, Points]:
        """``S × count``: which ``places`` are nearest to each station, or −1 out of range; their offsets."""
        masts = self.station_map.place[self.station_map.find(stations)]
        tree = KDTree(places.view(float).reshape(-1, 2), balanced_tree=False)
        _, found = tree.query(
            masts.view(float).reshape(-1, 2), range(1, count + 1), distance_upper_bound=range_m
        )
        found[found == len(places)] = -1
        return found, np.where(found < 0, 0, places.take(found) - masts[:, None])

    def observe(self, stations: Ints, offsets: Points, dtype: np.dtype) -> Floats:
        """``6 × …`` observations, with no aim yet, of vehicles at these offsets."""
        seen = np.full((COLUMNS, *offsets.shape), NOBODY, dtype)
        bearings = np.angle(offsets)
        seen[BEARING] = bearings + math.tau * (bearings < 0)
        seen[RANGE] = log_distance(np.abs(offsets))
        masts = np.broadcast_to(self.station_map.find(stations), offsets.shape).ravel()
        starts = self.station_map.place[masts]
        along = self._ground.along(starts, starts + offsets.ravel() * (masts >= 0))
        seen[DEPTH:AIM] = along.reshape(-1, *offsets.shape)
        return seen

    def state_dict(self) -> State:
        tracks, buildings = self._ground
        ground = {"tracks": tracks and tracks.gap_m.copy(), "buildings": buildings and [*buildings]}
        return {"survey": self.station_map.state_dict(), **ground}

    def load_state_dict(self, state: State) -> None:
        self.station_map.load_state_dict(state["survey"])
        tracks = self._ground.tracks and Tracks(state["tracks"])
        self._ground = Ground(tracks, state["buildings"] and Depths(*state["buildings"]))


class Ground(NamedTuple):
    """What stations know of the ground."""

    tracks: Tracks | None
    buildings: Depths | None

    def along(self, starts: Points, ends: Points) -> Floats:
        """``3 × n``: the depth, the gap and how surely each line is blocked, as observations hold them.

        A line of no length is one of which nothing is known.
        """
        depth_m, gap_m = np.zeros((2, len(starts)))
        gap_m += _STREET_M * (self.tracks is not None)
        known = np.flatnonzero(starts != ends)
        for rows in np.array_split(known, 1 + len(known) // _LINES_AT_ONCE):
            if self.tracks is not None:
                gap_m[rows] = self.tracks.widest(starts[rows], ends[rows])
            if self.buildings is not None:
                depth_m[rows] = self.buildings.deepest(starts[rows], ends[rows])
        hidden = (gap_m - _STREET_M) / (_BLOCK_M - _STREET_M)
        if self.buildings is not None:
            hidden[known] = 0.5 + depth_m[known] / (2 * _WALL_M)
        return np.array([*as_shares(depth_m, gap_m), hidden.clip(0, 1)])


def as_shares(depth_m: Floats, gap_m: Floats) -> tuple[Floats, Floats]:
    """Where depths and gaps lie along their curves."""
    return 0.5 + np.tanh(depth_m / 6) / 2, np.sqrt(gap_m) / 5 - 0.25
