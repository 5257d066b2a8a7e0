"""From rays to channel matrices (TR 38.901 equation 7.5-22 on a flat band), and from those to beams."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from mmkernel.basics import Floats, Ints
from mmkernel.sim.channel.arrays import (
    Singles,
    element_amplitude,
    panel_azimuths,
    station_response,
    vehicle_phases,
)
from mmkernel.sim.channel.clusters import RAYS, ClusterRays, Clusters
from mmkernel.sim.channel.settings import RadioSettings

Complex = NDArray[np.complex64]

_SQUARINGS = 4


def channel_matrices(
    clusters: Clusters,
    rays: ClusterRays,
    velocities_mps: Floats,
    radio: RadioSettings,
    headings: Floats | None = None,
) -> tuple[Complex, Complex, Ints]:
    """The matrices of the ``L`` links in ``clusters``, for ``A`` elements a panel and ``E`` a vehicle.

    Returns:
        ``L × A × panels × E``, the channel now; ``L × A × E``, the channel ``beam_age_s`` ago at the panel
        that serves the link; and ``L``, that panel.
    """
    link, first = clusters.link_index
    count, panels = len(link), radio.station_panels
    panel = _best_panels(clusters, first, panels)
    upward, across = station_response(rays.station_azimuth, clusters.station_zenith.astype(np.float32), radio)
    east, north = velocities_mps[clusters.vehicle].T.astype(np.float32)
    heading = np.arctan2(north, east) if headings is None else headings[clusters.vehicle].astype(np.float32)
    now, old = _vehicle_side(rays, np.hypot(east, north), heading, radio)

    # Rays are summed cluster by cluster while the panel is still one row; the rows are spread out last.
    each_now = across.reshape(-1, count, RAYS).transpose(1, 0, 2) @ now
    serving = across.reshape(len(across), -1, RAYS).take(panel[link] * count + np.arange(count), axis=1)
    each_old = serving.transpose(1, 0, 2) @ old
    adder = _cluster_adder(upward * rays.amplitude, link, len(first))
    shape = (len(first), radio.station_rows * radio.station_columns)
    current = (adder @ each_now.reshape(count, -1)).view(np.complex64).reshape(*shape, panels, -1)
    stale = (adder @ each_old.reshape(count, -1)).view(np.complex64).reshape(*shape, -1)
    return current, stale, panel


def strongest_beams(matrices: Complex) -> tuple[Complex, Complex]:
    """The leading singular vectors of ``L × A × E`` matrices: ``L × A`` to receive, ``L × E`` to send.

    They come from 16 steps of power iteration, taken by repeated squaring.
    """
    gram = matrices.conj().transpose(0, 2, 1) @ matrices
    gram /= np.einsum("lee->l", gram).real[:, None, None]
    for _ in range(_SQUARINGS):
        gram = gram @ gram
    diagonal = np.einsum("lee->le", gram).real
    link, start = np.arange(len(gram)), diagonal.argmax(axis=1)
    send = _unit(gram[link, :, start] / diagonal[link, start, None])
    return _unit((matrices @ send[..., None])[..., 0]), send


def _best_panels(clusters: Clusters, first: Ints, panels: int) -> Ints:
    """For each link, the panel whose elements collect the most mean power."""
    local = panel_azimuths(clusters.station_azimuth.astype(np.float32), panels)
    power = clusters.gain * element_amplitude(local, clusters.station_zenith.astype(np.float32)) ** 2
    return np.add.reduceat(power, first, axis=1).argmax(axis=0)


def _vehicle_side(rays: ClusterRays, speed_mps: Singles, heading: Singles, radio: RadioSettings) -> Singles:
    """``2 × N × M × 2E``: each ray's phasor at each element, now and earlier, as real and imaginary parts."""
    azimuth, level = rays.vehicle_azimuth - heading[:, None], np.sin(rays.vehicle_zenith)
    ahead, left = level * np.cos(azimuth), level * np.sin(azimuth)
    phase = vehicle_phases(ahead, left, radio)
    phase += rays.phase
    doppler_hz = speed_mps[:, None] / radio.wavelength_m * ahead

    parts = np.empty((2, len(phase), 2, *ahead.shape), np.float32)
    for moment, angle in enumerate((phase, phase - math.tau * radio.beam_age_s * doppler_hz)):
        np.cos(angle, out=parts[moment, :, 0])
        np.sin(angle, out=parts[moment, :, 1])
    return parts.reshape(2, -1, *ahead.shape).transpose(0, 2, 3, 1)


def _cluster_adder(weights: Singles, link: Ints, links: int) -> csc_array:
    """The ``(L · rows) × N`` matrix that adds up each link's clusters with ``rows × N`` weights."""
    rows, count = weights.shape
    targets = (link[:, None] * rows + np.arange(rows)).astype(np.int32)
    starts = np.arange(count + 1, dtype=np.int32) * rows
    return csc_array((weights.T.ravel(), targets.ravel(), starts), shape=(links * rows, count))


def _unit(vectors: Complex) -> Complex:
    return vectors * (1 / np.sqrt(np.vecdot(vectors, vectors).real))[:, None]
