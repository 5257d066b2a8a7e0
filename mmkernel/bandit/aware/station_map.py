"""One map of stations and vehicles, from contexts alone. A place is a complex number, east + i·north."""

import numpy as np

from mmkernel.bandit.slots import SlotMap, column
from mmkernel.basics import Floats, Ints, Points, least_of_each

_APART_M = 1e6 + 1e3j  # between the origins of frames that nothing ties together: far out of range
_MEMORY = 1000.0  # observations; a station that was moved is found again
_LONGEST_STEP_M = 30.0  # so that one wild position moves no station far
_GIVEN = 0  # the frame of the positions that the user gave


class StationMap(SlotMap):
    """Where the stations stand, by id.

    A vehicle that sees two stations gives the step from one to the other. Stations that such steps join
    share a *frame*, and two frames become one when a vehicle sees into both.
    """

    place: Points = column(0j)
    frame: Ints = column(_GIVEN)
    observations: Floats = column(0.0, key="sightings")
    """Infinite for a position that was given."""

    @property
    def layout(self) -> tuple[Ints, Points]:
        """The ids and places in the frame that has the most."""
        frames = self.frame.take(self.slots)
        slots = self.slots[frames == np.bincount(frames, minlength=1).argmax()]
        return self.keys[slots], self.place[slots]

    def fix(self, stations: Ints, places: Points) -> None:
        """Take these positions as true. Other stations are found anew."""
        self.drop(self.slots)
        slots = self.add(stations)
        self.place[slots] = places
        self.observations[slots] = np.inf

    def locate(self, vehicle: Ints, stations: Ints, offsets: Points) -> tuple[Points, bool]:
        """Each vehicle's place, from ``n`` observations, and whether they joined frames that were known.

        Args:
            vehicle: Which vehicle each observation is of, numbered from 0 with none left out.
            stations: The id of the station in each.
            offsets: From that station to the vehicle.
        """
        known = self.slots
        frames = self.frame.take(known)
        slots = self.open(stations)
        if len(new := np.unique(slots[self.observations.take(slots) == 0])):
            self.frame[new] = self.frame.take(self.slots).max() + 1 + np.arange(len(new))
            self.place[new] = self.frame.take(new) * _APART_M
        while np.ptp(self.frame.take(slots)) and self._join(vehicle, slots, offsets):
            pass
        implied = self.place.take(slots) + offsets
        places = implied.take(least_of_each(vehicle, np.abs(offsets)))
        places += _sums(vehicle, _clipped(implied - places.take(vehicle)), len(places)) / np.bincount(vehicle)
        seen = np.bincount(slots, minlength=len(self.place))
        self.observations += np.where(self.observations < _MEMORY, seen, 0)
        corrections = _sums(slots, _clipped(places.take(vehicle) - implied), len(seen))
        self.place += corrections / np.maximum(self.observations, seen + 1)
        return places, bool((self.frame.take(known) != frames).any())

    def _join(self, vehicle: Ints, slots: Ints, offsets: Points) -> bool:
        """Move each frame that a vehicle sees beside an older one onto that one. False if there is none."""
        frames = self.frame.take(slots)
        implied = self.place.take(slots) + offsets
        anchor = least_of_each(vehicle, frames).take(vehicle)
        if not (apart := frames != frames.take(anchor)).any():
            return False
        parent = np.arange(self.frame.max() + 1)
        shift = np.zeros(len(parent), complex)
        parent[frames[apart]] = frames[anchor[apart]]
        shift[frames[apart]] = (implied[anchor] - implied)[apart]
        while (parent[parent] != parent).any():
            shift = shift + shift[parent]
            parent = parent[parent]
        self.place = self.place + shift[self.frame]
        self.frame = parent[self.frame]
        return True


def _clipped(steps: Points) -> Points:
    return steps / np.maximum(np.abs(steps) / _LONGEST_STEP_M, 1.0)


def _sums(labels: Ints, values: Points, count: int) -> Points:
    return np.bincount(labels, values.real, count) + 1j * np.bincount(labels, values.imag, count)
