"""What stations know of where things are, turned into the observations that the radio model takes."""

import math

import numpy as np
from scipy.spatial import KDTree

from mmkernel.arrays import Floats, Ints, Points
from mmkernel.bandit.aware.ground import Ground
from mmkernel.bandit.aware.radio import AIM, BEARING, COLUMNS, DEPTH, NOBODY, RANGE
from mmkernel.bandit.aware.survey import Survey
from mmkernel.bandit.trend import log_distance
from mmkernel.geo import Depths, Tracks
from mmkernel.io import State
from mmkernel.ragged import distinct

_MARKS_AT_ONCE = 2048  # each draws a disc, unless an earlier lot has been there


class Surroundings:
    """The stations' places, and the ground between them. An *offset* leads from a station to a vehicle."""

    def __init__(self, tracks: bool) -> None:
        self.survey, self._ground = Survey(), Ground(Tracks() if tracks else None, None)

    def set_layout(self, stations: Ints, places: Points, buildings: Depths | None) -> None:
        """Take in known positions, which start a new frame."""
        self._ground = Ground(self._ground.tracks and Tracks(), buildings)
        self.survey.fix(stations, places)

    def locate(self, vehicle: Ints, stations: Ints, offsets: Points) -> Points:
        """Each vehicle's place, as :meth:`Survey.locate` finds it. The vehicle leaves a track there."""
        places, joined = self.survey.locate(vehicle, stations, offsets)
        if tracks := self._ground.tracks:
            if joined:  # the tracks were drawn in frames that have now moved
                self._ground = self._ground._replace(tracks=(tracks := Tracks()))
            tracks.mark(places)
        return places

    def retrace(self, step: Ints, stations: Ints, offsets: Points) -> None:
        """Place a log's masts and lay its tracks, from ``n`` sightings of vehicles in numbered steps."""
        self.survey.locate(distinct(step)[1], stations, offsets)
        self.mark(stations, offsets)

    def mark(self, stations: Ints, offsets: Points) -> None:
        """Leave tracks at offsets from those stations whose places are known."""
        if self._ground.tracks:
            masts = self.survey.find(stations)
            places = (self.survey.place[masts] + offsets)[masts >= 0]
            for part in range(parts := 1 + len(places) // _MARKS_AT_ONCE):
                self._ground.tracks.mark(places[part::parts])

    def nearest(self, stations: Ints, places: Points, count: int, range_m: float) -> tuple[Ints, Points]:
        """``S × count``: which ``places`` are nearest to each station, or −1 out of range; their offsets."""
        masts = self.survey.place[self.survey.find(stations)]
        tree = KDTree(places.view(float).reshape(-1, 2), balanced_tree=False)
        _, found = tree.query(masts.view(float).reshape(-1, 2), range(1, count + 1), 0, 2, range_m)
        found[found == len(places)] = -1
        return found, np.where(found < 0, 0, places.take(found) - masts[:, None])

    def observe(self, stations: Ints, offsets: Points, dtype: np.dtype) -> Floats:
        """``6 × …`` observations, with no aim yet, of vehicles at these offsets."""
        seen, bearings = np.full((COLUMNS, *offsets.shape), NOBODY, dtype), np.angle(offsets)
        seen[BEARING], seen[RANGE] = bearings + math.tau * (bearings < 0), log_distance(np.abs(offsets))
        masts = np.broadcast_to(self.survey.find(stations), offsets.shape).ravel()
        starts = self.survey.place[masts]
        along = self._ground.along(starts, starts + offsets.ravel() * (masts >= 0))
        seen[DEPTH:AIM] = along.reshape(-1, *offsets.shape)
        return seen

    def state_dict(self) -> State:
        tracks, buildings = self._ground
        ground = {"tracks": tracks and tracks.gap_m.copy(), "buildings": buildings and [*buildings]}
        return {"survey": self.survey.state_dict(), **ground}

    def load_state_dict(self, state: State) -> None:
        self.survey.load_state_dict(state["survey"])
        tracks = self._ground.tracks and Tracks(state["tracks"])
        self._ground = Ground(tracks, state["buildings"] and Depths(*state["buildings"]))
