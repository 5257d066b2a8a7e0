"""Clusters drawn as in TR 38.901 v16.1 section 7.5, UMi street canyon. The map decides line of sight."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.geo import Rays, Walls, as_points
from mmkernel.sim.channel.clusters import NARROW, SPECULAR, WIDE, Clusters
from mmkernel.sim.channel.pathloss import RandomFields, Sightlines
from mmkernel.sim.channel.settings import RadioSettings
from mmkernel.sim.scene import VEHICLE_HEIGHT_M, Scene

# Large-scale parameters: shadowing, Rice factor, and the azimuth and zenith spreads at departure (the
# station, as the standard is written for the downlink) and at arrival
SF, K, ASD, ASA, ZSD, ZSA = range(6)
_LARGE_SCALE = 6
_DRAWS = 10  # for each cluster: delay, shadowing, and a side and a jitter for each of four angles
_CLUSTER_SHADOWING_DB = 3.0
_MAX_SPREADS_DEG = np.array([104.0, 104.0, 52.0, 52.0])


@dataclass(frozen=True, eq=False)
class Condition:
    """One column of Table 7.5-6, with its entries in Tables 7.5-2, 7.5-4 and 7.6.3.1-2."""

    clear: bool
    mean: Floats
    """Of each large-scale parameter, in dB or log10 degrees: a constant, and a slope in log10(1 + GHz)."""
    std: Floats
    correlation_m: Floats
    cross_correlation: dict[tuple[int, int], float]
    clusters: int
    delay_scaling: float
    azimuth_scaling: float
    zenith_scaling: float
    cluster_correlation_m: float

    def mixing(self) -> Floats:
        """The matrix that gives a row of independent normal values their cross-correlation."""
        matrix = np.eye(_LARGE_SCALE)
        for (a, b), value in self.cross_correlation.items():
            matrix[a, b] = matrix[b, a] = value
        return np.linalg.cholesky(matrix).T.astype(np.float64)


CLEAR = Condition(
    clear=True,
    mean=np.array([[0, 9, 1.21, 1.73, 0, 0.73], [0, 0, -0.05, -0.08, 0, -0.1]]),
    std=np.array([[4, 5, 0.41, 0.28, 0.35, 0.34], [0, 0, 0, 0.014, 0, -0.04]]),
    correlation_m=np.array([10.0, 15, 8, 8, 12, 12]),
    cross_correlation={
        (SF, K): 0.5,
        (SF, ASD): -0.5,
        (SF, ASA): -0.4,
        (K, ASD): -0.2,
        (K, ASA): -0.3,
        (ASD, ASA): 0.4,
        (ASD, ZSD): 0.5,
        (ASD, ZSA): 0.3,
    },
    clusters=12,
    delay_scaling=3.0,
    azimuth_scaling=1.146,
    zenith_scaling=1.104,
    cluster_correlation_m=12.0,
)
BLOCKED = Condition(
    clear=False,
    mean=np.array([[0, 0, 1.53, 1.81, 0, 0.92], [0, 0, -0.23, -0.08, 0, -0.04]]),
    std=np.array([[7.82, 0, 0.33, 0.3, 0.35, 0.41], [0, 0, 0.11, 0.05, 0, -0.07]]),
    correlation_m=np.array([13.0, 13, 10, 9, 10, 10]),
    cross_correlation={(SF, ASA): -0.4, (ASD, ZSD): 0.5, (ASD, ZSA): 0.5, (ASA, ZSA): 0.2},
    clusters=19,
    delay_scaling=2.1,
    azimuth_scaling=1.273,
    zenith_scaling=1.184,
    cluster_correlation_m=15.0,
)


class UmiClusters:
    """Every random value is read from a field on the ground, so nearby vehicles see alike clusters."""

    def __init__(self, scene: Scene, radio: RadioSettings, generator: np.random.Generator) -> None:
        self._stations_m = scene.stations_m
        self._radio = radio
        self._walls = Walls(*scene.obstacles)
        self._fields = RandomFields(
            len(scene.stations_m), _LARGE_SCALE + _DRAWS * BLOCKED.clusters, generator
        )
        self._mixing = {condition: condition.mixing() for condition in (CLEAR, BLOCKED)}

    def clusters(self, positions_m: Floats, floor: Floats) -> Clusters:
        station, vehicle = np.isfinite(floor).nonzero()
        clear = self._clear(Sightlines.between(self._stations_m[station], positions_m[vehicle]), station)
        seen = self._draw(CLEAR, station[clear], vehicle[clear], positions_m, floor)
        return seen.merged(self._draw(BLOCKED, station[~clear], vehicle[~clear], positions_m, floor))

    def _clear(self, lines: Sightlines, station: Ints) -> Bools:
        """``L``: true where the line passes beside or over every building."""
        origin, direction = as_points(self._stations_m[station]), np.exp(1j * lines.azimuth)
        rays = Rays(
            origin, direction, lines.ground_m, lines.station_height_m, np.tan(math.pi / 2 - lines.zenith)
        )
        return self._walls.cast(rays)[0] >= lines.ground_m

    def _draw(
        self, condition: Condition, station: Ints, vehicle: Ints, positions_m: Floats, floor: Floats
    ) -> Clusters:
        lines = Sightlines.between(self._stations_m[station], positions_m[vehicle])
        large = self._large_scale(condition, station, positions_m[vehicle], lines)
        gain = 10 ** ((large[:, SF] - lines.path_loss_db(condition.clear, self._radio.carrier_hz)) / 10)
        audible = gain >= floor[station, vehicle]
        station, vehicle, large, gain = station[audible], vehicle[audible], large[audible], gain[audible]
        lines = Sightlines.between(self._stations_m[station], positions_m[vehicle])

        variables = slice(_LARGE_SCALE, _LARGE_SCALE + _DRAWS * condition.clusters)
        draws = self._fields.at(station, positions_m[vehicle], variables, condition.cluster_correlation_m)
        draws = draws.reshape(len(station), _DRAWS, condition.clusters).transpose(1, 0, 2)
        power = _cluster_powers(condition, draws[0], draws[1])
        angles = _cluster_angles(condition, power, large, draws[2:6] > 0, draws[6:], lines)
        kind = np.full(power.shape, NARROW if condition.clear else WIDE)
        if condition.clear:  # the direct wave joins the first cluster, in the same direction
            rice = 10 ** (large[:, K, None] / 10)
            power = np.hstack([rice, power])
            angles = np.concatenate([angles[..., :1], angles], axis=-1)
            kind = np.hstack([np.full(rice.shape, SPECULAR), kind])

        link, kept = np.arange(len(station))[:, None], np.argsort(-power)[:, : self._radio.max_clusters]
        power = gain[:, None] * power[link, kept] / power.sum(axis=1, keepdims=True)
        aod, aoa, zod, zoa = angles[:, link, kept].reshape(4, -1)
        station, vehicle = np.repeat([station, vehicle], kept.shape[1], axis=1)
        return Clusters(station, vehicle, power.ravel(), kind[link, kept].ravel(), aod, zod, aoa, zoa)

    def _large_scale(
        self, condition: Condition, station: Ints, positions_m: Floats, lines: Sightlines
    ) -> Floats:
        """``L × 6``, in dB or log10 degrees: step 4."""
        normal = self._fields.at(station, positions_m, slice(_LARGE_SCALE), condition.correlation_m)
        band = np.array([1, math.log10(1 + max(self._radio.carrier_hz / 1e9, 2))])
        large = band @ condition.mean + band @ condition.std * (normal @ self._mixing[condition])
        km, rise_m = lines.ground_m / 1000, VEHICLE_HEIGHT_M - lines.station_height_m
        if condition.clear:  # Table 7.5-8
            large[:, ZSD] += np.maximum(-0.21, 0.83 - 14.8 * km + 0.01 * abs(rise_m))
        else:
            large[:, ZSD] += np.maximum(-0.5, 0.2 - 3.1 * km + 0.01 * rise_m.clip(min=0))
        return large


def _cluster_powers(condition: Condition, delay: Floats, shadowing: Floats) -> Floats:
    """``L × clusters``, summing to 1: steps 5 and 6. The delay spread cancels out of the powers.

    The earliest cluster is swapped to the front. The rest stay unsorted, and so stay in place.
    """
    link, earliest = np.arange(len(delay)), delay.argmax(axis=1)
    delay = delay.copy()
    delay[link, 0], delay[link, earliest] = delay[link, earliest], delay[link, 0]
    decay = (condition.delay_scaling - 1) * log_ndtr(delay)
    power = np.exp(decay - math.log(10) / 10 * _CLUSTER_SHADOWING_DB * shadowing)
    return power / power.sum(axis=1, keepdims=True)


def _cluster_angles(
    condition: Condition, power: Floats, large: Floats, side: Bools, jitter: Floats, lines: Sightlines
) -> Floats:
    """``4 × L × clusters``: azimuths at station and vehicle, then zeniths, in radians: step 7."""
    spread = np.radians(np.minimum(10 ** large[:, ASD:], _MAX_SPREADS_DEG)).T[..., None]
    azimuth_scaling = np.full((len(power), 1), condition.azimuth_scaling)
    zenith_scaling = np.full((len(power), 1), condition.zenith_scaling)
    direct = np.array([lines.azimuth, lines.azimuth + math.pi, lines.zenith, math.pi - lines.zenith])
    if condition.clear:
        power = power.copy()
        power[:, 0] += 10 ** (large[:, K] / 10)
        rice_db = large[:, K, None].clip(min=-5)  # the fitted cubic for zeniths reaches zero near -10 dB
        azimuth_scaling *= np.polyval([0.0001, -0.002, -0.028, 1.1035], rice_db)
        zenith_scaling *= np.polyval([0.0002, -0.0077, 0.0339, 1.3086], rice_db)
    else:  # Table 7.5-8
        direct[2] -= np.radians(10 ** (3.3 - 1.5 * np.log10(lines.ground_m.clip(min=10))))

    depth = np.log(power.max(axis=1, keepdims=True) / power)
    reach = np.repeat([2 / 1.4 * np.sqrt(depth) / azimuth_scaling, depth / zenith_scaling], 2, axis=0)
    angles = spread * (np.where(side, reach, -reach) + jitter / 7)
    if condition.clear:
        angles -= angles[..., :1]
    angles += direct[..., None]
    angles[2:] = np.abs(angles[2:] - math.tau * np.rint(angles[2:] / math.tau))
    return angles
