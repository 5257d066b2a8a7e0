"""The periods of a log of scans."""

from typing import TYPE_CHECKING

import numpy as np

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import DISTANCE, STATION
from mmkernel.errors import InputError
from mmkernel.sim.measuring import to_watts
from mmkernel.sim.scans.links import LoggedLinks
from mmkernel.sim.scans.reading import read_scans
from mmkernel.sim.scans.timetable import make_timetable, usual_interval_s
from mmkernel.sim.scene import Fleet, Scene

if TYPE_CHECKING:
    from mmkernel.sim.settings import RunSettings


class Playback:
    """The traffic and the channel of the log that ``settings`` name.

    Attributes:
        periods: How many the log has. Later ones have no vehicles.
        scene: Its stations, with no roads or buildings.
        checksum: Of the log and the stations file, which tells whether a run can be resumed.
        notices: How the log was read.
        losses: What was left out of it, or is missing from it.
    """

    def __init__(self, settings: "RunSettings") -> None:
        self._settings = settings
        scans = read_scans(settings.channel_log, settings.stations.file, settings.radio.carrier_hz)
        self._scans = scans
        self._timetable = make_timetable(scans.time_s, scans.vehicle, settings.period_s)
        self.periods = len(self._timetable.starts) - 1
        self.scene = Scene(
            (), np.empty(0), (), np.nan_to_num(scans.stations_m, nan=settings.stations.height_m)
        )
        self.station_names = scans.station_names
        self.origin = scans.origin
        self.checksum = scans.checksum
        self.notices = (*scans.notices, f"The log has {self.periods:,} periods of {settings.period_s:g} s.")
        self.losses = (*scans.losses, *self._timetable_losses())

    @staticmethod
    def usual_interval_s(settings: "RunSettings") -> float:
        """The time between two scans of a vehicle, in the log that ``settings`` name."""
        scans = read_scans(settings.channel_log, settings.stations.file, settings.radio.carrier_hz)
        return usual_interval_s(scans.time_s, scans.vehicle)

    def peak_vehicles(self) -> int:
        """The size of the largest fleet."""
        return int(np.diff(self._timetable.starts).max())

    def peak_candidates(self) -> int:
        """The most stations in one scan."""
        return int(np.diff(self._scans.starts).max())

    def fleet(self, time_s: float) -> Fleet:
        """The vehicles in the period that holds ``time_s``."""
        entries = self._entries(int(time_s / self._settings.period_s + 1e-6))
        scan = self._timetable.scan[entries]
        ids = self._timetable.ids[entries].copy()
        return Fleet(ids, self._scans.positions_m[scan], self._scans.velocities_mps[scan])

    def survey(self, period: int) -> tuple[Ints, Floats]:
        """Return the ``V × C`` stations heard within range, nearest first, and their contexts."""
        rows, heard = self._rows(period)
        in_range = heard & (self._scans.contexts[rows, DISTANCE] <= self._settings.max_distance_m)
        width = in_range.sum(axis=1).max(initial=0)
        mask = in_range[:, :width]
        contexts = np.where(mask[..., None], self._scans.contexts[rows[:, :width]], 0.0)
        return np.where(mask, contexts[..., STATION], -1).astype(np.int64), contexts

    def links(self, period: int, fleet: Fleet, candidates: Ints) -> LoggedLinks:
        """The links to the ``candidates`` that :meth:`survey` gave."""
        rows, heard = self._rows(period)
        stations = np.where(heard, self._scans.contexts[rows, STATION], -1).astype(np.int64)
        nearest = stations[:, : candidates.shape[1]]
        if nearest.shape != candidates.shape or ((candidates != nearest) & (candidates >= 0)).any():
            raise InputError("a log has links only to the stations that were heard, nearest first")
        heard_w = heard * to_watts(self._scans.powers_dbm[rows])
        settings = self._settings
        return LoggedLinks(candidates, stations, heard_w, settings.radio, settings.channel_log.isolation_db)

    def _entries(self, period: int) -> slice:
        starts = self._timetable.starts
        return slice(starts[period], starts[period + 1]) if 0 <= period < self.periods else slice(0, 0)

    def _rows(self, period: int) -> tuple[Ints, Bools]:
        """``V × H``: the rows of each vehicle's scan, and which of them are no padding."""
        entries = self._entries(period)
        scan = self._timetable.scan[entries]
        first = self._scans.starts[scan]
        sizes = (self._scans.starts[scan + 1] - first) * self._timetable.hears[entries]
        columns = np.arange(sizes.max(initial=0))
        heard = columns < sizes[:, None]
        return np.where(heard, first[:, None] + columns, 0), heard

    def _timetable_losses(self) -> list[str]:
        timetable = self._timetable
        losses = []
        if timetable.skipped:
            losses.append(f"{timetable.skipped:,} scans follow another in their period, and are not played.")
        if silent := int((~timetable.hears).sum()):
            losses.append(f"{silent:,} times a vehicle has no scan in a period, which counts as an outage.")
        return losses
