import numpy as np
import pytest
import shapely
import torch
from scipy.spatial import KDTree

from mmkernel import MmWaveKernel
from mmkernel.bandit.aware import field
from mmkernel.bandit.aware.crowd import Beacons, Uses
from mmkernel.bandit.aware.quoting import prepare_quoting
from mmkernel.bandit.aware.radio import Radio
from mmkernel.bandit.aware.samples import UsedLinks
from mmkernel.bandit.aware.station_map import StationMap
from mmkernel.bandit.aware.tracks import Tracks
from mmkernel.bandit.shell.tracking import Tracking
from mmkernel.bandit.shell.tuner import KernelTuner
from mmkernel.geo import Depths
from mmkernel.gp import Placement
from tests.bandit.aware import square

CPU = Placement.named("cpu", "float64")


def observations(count, others=3):
    """`6 × count × (1 + others)`."""
    low, high = [0, -1.5, 0, 0, 0, 0], [6.28, 1.5, 1, 1, 1, 3.1]
    return torch.tensor(np.random.default_rng(0).uniform(low, high, (count, 1 + others, 6))).movedim(-1, 0)


def trained_radio():
    radio, generator = Radio(), torch.Generator().manual_seed(0)
    for parameter in radio.requires_grad_(False).parameters():
        parameter.normal_(0, 0.3, generator=generator)
    return radio


def test_a_vehicle_that_sees_into_two_frames_joins_them():
    masts, places = np.array([0, 200, 500 + 100j, 700]), np.array([100 + 5j, 600 - 9j, 350 + 30j])
    survey, vehicle, stations = StationMap(), np.array([0, 0, 1, 1, 2, 2]), np.array([0, 1, 2, 3, 1, 2])
    offsets = places[vehicle] - masts[stations]
    apart, moved = survey.locate(vehicle[:4], stations[:4], offsets[:4])
    assert abs(apart[0] - apart[1]) > 1e5 and not moved
    found, moved = survey.locate(vehicle, stations, offsets)
    assert moved
    np.testing.assert_allclose(found - found[0], places - places[0], atol=1e-6)


def test_given_stations_stay_put_and_noise_averages_out_of_the_others():
    survey, generator = StationMap(), np.random.default_rng(0)
    survey.fix(np.array([7]), np.array([10 + 20j]))
    for _ in range(300):
        survey.locate(np.zeros(2, int), np.array([7, 9]), np.array([50, -50]) + generator.normal(0, 2, 2))
    given, found = survey.place[survey.find(np.array([7, 9]))]
    assert given == 10 + 20j and abs(found - (110 + 20j)) < 0.7


def test_a_line_has_its_depth_in_a_building_or_its_clearance():
    buildings = Depths.around(np.array([0j]), np.array([shapely.box(40, -10, 80, 10)]), 200)
    depths = buildings.deepest(np.array([0, 16j, 0]), np.array([120, 120 + 16j, -5000]))
    np.testing.assert_allclose(depths, [10, -6, -40], atol=1.6)


@pytest.mark.parametrize("origin", [0, -4100 - 30j, 3e6 + 5e6j])
def test_a_line_along_a_street_keeps_near_the_tracks(origin):
    tracks = Tracks(CPU)
    tracks.mark(origin + np.concatenate([np.arange(-100, 100, 3), 100 + 1j * np.arange(0, 100, 3)]))
    along, across = tracks.widest(origin + np.array([-90, 0]), CPU.send(np.array([[180.0, 100], [0, 100]])))
    assert along <= 4 and across == 40


def test_the_tracks_are_the_distances_to_the_driven_cells():
    generator, tracks = np.random.default_rng(0), Tracks(CPU)
    driven = generator.integers(-30, 30, (2, 3, 15))
    for columns, rows in zip(*driven, strict=True):
        tracks.mark(4 * (columns + 1j * rows) + (2 + 2j))
    starts, offsets = generator.uniform(-60, 60, (2, 2, 3000))
    spots = (starts + offsets * ((np.arange(48) + 0.5) / 48)[:, None, None]) // 4
    gaps = 4 * KDTree(driven.reshape(2, -1).T).query(spots.swapaxes(1, 2))[0]
    for one in (tracks, Tracks(CPU, tracks.exported())):
        widest = one.widest(starts[0] + 1j * starts[1], CPU.send(offsets)).numpy()
        assert np.mean(widest == gaps.max(axis=0).round().clip(max=40)) > 0.999  # the rest graze a cell


def test_a_curve_is_linear_between_its_knots():
    radio, seen = trained_radio(), observations(20, others=0)[..., 0]
    shares = (seen[1] + 3) / 7, seen[0] / (2 * np.pi), seen[2], seen[3]
    curves = radio.path.heights.split([8, 13, 7, 6])
    plain = sum(np.interp(x, np.linspace(0, 1, len(y)), y) for x, y in zip(shares, curves, strict=True))
    np.testing.assert_allclose(radio.gain(seen), plain, atol=1e-9)


@pytest.fixture(scope="module")
def quoted():
    """A trained policy's period of six vehicles, of which vehicle v uses station v % 4."""
    policy = square.aware(interferers=8)
    square.play(policy, range(12))
    side = policy._algorithm.station_side
    _, contexts = square.period(12)
    station, bearing, distance = contexts.reshape(-1, 5).T[:3]
    links = Beacons(
        vehicle=np.arange(6).repeat(4),
        station=station.astype(int),
        bearing=bearing % (2 * np.pi),
        distance=distance,
        changed=np.zeros(24),
        time=np.zeros(24),
        power_db=np.full(24, np.nan),
    )
    seen = side.geometry.observe(links.station, links.offset)
    in_use = np.flatnonzero(links.station == links.vehicle % 4)
    places = side.geometry.locate(links.vehicle, links.station, links.offset)
    with torch.no_grad():
        quoting = prepare_quoting(links, seen, np.arange(6), places, side.geometry, side.learner)
    return (
        side.learner,
        quoting,
        Uses(CPU.send(links.station[in_use]), CPU.send(links.bearing[in_use])),
        in_use,
    )


def plain_rates(learner, quoting, uses):
    """The rate of every link by the model that is trained, and the shifts of gain that it depends on."""
    crowd = quoting.crowd
    links = UsedLinks.in_crowds(crowd.seen(np.arange(24), uses, CPU), np.zeros(24))
    inputs = learner._inputs(learner.fields.rows(crowd.links.station), links)
    shifts = torch.zeros_like(inputs.field).requires_grad_()
    return learner._rates(inputs._replace(field=inputs.field + shifts), learner.scale), shifts


def test_quotes_are_the_rates_that_the_model_learns_from(quoted):
    learner, quoting, uses, _ = quoted
    rates, shifts = plain_rates(learner, quoting, uses)
    (slopes,) = torch.autograd.grad(rates.sum(), shifts)
    with torch.no_grad():
        rate, slope, shares, _ = quoting.rates(uses)
    torch.testing.assert_close(rate, rates.detach(), rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(
        torch.column_stack([slope, -slope[:, None] * shares]), slopes, rtol=1e-4, atol=1e-5
    )
    assert shares[:, :5].all() and not shares[:, 5:].any()


def test_a_price_is_the_utility_that_the_links_in_use_lose_for_a_nat_more(quoted):
    learner, quoting, uses, in_use = quoted
    aim = learner.radio.aim
    with torch.no_grad():
        aim.offsets.copy_(0.2 - aim.prior)  # every aim is the middling one
        prices = quoting.prices(quoting.rates(uses), uses)
    rates, shifts = plain_rates(learner, quoting, uses)
    knee = 0.06 * learner.scale.level
    utility = (learner.scale.level + knee) * (rates[in_use] + knee).log().sum()
    (slopes,) = torch.autograd.grad(utility, shifts)
    losses = torch.zeros_like(prices).index_add_(0, quoting.interferers.view(-1), -slopes[:, 1:].reshape(-1))
    torch.testing.assert_close(prices, losses, rtol=1e-3, atol=1e-5)
    assert prices.max() > 0.05


@pytest.mark.parametrize("logarithmic", [True, False])
def test_the_fields_are_the_dense_posteriors(logarithmic):
    kernel = MmWaveKernel("tapered", 0.5 if logarithmic else 50.0, None, None, angle_width=0.4).double()
    generator, corners = np.random.default_rng(2), field.Corners.around(observations(60))
    slopes, values = (
        torch.tensor(generator.uniform(0.1, 0.5, (60, 4))),
        torch.tensor(generator.normal(size=60)),
    )
    fields, which = field.Fields(kernel, kernel.options() if logarithmic else None, CPU), torch.arange(60) % 2
    rows, readings = CPU.send(fields.open(np.array([3, 8]))), corners.readings(slopes, which)
    for _ in range(4):
        fields.refit(rows, readings, values - (slopes * corners.read(fields.mean, rows[which, None])).sum(1))
    nodes = field.grid_contexts(logarithmic).view(-1, 5)
    for station, row in enumerate(rows):
        own = which == station
        touched, columns = corners.nodes[:, own].transpose(0, 1).flatten(1).unique(return_inverse=True)
        weights = (corners.weights * slopes)[:, own].transpose(0, 1).flatten(1)
        jacobian = torch.zeros(30, len(touched)).double().scatter_add_(1, columns, weights)
        covariance = fields.prior_variance * (kernel(nodes[touched]).to_dense().detach() + 0.5)
        gram = jacobian @ covariance @ jacobian.T + torch.eye(30)
        dense = covariance @ jacobian.T @ torch.linalg.solve(gram, values[own])
        np.testing.assert_allclose(fields.mean[row].view(-1)[touched], dense, atol=0.05)
        assert dense.std() > 0.15 and fields.variance[row].min() < 0.7 < 0.99 < fields.variance[row].max()


def test_the_scales_find_the_noise_and_a_shorter_field():
    start = MmWaveKernel("tapered", 0.5, None, None, angle_width=0.4).options()
    generator, scales = np.random.default_rng(3), KernelTuner(start, 1.0, 1.0)
    for _ in range(50):
        ranges = generator.uniform(-1, 1, 60)
        readings = np.sin(10 * ranges + generator.uniform(0, 6)) + generator.normal(0, 0.3, 60)
        scales.step(field.as_contexts(np.zeros(60), ranges, logarithmic=True), readings)
    assert scales.scales["distance_scale"] < 0.25
    assert scales.variances[1] == pytest.approx(0.09, rel=0.5)


@pytest.mark.parametrize(("memory", "low", "high"), [(0.0, 0.0, 0.1), (0.95, 0.5, 1.0)])
def test_tracking_learns_whether_surprises_last(memory, low, high):
    generator, tracking, surprises = np.random.default_rng(4), Tracking(CPU), np.zeros(20)
    for now in range(100):
        surprises = memory * surprises + generator.normal(size=20)
        tracking.note(np.arange(20), np.zeros(20, int), torch.tensor(surprises), now)
    assert low <= tracking.best[0] <= high
    assert not tracking.expect(np.array([99]), np.array([0]), 100).any()
