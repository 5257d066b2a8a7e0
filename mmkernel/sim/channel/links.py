"""Signal and interference in one period, once every candidate link has its beams."""

from itertools import pairwise
from typing import Self

import numpy as np

from mmkernel.basics import Floats, Ints, expand_ranges
from mmkernel.sim.channel.arrays import Singles
from mmkernel.sim.channel.clusters import ClusterRays, Clusters
from mmkernel.sim.channel.matrices import Complex, channel_matrices, strongest_beams
from mmkernel.sim.channel.radio import RadioLinks
from mmkernel.sim.channel.settings import RadioSettings

_BLOCK_CLUSTERS = 1000


class BeamLinks(RadioLinks):
    """The :class:`~mmkernel.bandit.policy.Links` of ``V`` vehicles with ``E`` elements and ``C`` candidates.

    Args:
        stations: ``V × C`` candidates, -1 for padding.
        heard: ``V × (V · C) × E``: the channel from each vehicle's elements through each receiving beam.
        send: ``V × C × E`` transmitting beams.
    """

    def __init__(self, stations: Ints, heard: Complex, send: Complex, radio: RadioSettings) -> None:
        super().__init__(stations, radio)
        by_link = heard.reshape(len(stations), *send.shape)
        own = np.einsum("vce,vce->vc", by_link[self._rows, self._rows], send)
        self.signal_w = radio.power_w * _power(own).astype(np.float64)
        by_link[self._rows, self._rows] = 0  # from here on, only interference is read
        self._heard = by_link.reshape(heard.shape)
        self._send = send
        self._coupling_w: Singles | None = None

    @classmethod
    def silent(cls, stations: Ints, radio: RadioSettings) -> Self:
        """The links of a period in which no vehicle has a candidate."""
        heard = np.zeros((len(stations), stations.size, 1), np.complex64)
        return cls(stations, heard, np.zeros((*stations.shape, 1), np.complex64), radio)

    @classmethod
    def from_rays(
        cls,
        stations: Ints,
        clusters: Clusters,
        rays: ClusterRays,
        velocities_mps: Floats,
        radio: RadioSettings,
        headings: Floats | None = None,
    ) -> Self:
        """Set beams on the older channel and apply them to the present one.

        Every candidate link must have a cluster. Any other link that has one carries interference.
        """
        elements = radio.vehicle_rows * radio.vehicle_columns
        send = np.zeros((*stations.shape, elements), np.complex64)
        heard = np.zeros((len(stations), stations.size, elements), np.complex64)
        for rows in _blocks(clusters.station):
            block = clusters.take(rows)
            current, stale, panel = channel_matrices(block, rays.take(rows), velocities_mps, radio, headings)
            _, first = block.link_index
            station, vehicle = block.station[first], block.vehicle[first]
            link, column = (stations[vehicle] == station[:, None]).nonzero()
            receive, send[vehicle[link], column] = strongest_beams(stale[link])
            source, beam, through = _through_beams(current, station, link, panel[link], receive)
            heard[vehicle[source], (vehicle[link] * stations.shape[1] + column)[beam]] = through
        return cls(stations, heard, send, radio)

    def interference_w(self, choice: Ints) -> Floats:
        """``V × C``: the mean power from all other vehicles, which keep ``choice``, in each link's beam."""
        choice = self._checked(choice)
        if self.stations.size == 0:
            return np.zeros(self.stations.shape)
        beams = self._send[self._rows, choice] * (choice >= 0)[:, None]
        cross = (self._heard @ beams[..., None])[..., 0]
        if self._radio.scheduler == "round-robin":
            cross = cross * np.sqrt(self._duty(choice), dtype=np.float32).reshape(cross.shape)
        if self._radio.interference == "paper":
            watts = self._radio.power_w**2 * _power(cross.sum(axis=0)).astype(np.float64)
        else:
            watts = self._radio.power_w * _power(cross).sum(axis=0, dtype=np.float64)
        return watts.reshape(self.stations.shape)

    def _duty(self, choice: Ints) -> Floats:
        """At ``[k, i, c]``, the share of the time in which ``k`` sends while ``i`` uses candidate ``c``."""
        serving = self._serving(choice)
        together = serving[:, None] == serving
        turns = np.maximum(together.sum(axis=1, keepdims=True) - together, 1)  # without i, if it has left
        return (serving[:, None, None] != self.stations) / turns[..., None]

    def coupling_w(self) -> Singles:
        """At ``[i, c, k, l]``, the watts in the beam ``i, c`` from ``k`` sending to ``l``."""
        if self._coupling_w is None:
            watts = _power(self._send @ self._heard.transpose(0, 2, 1))
            watts *= self._radio.power_w
            self._coupling_w = watts.reshape(self.stations.shape * 2).transpose(2, 3, 0, 1)
        return self._coupling_w


def _blocks(station: Ints) -> list[slice]:
    """Runs of whole stations with about ``_BLOCK_CLUSTERS`` clusters, which fit the processor's cache."""
    count = max(1, round(len(station) / _BLOCK_CLUSTERS))
    starts = np.searchsorted(station, station[np.arange(count) * len(station) // count])
    return [slice(start, stop) for start, stop in pairwise([*starts, len(station)]) if start < stop]


def _through_beams(
    current: Complex, station: Ints, link: Ints, panel: Ints, receive: Complex
) -> tuple[Ints, Ints, Complex]:
    """Pass each of ``L`` links through each of the ``B`` receiving beams at its station.

    Args:
        current: ``L × A × panels × E`` matrices.
        station: ``L``, rising.
        link: ``B``, rising: the link that each beam serves, at the panel ``panel``.
        receive: ``B × A`` weights.

    Returns:
        For each of ``P`` pairs, the link and the beam; and the ``P × E`` channels.
    """
    links, size, panels, elements = current.shape
    padded = np.zeros((len(link), size, panels), np.complex64)
    padded[np.arange(len(link)), :, panel] = receive.conj()
    weights, current = padded.reshape(-1, size * panels), current.reshape(links, -1, elements)
    link_edges = np.searchsorted(station, np.arange(station[-1] + 2))
    beam_edges = np.searchsorted(link, link_edges)
    spans = zip(pairwise(link_edges.tolist()), pairwise(beam_edges.tolist()), strict=True)
    pieces = [(weights[c:d] @ current[a:b]).reshape(-1, elements) for (a, b), (c, d) in spans if a < b]
    source, beam = expand_ranges(beam_edges[station], beam_edges[station + 1])
    return source, beam, np.concatenate(pieces)


def _power(amplitude: Complex) -> Singles:
    return amplitude.real**2 + amplitude.imag**2
