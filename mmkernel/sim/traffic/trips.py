"""Vehicles that arrive as a Poisson process and drive shortest legal routes at a steady speed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from mmkernel.geo import City
from mmkernel.sim.scene import Fleet
from mmkernel.sim.traffic.settings import TrafficSettings

_KMH = 1 / 3.6
_TRIP_SPREAD = 1 / 3
_ORIGIN_TRIES = 20
_SAMPLE_TRIPS = 30
_ARRIVAL_STREAM, _TRIP_STREAM = 0x7A11, 0x7219
"""Keep these draws apart from the channel's and the policies', which start from the same seed."""


@dataclass(frozen=True, eq=False)
class _Trip:
    vehicle: int
    end_s: float
    times_s: NDArray[np.float64]
    """When each leg of the route begins."""
    legs: NDArray[np.float64]
    """``n × 4``: position and velocity at those times."""

    def state(self, time_s: float) -> tuple[float, float, float, float]:
        leg = self.times_s.searchsorted(time_s, "right") - 1
        x, y, vx, vy = self.legs[leg].tolist()
        elapsed = time_s - self.times_s.item(leg)
        return x + vx * elapsed, y + vy * elapsed, vx, vy


class Router:
    """Draws routes of a given length that respect one-way streets."""

    def __init__(self, city: City) -> None:
        self._nodes_m = city.nodes_m
        start, end = city.edges.T
        lengths = np.linalg.norm(city.nodes_m[end] - city.nodes_m[start], axis=1)
        self._graph = csr_array((lengths, (start, end)), shape=(len(city.nodes_m),) * 2)
        self._longest_edge_m = lengths.max()
        self._origins, self._origin_share = start, lengths.cumsum() / lengths.sum()

    def route(self, length_m: float, rng: np.random.Generator) -> NDArray[np.float64]:
        """``n × 2`` points of a shortest path from a random origin that is at least ``length_m`` long.

        Origins are weighted by road length. Where the map has no such path, the longest one found.
        """
        best: tuple[float, list[int]] = (0.0, [])
        for _ in range(_ORIGIN_TRIES):
            origin = self._origins[self._origin_share[:-1].searchsorted(rng.random())]
            distance, previous = dijkstra(
                self._graph, indices=origin, limit=length_m + self._longest_edge_m, return_predecessors=True
            )
            distance[np.isinf(distance)] = 0.0
            # The nodes at which a path first reaches the length: one for each street that far out.
            goals = np.flatnonzero((distance >= length_m) & (distance[previous.clip(0)] < length_m))
            path = [int(rng.choice(goals) if len(goals) else distance.argmax())]
            while path[-1] != origin:
                path.append(previous.item(path[-1]))
            best = max(best, (distance[path[0]], path))
            if len(goals):
                break
        return self._nodes_m[best[1][::-1]]


class Traffic:
    """The fleet at any time from 0 on, as a function of the city, the settings and the seed alone.

    Arrivals begin one longest trip before time 0, so the roads are already in their steady state.
    Only the vehicles now on the road are held. Stepping forwards is cheapest, but any order works.
    """

    def __init__(self, city: City, settings: TrafficSettings, seed: int) -> None:
        self._router, self._settings, self._seed = Router(city), settings, seed
        self._longest_trip_s = settings.trip_m * (1 + _TRIP_SPREAD) / (settings.min_speed_kmh * _KMH)
        self._rewind()

    def _rewind(self) -> None:
        self._arrivals = np.random.default_rng([self._seed, _ARRIVAL_STREAM])
        self._time_s = -self._longest_trip_s
        self._next_vehicle, self._next_arrival_s = 0, self._time_s + self._gap_s()
        self._trips: list[_Trip] = []

    def fleet(self, time_s: float) -> Fleet:
        """The vehicles on the road at ``time_s``."""
        if time_s < self._time_s:
            self._rewind()
        self._time_s = time_s
        while self._next_arrival_s <= time_s:
            if self._next_arrival_s > time_s - self._longest_trip_s:
                self._trips.append(self._trip(self._next_vehicle, self._next_arrival_s))
            self._next_vehicle += 1
            self._next_arrival_s += self._gap_s()
        self._trips = [trip for trip in self._trips if trip.end_s > time_s]
        states = np.array([trip.state(time_s) for trip in self._trips]).reshape(-1, 4)
        ids = np.array([trip.vehicle for trip in self._trips], dtype=np.int64)
        return Fleet(ids, states[:, :2].copy(), states[:, 2:].copy())

    def peak_vehicles(self) -> int:
        """A size that the fleet hardly exceeds: its mean by Little's law, and four standard deviations."""
        duration_s = np.mean([self._trip(vehicle, 0.0).end_s for vehicle in range(_SAMPLE_TRIPS)])
        mean = self._settings.arrival_rate * duration_s
        return int(mean + 4 * np.sqrt(mean)) + 1

    def _gap_s(self) -> float:
        return self._arrivals.exponential(1 / self._settings.arrival_rate)

    def _trip(self, vehicle: int, start_s: float) -> _Trip:
        rng = np.random.default_rng([self._seed, _TRIP_STREAM, vehicle])
        speed_mps = rng.uniform(self._settings.min_speed_kmh, self._settings.max_speed_kmh) * _KMH
        length_m = self._settings.trip_m * rng.uniform(1 - _TRIP_SPREAD, 1 + _TRIP_SPREAD)
        points = self._router.route(length_m, rng)
        steps = np.diff(points, axis=0)
        durations_s = np.linalg.norm(steps, axis=1) / speed_mps
        times_s = start_s + np.concatenate([[0.0], durations_s.cumsum()])
        end_s = min(times_s[-1], start_s + length_m / speed_mps)
        return _Trip(vehicle, end_s, times_s[:-1], np.hstack([points[:-1], steps / durations_s[:, None]]))
