"""Hold the channel against Sionna's TR 38.901 code: `pip install sionna-no-rt`, then run this module.

Writes one row for each comparison, and exits with 1 if any is outside its tolerance.
"""

import math
import sys
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import ks_2samp
from shapely import box
from sionna.phy import config
from sionna.phy.channel import tr38901

from eval.tables import table_parser, write_table
from mmkernel.sim.channel import RadioSettings, make_channel
from mmkernel.sim.channel.arrays import element_amplitude
from mmkernel.sim.channel.clusters import NARROW, RAY_OFFSETS, SPECULAR, SPREADS_DEG, Clusters, RaySampler
from mmkernel.sim.channel.matrices import channel_matrices
from mmkernel.sim.scene import VEHICLE_HEIGHT_M, Fleet, Scene

RADIO = RadioSettings(station_panels=1)
ONE_ELEMENT = replace(RADIO, station_rows=1, station_columns=1, vehicle_rows=1, vehicle_columns=1)
HEADING = 0.6
# A street: the direct wave and three reflections. Gain, then the four angles in degrees.
STREET = np.array(
    [[1.0, 10, 95, 190, 85], [0.25, 10, 97, 190, 97], [0.15, 25, 95, 165, 85], [0.1, -20, 94, 40, 86]]
)


class RoofArray(tr38901.PanelArray):
    """Sionna's upright panel laid flat, with its elements still vertically polarised."""

    @property
    def ant_pos(self):
        return super().ant_pos[:, [2, 1, 0]]


def arrays(radio):
    vehicle = RoofArray(radio.vehicle_rows, radio.vehicle_columns, "single", "V", "omni", radio.carrier_hz)
    shape = radio.station_rows, radio.station_columns
    return vehicle, tr38901.PanelArray(*shape, "single", "V", "38.901", radio.carrier_hz)


def tensor(values, *shape):
    return torch.tensor(np.broadcast_to(values, shape).copy(), dtype=torch.float32)


def velocity(kmh):
    return kmh / 3.6 * np.array([math.cos(HEADING), math.sin(HEADING)])


def decibels(power):
    return 10 * np.log10(power)


def our_matrices(table, kind, kmh, radio):
    """Draw ``links × clusters × 5`` clusters. Returns the older and the present matrices, and the rays."""
    links, count, _ = table.shape
    gain, *angles = table.reshape(-1, 5).T
    link = np.arange(links).repeat(count)
    clusters = Clusters(0 * link, link, gain, np.tile(kind, links), *np.radians(angles))
    rays = RaySampler(np.random.default_rng(0)).rays(clusters, 0, np.arange(links))
    now, old, _ = channel_matrices(clusters, rays, np.tile(velocity(kmh), (links, 1)), radio)
    return old, now[:, :, 0], rays


def sionna_matrices(gain, angles, kmh, radio, direct=None, phase=None):
    """The same from Sionna. ``angles`` is ``4 × links × clusters × 20``, ``direct`` a row of ``STREET``."""
    _, links, count, _ = angles.shape
    shape = (links, 1, 1, count, 20)
    aoa, zoa, aod, zod = (tensor(angle[:, None, None], *shape) for angle in angles)
    rays = tr38901.Rays(
        tensor(0, *shape[:4]), tensor(gain, *shape[:4]), aoa, aod, zoa, zod, tensor(1e9, *shape)
    )
    if phase is not None:
        rays.phases = tensor(phase.reshape(*shape, 1), *shape, 4)
    rice = 0 if direct is None else direct[0]
    los = np.radians(STREET[0, 1:] if direct is None else direct[1:])
    topology = tr38901.Topology(
        tensor([*velocity(kmh), 0], links, 1, 3),
        "tx",
        *(tensor(los[index], links, 1, 1) for index in (0, 2, 1, 3)),
        los=torch.full((links, 1, 1), direct is not None),
        distance_3d=tensor(100, links, 1, 1),
        tx_orientations=tensor([HEADING, 0, 0], links, 1, 3),
        rx_orientations=tensor(0, links, 1, 3),
    )
    generator = tr38901.ChannelCoefficientsGenerator(radio.carrier_hz, *arrays(radio), subclustering=False)
    paths, _ = generator(2, 1 / radio.beam_age_s, tensor(rice, links, 1, 1), rays, topology)
    matrices = paths[:, 0, 0].sum(dim=1).numpy() * math.sqrt(1 + rice)  # undo Sionna's sharing of power
    return matrices[..., 0], matrices[..., 1]


def element_pattern():
    azimuth, zenith = np.radians(np.mgrid[-180:181, 0:181]).astype(np.float32)
    theirs, _ = tr38901.AntennaElement("38.901").field(torch.tensor(zenith), torch.tensor(azimuth))
    error_db = 2 * decibels(element_amplitude(azimuth, zenith) / theirs.numpy())
    yield "element gain over the sphere, largest difference, dB", abs(error_db).max(), 0, 0.001


def array_gain():
    """Both sides get the same rays and phases, so their matrices must have the same singular values."""
    generator = np.random.default_rng(0)
    for name, kind in (("one wave", [SPECULAR]), ("four clusters", [NARROW] * 4)):
        table = generator.uniform([1, -180, 60, -180, 60], [1, 180, 120, 180, 120], (300, len(kind), 5))
        _, ours, rays = our_matrices(table, kind, 50, RADIO)
        zenith = np.radians(table[..., 2]).repeat(20)
        angles = [rays.station_azimuth, zenith, rays.vehicle_azimuth, rays.vehicle_zenith]
        angles = np.array([angle.reshape(300, -1, 20) for angle in angles])
        gain = 20 * rays.amplitude[: len(kind)] ** 2
        theirs, _ = sionna_matrices(gain, angles, 50, RADIO, phase=rays.phase)
        error_db = 2 * decibels(np.linalg.norm(ours, 2, (1, 2)) / np.linalg.norm(theirs, 2, (1, 2)))
        yield f"64 × 4 gain, {name}, largest difference, dB", abs(error_db).max(), 0, 0.01


def street(links, kmh, radio):
    """Independent draws of ``STREET`` on both sides. Sionna's rays also spread in zenith at the station."""
    ours = our_matrices(np.tile(STREET, (links, 1, 1)), [SPECULAR] + [NARROW] * 3, kmh, radio)[:2]
    offsets = np.random.default_rng(1).permuted(np.tile(RAY_OFFSETS, (4, links, 3, 1)), axis=-1)
    spreads = np.insert(SPREADS_DEG[NARROW], 1, 0.5)
    angles = np.radians(STREET[1:, 1:].T[:, None, :, None] + spreads[:, None, None, None] * offsets)
    return ours, sionna_matrices(STREET[1:, 0], angles, kmh, radio, direct=STREET[0])


def rice_factor_db(envelope):
    """From the first two moments of the power."""
    steady = math.sqrt(1 - np.var(envelope**2) / np.mean(envelope**2) ** 2)
    return decibels(steady / (1 - steady))


def gain_db(set_on, used_on):
    """The gain on one set of matrices of the beams that are best for another."""
    left, _, right = np.linalg.svd(set_on, full_matrices=False)
    return 2 * decibels(abs(np.einsum("la,lae,le->l", left[..., 0].conj(), used_on, right[:, 0].conj())))


def fading():
    for kmh in (20, 50, 80):
        sides = street(20_000, kmh, ONE_ELEMENT)
        lagged = [abs(np.mean(now * old.conj())) / np.mean(abs(now) ** 2) for old, now in sides]
        yield f"one element, correlation over 0.5 ms at {kmh} km/h", *lagged, 0.02
    envelopes = [abs(now).ravel() for _, now in sides]
    yield "one element, mean gain, dB", *(decibels(np.mean(each**2)) for each in envelopes), 0.15
    yield "one element, Rice factor, dB", *map(rice_factor_db, envelopes), 0.5
    yield "one element, Kolmogorov-Smirnov distance of envelopes", ks_2samp(*envelopes).statistic, 0, 0.02
    for kmh in (20, 80):
        sides = street(1500, kmh, RADIO)
        lost = [np.mean(gain_db(now, now) - gain_db(old, now)) for old, now in sides]
        yield f"64 × 4, mean loss to old beams at {kmh} km/h, dB", *lost, 0.2
    yield "64 × 4, mean gain of fresh beams, dB", *(gain_db(now, now).mean() for _, now in sides), 0.3


def our_umi_db(links, clear, radio):
    """One vehicle 100 m from many stations that share a site, each with its own shadowing and clusters."""
    scene = Scene(
        (box(50, -9, 60, 9),), np.array([0.0 if clear else 99]), (), np.tile([0.0, 0, 10], (links, 1))
    )
    fleet = Fleet(np.array([0]), np.array([[100.0, 0]]), velocity(50)[None])
    watts = make_channel(scene, radio, 0).links(0, fleet, np.arange(links)[None]).signal_w[0]
    return decibels(watts / radio.power_w)


def sionna_umi_db(links, clear, radio):
    model = tr38901.UMi(radio.carrier_hz, "low", *arrays(radio), "uplink", spec_version="16.1")
    places = ([100, 0, VEHICLE_HEIGHT_M], [0, 0, 10], [HEADING, 0, 0], 0, [*velocity(50), 0])
    outdoors = torch.zeros(links, 1, dtype=torch.bool)
    model.set_topology(*(tensor(place, links, 1, 3) for place in places), outdoors, los=clear)
    paths, _ = model(2, 1 / radio.beam_age_s)
    matrices = paths[:, 0, :, 0].sum(dim=-2).numpy()
    return gain_db(matrices[..., 0], matrices[..., 1])


def umi():
    """End to end: path loss, shadowing, clusters, arrays and old beams at 50 km/h."""
    for clear, name in ((True, "clear"), (False, "blocked")):
        theirs = np.concatenate([sionna_umi_db(20, clear, RADIO) for _ in range(150)])
        for kept in (20, RADIO.max_clusters):
            ours = our_umi_db(3000, clear, replace(RADIO, model="umi", max_clusters=kept))
            label = f"UMi {name}, up to {kept} clusters"
            yield f"{label}, mean gain, dB", ours.mean(), theirs.mean(), 1.0
            yield f"{label}, standard deviation, dB", ours.std(), theirs.std(), 1.0


def main():
    options = table_parser(__doc__).parse_args()
    config.seed = 0
    rows = []
    failures = 0
    for check in (element_pattern,) if options.tiny else (element_pattern, array_gain, fading, umi):
        for name, ours, theirs, tolerance in check():
            within = abs(ours - theirs) <= tolerance
            failures += not within
            allowed = f"{tolerance:g}{'' if within else ', **exceeded**'}"
            rows.append((name[0].upper() + name[1:], f"{ours:.4f}", f"{theirs:.4f}", allowed))
    write_table(options.out, "sionna-channel", ("Comparison", "mmkernel", "Sionna", "Tolerance"), rows)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
