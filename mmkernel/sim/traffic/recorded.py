"""The vehicles of a traffic file, period by period."""

import hashlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mmkernel.basics import Ints
from mmkernel.errors import InputError
from mmkernel.geo import City
from mmkernel.sim.memory import require_memory
from mmkernel.sim.scene import Fleet
from mmkernel.sim.traffic.placing import MOVED, OFF_MAP, OFF_ROAD, REACH_M, Roads
from mmkernel.sim.traffic.resample import Resampler
from mmkernel.sim.traffic.samples import TrafficFile, TrafficSamples
from mmkernel.sim.traffic.settings import TrafficSettings

COUNTS = {"vehicles_moved_to_road": MOVED, "vehicles_off_road": OFF_ROAD, "vehicles_off_map": OFF_MAP}
_ROW_BYTES = 200
"""For a vehicle in a period, with the copies that sorting makes."""


class RecordedTraffic:
    """SUMO's floating-car data or GPS traces, on a city's roads.

    The file is streamed, and only the vehicles on the roads at the start of each of ``periods`` periods
    are held. Asking for a later period reads it again. A vehicle that leaves the roads and returns
    has a new id.

    Attributes:
        periods: how many of the periods asked for the file covers. Later ones have no vehicles.
        names: for each id, the vehicle's name in the file.
        notices: what a user should know about how the file was read.
        checksum: of all that was read, which tells whether a run can be resumed.
    """

    def __init__(self, city: City, settings: TrafficSettings, period_s: float, periods: int) -> None:
        self._roads, self._origin = Roads(city), city.origin
        self._settings, self._period_s = settings, period_s
        self._path = Path(str(settings.file)).expanduser()
        reading = self._load(periods)
        self.notices = (*reading.notices, *self._losses(reading))
        columns = (np.ascontiguousarray(column).data for column in vars(self._rows).values())
        self.checksum = hashlib.sha256(b"".join(hashlib.sha256(c).digest() for c in columns)).hexdigest()[:12]

    def fleet(self, time_s: float) -> Fleet:
        """The vehicles in the period that holds ``time_s``."""
        period = int(time_s / self._period_s + 1e-6)
        if period >= self.periods == self._asked:
            self._load(2 * period)
        rows = self._rows[slice(*self._rows.time_s.searchsorted([period, period + 1]))]
        velocities = rows.speed_mps * np.exp(1j * rows.heading)
        at_m, moving_mps = (
            np.column_stack([points.real, points.imag]) for points in (rows.place, velocities)
        )
        return Fleet(rows.vehicle.copy(), at_m, moving_mps, rows.heading.copy())

    def peak_vehicles(self) -> int:
        """The size of the largest fleet."""
        return int(self._counts[:, :OFF_ROAD].sum(axis=1).max())

    def counts(self, periods: int) -> dict[str, int]:
        """Vehicles that were moved or left out, summed over the first ``periods``."""
        return {name: int(self._counts[:periods, state].sum()) for name, state in COUNTS.items()}

    def _load(self, periods: int) -> TrafficFile:
        reading, parts = TrafficFile(self._path), []
        counts = np.zeros((periods, OFF_MAP + 1), np.int64)
        self._asked = periods
        for rows in self._resampled(reading, periods):
            place, states = self._roads.place(rows.place)
            np.add.at(counts, (rows.time_s.astype(np.int64), states), 1)
            parts.append(replace(rows, place=place)[states < OFF_ROAD])
            remedy = "run fewer --periods, or choose a smaller map"
            require_memory(sum(map(len, parts)) * _ROW_BYTES, f"holding the vehicles of {self._path}", remedy)
        self._counts = counts[: self.periods]
        rows = TrafficSamples.joined(parts).by_vehicle()
        if not len(rows):
            raise InputError(self._why_none())
        ids, self.names = _stays(rows, list(reading.names))
        self._rows = replace(rows, vehicle=ids)[np.lexsort((ids, rows.time_s))]
        return reading

    def _resampled(self, reading: TrafficFile, periods: int) -> Iterator[TrafficSamples]:
        from mmkernel.sim.traffic.files import read_pieces

        start_s, resampler = self._settings.start_s, None
        pieces: Any = read_pieces(
            reading, self._settings.net, self._origin, start_s + periods * self._period_s
        )
        with closing(pieces):
            for samples, gap_s in pieces:
                resampler = resampler or Resampler(samples.time_s[0] + start_s, self._period_s, periods)
                yield resampler.add(samples, gap_s)
                self.periods = periods if reading.goes_on else min(periods, resampler.reached)
                if resampler.finished:
                    break

    def _why_none(self) -> str:
        if not self.periods:
            return f"{self._path} ends before traffic.start_s, which counts from its first vehicle"
        off_road, off_map = self._counts[:, OFF_ROAD:].sum(axis=0)
        if not off_road + off_map:
            return (
                f"no vehicle in {self._path} has fixes close enough in time and place to drive between them"
            )
        return (
            f"no vehicle in {self._path} is on the map's roads in the first {self.periods:,} periods "
            f"({off_map:,} positions are off the map and {off_road:,} off its roads); "
            "check that --map and --net are those of the traffic, or set traffic.start_s"
        )

    def _losses(self, reading: TrafficFile) -> Iterator[str]:
        for reason, count in (+reading.skipped).items():
            yield f"Skipped {count:,} rows of {self._path.name}: {reason}."
        _, moved, off_road, off_map = totals = self._counts.sum(axis=0)
        if moved or off_road or off_map:
            yield (
                f"Of {totals.sum():,} vehicle positions, {off_map:,} off the map and {off_road:,} over "
                f"{REACH_M:g} m from its roads were left out, and {moved:,} were moved onto a road."
            )
        if self.periods < self._asked:
            yield f"The traffic in {self._path.name} ends after {self.periods:,} periods."
        elif (empty := int((self._counts[:, :OFF_ROAD].sum(axis=1) == 0).sum())) > self.periods / 2:
            yield f"The roads are empty in {empty:,} of {self.periods:,} periods; see traffic.start_s."


def _stays(rows: TrafficSamples, names: list[str]) -> tuple[Ints, list[str]]:
    """Number each unbroken stay on the roads, by its first period and then by name, and name each number."""
    begins = (np.diff(rows.vehicle, prepend=-1) != 0) | (np.diff(rows.time_s, prepend=0) != 1)
    keys = [
        (period, names[vehicle])
        for period, vehicle in zip(rows.time_s[begins], rows.vehicle[begins], strict=True)
    ]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return np.argsort(order)[begins.cumsum() - 1], [keys[stay][1] for stay in order]
