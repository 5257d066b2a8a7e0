from dataclasses import replace

import numpy as np
import pytest

from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.channel.clusters import NARROW, SPECULAR, WIDE, RaySampler
from mmkernel.sim.channel.pathloss import RandomFields, Sightlines
from mmkernel.sim.channel.traced import TracedClusters
from mmkernel.sim.channel.umi import UmiClusters
from mmkernel.sim.rays import trace
from tests.sim.channel.town import SCENE, decibels, every_link, fleet_at


def source(kind, scene=SCENE, seed=0, **options):
    return kind(scene, RadioSettings(**options), np.random.default_rng(seed))


def excess_db(clusters, fleet, clear):
    """Each link's gain over what the path loss alone gives."""
    link, first = clusters.link_index
    ends = SCENE.stations_m[clusters.station[first]], fleet.positions_m[clusters.vehicle[first]]
    return decibels(np.bincount(link, clusters.gain)) + Sightlines.between(*ends).path_loss_db(clear, 28e9)


@pytest.mark.parametrize(
    ("ground_m", "clear", "expected_db"), [(100, True, 103.38), (100, False, 123.88), (3000, True, 139.14)]
)
def test_path_loss_follows_the_standard(ground_m, clear, expected_db):
    lines = Sightlines.between(np.array([[0.0, 0, 10]]), np.array([[ground_m, 0.0]]))
    assert lines.path_loss_db(clear, 28e9)[0] == pytest.approx(expected_db, abs=0.01)


def test_fields_are_standard_normal_and_decorrelate_exponentially():
    generator = np.random.default_rng(0)
    fields = RandomFields(2, 2, generator)
    points, station = generator.uniform(-900, 900, (20_000, 2)), np.zeros(20_000, int)
    here = fields.at(station, points, slice(2), 10.0)
    np.testing.assert_allclose(np.cov(here.T), np.eye(2), atol=0.05)
    for step in ([3, 0], [6, -8], [0, 30]):
        there = fields.at(station, points + step, slice(2), 10.0)
        assert np.mean(here * there) == pytest.approx(np.exp(-np.hypot(*step) / 10), abs=0.04)
    assert abs(np.mean(here * fields.at(station + 1, points, slice(2), 10.0))) < 0.05


@pytest.mark.parametrize("kind", [TracedClusters, UmiClusters])
def test_clusters_are_sorted_and_limited(kind):
    clusters = every_link(source(kind, max_clusters=3), fleet_at([-90, 0, 70], y=[0, 50, 0]))
    order = np.lexsort((-clusters.gain, clusters.vehicle, clusters.station))
    np.testing.assert_array_equal(order, np.arange(len(order)))
    assert len(clusters.link_index[1]) == 4 * 3
    assert clusters.ranks().max() == 2


def test_traced_paths_become_clusters():
    fleet = fleet_at([60])
    paths = trace(SCENE, 28e9).paths(fleet.positions_m)
    clusters = every_link(source(TracedClusters, max_clusters=64), fleet)
    traced = clusters.take(np.flatnonzero(clusters.kind != WIDE))
    for name in ("station", "gain", "station_azimuth", "station_zenith", "vehicle_azimuth", "vehicle_zenith"):
        np.testing.assert_array_equal(getattr(traced, name), getattr(paths, name))
    np.testing.assert_array_equal(traced.kind, np.where(paths.bounces == 0, SPECULAR, NARROW))
    assert clusters.station[clusters.kind == WIDE].tolist() == [3]


def test_a_link_without_a_path_gets_one_weak_cluster():
    fleet = fleet_at(np.linspace(-100, 100, 20), y=50)
    excess = []
    for seed in range(8):
        clusters = every_link(source(TracedClusters, seed=seed), fleet)
        clusters = clusters.take(np.flatnonzero(clusters.station < 3))
        assert clusters.kind.tolist() == [WIDE] * 60
        excess.append(excess_db(clusters, fleet, False))
    assert np.mean(excess) == pytest.approx(-18, abs=1.5)
    assert np.std(excess) == pytest.approx(7.82, abs=1)


@pytest.mark.parametrize(("clear", "shadowing_db"), [(True, 4), (False, 7.82)])
def test_umi_shadowing_and_rice_factor_follow_the_standard(clear, shadowing_db):
    x, y = np.random.default_rng(0).uniform(60, 800, (2, 600))
    fleet = fleet_at(x / 4, -y - 200) if not clear else fleet_at(x, y)
    scene = replace(SCENE, heights_m=np.full(2, 0.0 if clear else 99.0))
    clusters = every_link(source(UmiClusters, scene, max_clusters=20), fleet)
    excess = excess_db(clusters, fleet, clear)
    assert excess.mean() == pytest.approx(0, abs=0.7)
    assert excess.std() == pytest.approx(shadowing_db, rel=0.07)
    direct = clusters.kind == SPECULAR
    assert direct.sum() == clear * len(excess)
    if clear:
        scattered = np.bincount(clusters.link_index[0], clusters.gain * ~direct)
        rice_db = decibels(clusters.gain[direct] / scattered)
        assert (rice_db.mean(), rice_db.std()) == pytest.approx((9, 5), abs=0.6)
        assert np.corrcoef(rice_db, excess)[0, 1] == pytest.approx(0.5, abs=0.1)


def test_umi_sees_over_a_low_building_but_not_just_behind_it():
    low = replace(SCENE, heights_m=np.array([4.0, 4.0]))
    clusters = every_link(source(UmiClusters, low), fleet_at([10, 10, 10, 10], y=[0, 50, 58, 60]))
    assert clusters.vehicle[(clusters.kind == SPECULAR) & (clusters.station == 1)].tolist() == [0, 3]


def test_umi_clusters_are_alike_nearby_and_unlike_far_away():
    umi, x = source(UmiClusters, max_clusters=1), np.linspace(-250, 250, 100)
    here, near, far = (every_link(umi, fleet_at(x + step, 50)).vehicle_azimuth for step in (0, 0.5, 40))
    assert np.median(abs(here - near)) < 0.1 * np.median(abs(here - far))


def test_rays_have_the_standard_spreads_and_keep_the_power():
    fleet = fleet_at([0, 0], y=[0, 50])
    clusters = every_link(source(UmiClusters), fleet)
    rays = RaySampler(np.random.default_rng(0)).rays(clusters, 0, fleet.ids)
    spreads = np.degrees(np.std([rays.station_azimuth, rays.vehicle_azimuth, rays.vehicle_zenith], axis=-1))
    expected = np.array([[0, 0, 0], [3, 17, 7], [10, 22, 7]])[clusters.kind]
    np.testing.assert_allclose(spreads.T, expected, atol=0.01)
    coherent = abs(np.exp(1j * rays.phase).sum(axis=1)) ** 2
    power = rays.amplitude**2 * np.where(clusters.kind == SPECULAR, coherent, 20)
    np.testing.assert_allclose(power, clusters.gain, rtol=1e-5)
