"""The channel as the run loop sees it."""

from typing import Protocol

import numpy as np

from mmkernel.bandit import Links
from mmkernel.basics import Floats, Ints
from mmkernel.errors import InputError
from mmkernel.sim.channel.clusters import Clusters, RaySampler
from mmkernel.sim.channel.links import BeamLinks
from mmkernel.sim.channel.settings import RadioSettings
from mmkernel.sim.channel.traced import TracedClusters
from mmkernel.sim.channel.umi import UmiClusters
from mmkernel.sim.scene import Fleet, Scene

_STREAM = 38901  # keeps the channel's draws apart from others made from the same seed


class Channel(Protocol):
    """Gives the links of any period. It keeps no state, so periods may come in any order."""

    def links(self, period: int, fleet: Fleet, candidates: Ints) -> Links:
        """``candidates`` is ``V × C``: distinct station indices, nearest first, with -1 for padding."""


class ClusterSource(Protocol):
    """A propagation model."""

    def clusters(self, positions_m: Floats, floor: Floats) -> Clusters:
        """The clusters of each link whose mean gain reaches its ``floor`` (``S × V``, from 0 to infinity)."""


class ClusterChannel:
    """Rays, arrays, beams and interference on top of any source of clusters."""

    def __init__(
        self, source: ClusterSource, sampler: RaySampler, stations: int, radio: RadioSettings
    ) -> None:
        self._source = source
        self._sampler = sampler
        self._stations = stations
        self._radio = radio

    def links(self, period: int, fleet: Fleet, candidates: Ints) -> Links:
        candidates = self._checked(fleet, candidates)
        vehicle, column = (candidates >= 0).nonzero()
        if len(vehicle) == 0:
            return BeamLinks.silent(candidates, self._radio)
        clusters = self._source.clusters(
            fleet.positions_m, self._floor(candidates[vehicle, column], vehicle, fleet)
        )
        rays = self._sampler.rays(clusters, period, fleet.ids)
        return BeamLinks.from_rays(
            candidates, clusters, rays, fleet.velocities_mps, self._radio, fleet.headings
        )

    def _floor(self, station: Ints, vehicle: Ints, fleet: Fleet) -> Floats:
        """``S × V``: the least gain worth simulating, given the candidate links."""
        radio = self._radio
        floor = np.full((self._stations, len(fleet.ids)), np.inf)
        floor[station] = 10 ** (radio.cross_floor_db / 10) * radio.noise_w / radio.power_w
        floor[station, vehicle] = 0
        return floor

    def _checked(self, fleet: Fleet, candidates: Ints) -> Ints:
        candidates = np.asarray(candidates)
        if candidates.ndim != 2 or len(candidates) != len(fleet.ids) or candidates.dtype.kind not in "iu":
            found = f"{candidates.dtype} of shape {candidates.shape}"
            raise InputError(f"expected {len(fleet.ids)} × C integer candidates, got {found}")
        if candidates.size and not -1 <= candidates.min() <= candidates.max() < self._stations:
            raise InputError(f"a candidate must be a station's index, below {self._stations}, or -1")
        ordered = np.sort(candidates, axis=1)
        if ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any():
            raise InputError("a station appears twice among one vehicle's candidates")
        if not (np.isfinite(fleet.positions_m).all() and np.isfinite(fleet.velocities_mps).all()):
            raise InputError("vehicles' positions and velocities must be finite")
        return candidates.astype(np.int64)


def make_channel(scene: Scene, radio: RadioSettings, seed: int) -> Channel:
    """The channel that ``radio.model`` names. The ray model traces the scene unless it is in the cache."""
    _keep_freed_memory()
    generator = np.random.default_rng([seed, _STREAM])
    sampler = RaySampler(generator)
    source = (TracedClusters if radio.model == "ray" else UmiClusters)(scene, radio, generator)
    return ClusterChannel(source, sampler, len(scene.stations_m), radio)


def _keep_freed_memory() -> None:
    """Spare each period the page faults of getting its temporary arrays back from the system.

    glibc holds on to twice the largest block it has freed, for blocks up to 32 MiB.
    Other allocators ignore this.
    """
    np.empty(31 * 2**20, np.uint8)
