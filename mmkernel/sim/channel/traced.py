"""Clusters from traced paths: the line of sight is one wave, and each reflection is a cluster of rays."""

import math

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.sim import rays
from mmkernel.sim.channel.clusters import NARROW, SPECULAR, WIDE, Clusters
from mmkernel.sim.channel.pathloss import RandomFields, Sightlines
from mmkernel.sim.channel.settings import RadioSettings
from mmkernel.sim.channel.umi import BLOCKED, SF
from mmkernel.sim.scene import Scene


class TracedClusters:
    """A link with no path gets one wide, weak cluster, for what the tracer leaves out."""

    def __init__(self, scene: Scene, radio: RadioSettings, generator: np.random.Generator) -> None:
        self._stations_m = scene.stations_m
        self._radio = radio
        self._map = rays.trace(scene, radio.carrier_hz, tracer=radio.tracer)
        self._shadowing = RandomFields(len(scene.stations_m), 1, generator)

    def clusters(self, positions_m: Floats, floor: Floats) -> Clusters:
        paths = self._map.paths(positions_m)
        traced = Clusters(
            paths.station,
            paths.vehicle,
            paths.gain,
            np.where(paths.bounces == 0, SPECULAR, NARROW),
            paths.station_azimuth,
            paths.station_zenith,
            paths.vehicle_azimuth,
            paths.vehicle_zenith,
        )
        link = np.ravel_multi_index((paths.station, paths.vehicle), floor.shape)
        total = np.bincount(link, paths.gain, minlength=floor.size).reshape(floor.shape)
        kept = ((total > 0) & (total >= floor)).ravel()[link] & (traced.ranks() < self._radio.max_clusters)
        station, vehicle = ((total == 0) & np.isfinite(floor)).nonzero()
        leaks = self._leaks(station, vehicle, positions_m[vehicle])
        return traced.take(kept.nonzero()[0]).merged(
            leaks.take((leaks.gain >= floor[station, vehicle]).nonzero()[0])
        )

    def _leaks(self, station: Ints, vehicle: Ints, positions_m: Floats) -> Clusters:
        """Along the straight line, with UMi's loss and shadowing for a blocked link, and a further loss."""
        lines = Sightlines.between(self._stations_m[station], positions_m)
        normal = self._shadowing.at(station, positions_m, slice(1), BLOCKED.correlation_m[SF])[:, 0]
        loss_db = lines.path_loss_db(False, self._radio.carrier_hz) + self._radio.no_path_loss_db
        gain = np.exp(math.log(10) / 10 * (BLOCKED.std[0, SF] * normal - loss_db))
        kind = np.full(len(station), WIDE)
        back = (lines.azimuth + math.pi, math.pi - lines.zenith)
        return Clusters(station, vehicle, gain, kind, lines.azimuth, lines.zenith, *back)
