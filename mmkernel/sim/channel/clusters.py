"""Clusters, which are all that a propagation model supplies, and their rays (TR 38.901 section 7.7.1)."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from mmkernel.basics import Floats, Ints, splitmix64
from mmkernel.sim.channel.arrays import Singles

# Table 7.5-3: ray offsets for a spread of one
_HALF = np.array([0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551])
RAY_OFFSETS = np.concatenate([_HALF, -_HALF])
RAYS = len(RAY_OFFSETS)

SPECULAR, NARROW, WIDE = range(3)
# Table 7.5-6, UMi: spread within a cluster in station azimuth, vehicle azimuth and vehicle zenith.
# The rows are a single wave, a cluster with line of sight, and one without.
SPREADS_DEG = np.array([[0.0, 0.0, 0.0], [3.0, 17.0, 7.0], [10.0, 22.0, 7.0]])
_COUPLINGS = 1024


@dataclass(frozen=True, eq=False)
class Clusters:
    """``N`` clusters as flat arrays, sorted by station, then vehicle, then falling gain.

    Angles are radians and point from that end towards the cluster.
    """

    station: Ints
    vehicle: Ints
    """The row in the fleet."""
    gain: Floats
    """Mean power gain between isotropic antennas."""
    kind: Ints
    """``SPECULAR``, ``NARROW`` or ``WIDE``."""
    station_azimuth: Floats
    station_zenith: Floats
    vehicle_azimuth: Floats
    vehicle_zenith: Floats

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(*(column[rows] for column in self._columns()))

    def merged(self, other: Self) -> Self:
        """Both sets, put in order. Each link's clusters must already be in falling gain."""
        pairs = zip(self._columns(), other._columns(), strict=True)
        both = type(self)(*map(np.concatenate, pairs))
        return both.take(np.lexsort((both.vehicle, both.station)))

    @cached_property
    def link_index(self) -> tuple[Ints, Ints]:
        """Each cluster's link (``N``), and each link's first cluster (``L``)."""
        is_first = np.ones(len(self.gain), bool)
        is_first[1:] = (self.station[1:] != self.station[:-1]) | (self.vehicle[1:] != self.vehicle[:-1])
        return is_first.cumsum() - 1, is_first.nonzero()[0]

    def ranks(self) -> Ints:
        """``N``: each cluster's place within its link, 0 for the strongest."""
        link, first = self.link_index
        return np.arange(len(link)) - first[link]

    def _columns(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]


@dataclass(frozen=True, eq=False)
class ClusterRays:
    """The ``M = 20`` rays of ``N`` clusters. Those of a specular cluster coincide and add in phase."""

    amplitude: Singles
    """``N``."""
    phase: Singles
    """``N × M``, like the angles below."""
    station_azimuth: Singles
    vehicle_azimuth: Singles
    vehicle_zenith: Singles

    def take(self, rows: slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))


class RaySampler:
    """Draws each cluster's ray phases and the pairing of its angles.

    Draws are hashed from the seed, period, vehicle id, station and the cluster's rank, so a link fades the
    same way whichever other links are simulated.
    """

    def __init__(self, generator: np.random.Generator) -> None:
        self._key = generator.integers(2**64, size=1, dtype=np.uint64)
        shuffled = generator.permuted(np.tile(RAY_OFFSETS, (3, 1, _COUPLINGS, 1)), axis=-1)
        offsets = np.radians(SPREADS_DEG).T[:, :, None, None] * shuffled
        self._offsets = offsets.reshape(3, -1, RAYS).astype(np.float32)

    def rays(self, clusters: Clusters, period: int, vehicle_ids: Ints) -> ClusterRays:
        key = self._key
        for part in (np.array([period]), vehicle_ids[clusters.vehicle], clusters.station, clusters.ranks()):
            key = splitmix64(key + part.astype(np.uint64))
        words = splitmix64(key[:, None] + np.arange(RAYS // 4, dtype=np.uint64))
        phase = words.view(np.uint16).astype(np.float32) * (math.tau / 2**16)
        specular = clusters.kind == SPECULAR
        phase[specular] = phase[specular, :1]
        amplitude = np.sqrt(clusters.gain / np.where(specular, RAYS**2, RAYS)).astype(np.float32)

        angles = self._offsets.take(clusters.kind * _COUPLINGS + (key % _COUPLINGS).astype(np.int64), axis=1)
        centres = [clusters.station_azimuth, clusters.vehicle_azimuth, clusters.vehicle_zenith]
        angles += np.array(centres, np.float32)[..., None]
        return ClusterRays(amplitude, phase, *angles)
