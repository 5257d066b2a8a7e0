"""What is the same for all policies in a period: vehicles, candidates, geometry and fading."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from mmkernel.bandit import Links
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import ANGLE, COLUMNS, DISTANCE, DOPPLER, STATION
from mmkernel.errors import InputError
from mmkernel.geo import City
from mmkernel.sim.channel import Channel, make_channel
from mmkernel.sim.layout import load_layout
from mmkernel.sim.measuring import measurement_errors_db, to_dbm
from mmkernel.sim.memory import RunSize, check_record, check_world
from mmkernel.sim.provenance import class_name, idle_settings
from mmkernel.sim.scans import Playback
from mmkernel.sim.scene import Fleet, Scene
from mmkernel.sim.settings import RunSettings
from mmkernel.sim.traffic import RecordedTraffic, Traffic, TrafficSource
from mmkernel.sim.traffic.recorded import COUNTS
from mmkernel.sim.traffic.source import check_fleet

_SPOT_SPACING_M = 10.0
_NO_BUILDINGS = (
    "The map has no buildings, so every link is in free space; export it with its building=* ways."
)


class WorldWarning(UserWarning):
    """Part of a map or a traffic file was left out, or was read in a way that the user should check."""


@dataclass(frozen=True, eq=False)
class Period:
    """One period for ``V`` vehicles with up to ``C`` candidates each."""

    time_s: float
    fleet: Fleet
    candidates: Ints
    """``V × C`` stations in range, nearest first; -1 for padding."""
    contexts: Floats
    """``V × C × 5``. Padding is zero, and so is the count, which depends on the policy."""
    links: Links
    length_s: float = 1.0
    handover_s: float = 0.0
    """How much of the period a vehicle loses when it changes station."""
    measurement_errors_db: Floats | float = 0.0
    """``V × C``, or one number for all."""
    scene: Scene | None = None
    warm_start: str | None = None
    """The log that the world's settings start from."""

    @property
    def mask(self) -> Bools:
        """``V × C``, false for padding."""
        return self.candidates >= 0

    @property
    def measured_dbm(self) -> Floats:
        """``V × C``: what a measurement of each link gives, whoever takes it."""
        return to_dbm(self.links.signal_w) + self.measurement_errors_db


class World:
    """Gives any period of a run, in any order.

    Args:
        settings: the map, stations, traffic and radio; or a log of scans, with its stations and the radio.
        channel: the propagation, in place of the settings'. :attr:`channel` may be replaced in mid-run.
        traffic: the vehicles, in place of the settings'.

    Attributes:
        origin: the longitude and latitude from which the scene's metres are measured.
        notices: what was left out of the map, the traffic or the log. Each is also a ``WorldWarning``,
            but for those that only say how a log was read.
    """

    def __init__(
        self, settings: RunSettings, channel: Channel | None = None, traffic: TrafficSource | None = None
    ) -> None:
        self.settings = settings
        self._playback = None if settings.channel_log.file is None else Playback(settings)
        if self._playback is None:
            self._build_city(traffic)
        else:
            self._open_log(self._playback, traffic)
        for notice in self.notices:
            if self._playback is None or notice not in self._playback.notices:
                warnings.warn(notice, WorldWarning, stacklevel=2)
        self._size = self._measure()
        check_world(self._size, settings.traffic.arrival_rate if isinstance(self.traffic, Traffic) else None)
        self.channel: Channel = (
            channel or self._playback or make_channel(self.scene, settings.radio, settings.seed)
        )
        self._from_settings = {
            "scene": self.scene,
            "traffic": self.traffic if traffic is None else None,
            "channel": self.channel if channel is None else None,
        }

    @property
    def size(self) -> RunSize:
        """How many vehicles, stations and candidates there are at most, or hardly ever more."""
        return self._size

    @property
    def traffic_checksum(self) -> str | None:
        """Tells one file's traffic from another's; None for any other traffic."""
        return self.traffic.checksum if isinstance(self.traffic, RecordedTraffic | Playback) else None

    def station_names(self) -> tuple[str, ...]:
        """By id, each station's name in its file, or else its number."""
        if self._playback is not None:
            return self._playback.station_names
        if self.settings.stations.file is None:
            return tuple(map(str, range(len(self.scene.stations_m))))
        from mmkernel.logs import read_stations  # loads pandas

        return read_stations(self.settings.stations.file).names

    def own_parts(self) -> dict[str, str]:
        """The class of each part that is now the user's own, and not what the settings make."""
        parts = {name: getattr(self, name) for name in self._from_settings}
        own = {
            name: class_name(part) for name, part in parts.items() if part is not self._from_settings[name]
        }
        if not class_name(self).startswith("mmkernel."):
            own["world"] = class_name(self)
        return own

    def report(self, periods: int) -> dict[str, Any]:
        """The notices, and the recorded vehicles that were moved or left out in the first ``periods``."""
        recorded = self.traffic.counts(periods) if isinstance(self.traffic, RecordedTraffic) else {}
        names = {} if self._playback is None else {"station_names": list(self.station_names())}
        return {**dict.fromkeys(COUNTS, 0), **recorded, **names, "notices": list(self.notices)}

    def check_memory(self, periods: int, policies: int, keep_logs: bool) -> None:
        """Refuse a run whose results would not fit in memory."""
        check_record(self._size, periods, policies, keep_logs)

    def period(self, index: int) -> Period:
        """Period ``index``, counted from 0."""
        settings = self.settings
        time_s = index * settings.period_s
        fleet = self.traffic.fleet(time_s)
        check_fleet(fleet)
        candidates, contexts = self._survey(fleet) if self._playback is None else self._playback.survey(index)
        error_db = settings.radio.measurement_error_db
        return Period(
            time_s,
            fleet,
            candidates,
            contexts,
            links=self.channel.links(index, fleet, candidates),
            length_s=settings.period_s,
            handover_s=settings.handover_s,
            measurement_errors_db=measurement_errors_db(error_db, settings.seed, index, candidates.shape),
            scene=self.scene,
            warm_start=settings.warm_start.file,
        )

    def _build_city(self, traffic: TrafficSource | None) -> None:
        city, self.scene = load_layout(self.settings.map, self.settings.stations)
        self.origin = city.origin
        self.traffic = self._traffic_of(city) if traffic is None else traffic
        recorded = self.traffic.notices if isinstance(self.traffic, RecordedTraffic) else ()
        self.notices = (*city.notices, *([] if city.buildings else [_NO_BUILDINGS]), *recorded)

    def _open_log(self, playback: Playback, traffic: TrafficSource | None) -> None:
        if traffic is not None:
            raise InputError("a channel log has its own vehicles, so it cannot go with other traffic")
        self.scene = playback.scene
        self.origin = playback.origin
        self.traffic = playback
        self.notices = (*playback.notices, *playback.losses)
        if idle := idle_settings(self.settings):
            self.notices += (f"A channel log has no use for {', '.join(idle)}.",)

    def _traffic_of(self, city: City) -> TrafficSource:
        settings = self.settings
        if settings.traffic.file is None:
            return Traffic(city, settings.traffic, settings.seed)
        return RecordedTraffic(city, settings.traffic, settings.period_s, settings.periods)

    def _measure(self) -> RunSize:
        settings = self.settings
        traffic = self.traffic
        stations = KDTree(self.scene.stations_m[:, :2])
        kinds = tuple(entry["kind"] for entry in settings.policies.values())
        vehicles = traffic.peak_vehicles() if hasattr(traffic, "peak_vehicles") else len(traffic.fleet(0).ids)
        if self._playback is not None:
            return RunSize(
                vehicles, stations.n, self._playback.peak_candidates(), settings.radio, kinds, logged=True
            )
        spots = shapely.get_coordinates(shapely.segmentize(self.scene.roads, _SPOT_SPACING_M))
        candidates = stations.query_ball_point(spots, settings.max_distance_m, return_length=True).max()
        return RunSize(vehicles, stations.n, int(candidates), settings.radio, kinds)

    def _survey(self, fleet: Fleet) -> tuple[Ints, Floats]:
        # As complex numbers, east + i·north: the argument is the bearing, and dividing turns the axes.
        offsets = (fleet.positions_m @ (1, 1j))[:, None] - self.scene.stations_m[:, :2] @ (1, 1j)
        distances = np.abs(offsets)
        in_range = (distances <= self.settings.max_distance_m).sum(axis=1)
        nearest = distances.argsort(axis=1, kind="stable")[:, : in_range.max(initial=0)]
        mask = np.arange(nearest.shape[1]) < in_range[:, None]
        offsets = np.take_along_axis(offsets, nearest, axis=1)
        angles = np.angle(offsets)
        outward = (fleet.velocities_mps @ (1, 1j))[:, None] * np.exp(-1j * angles)
        speeds = -outward.real if self.settings.doppler == "radial" else np.abs(outward.imag)

        contexts = np.zeros((*nearest.shape, len(COLUMNS)))
        contexts[..., STATION] = nearest
        contexts[..., ANGLE] = angles
        contexts[..., DISTANCE] = np.abs(offsets)
        contexts[..., DOPPLER] = speeds / self.settings.radio.wavelength_m
        contexts[~mask] = 0.0
        return np.where(mask, nearest, -1), contexts
