import numpy as np
import pytest
import shapely
import torch
from mmkernel.bandit.aware.tuning import Scales, Tracking

from mmkernel.bandit.aware import field, radio
from mmkernel.bandit.aware.ground import Buildings, Tracks
from mmkernel.bandit.aware.learner import sample_type
from mmkernel.bandit.aware.survey import Survey


def crowds(count, others=3):
    low, high = [0, -1.5, -10, 0, 0, 0], [6.28, 1.5, 10, 40, 1, 3.1]
    return np.random.default_rng(0).uniform(low, high, (count, 1 + others, 6)).astype(np.float32)


def test_a_vehicle_that_sees_into_two_frames_joins_them():
    masts, places = np.array([0, 200, 500 + 100j, 700]), np.array([100 + 5j, 600 - 9j, 350 + 30j])
    survey, vehicle, stations = Survey(), np.array([0, 0, 1, 1, 2, 2]), np.array([0, 1, 2, 3, 1, 2])
    offsets = places[vehicle] - masts[stations]
    apart, moved = survey.locate(vehicle[:4], stations[:4], offsets[:4])
    assert abs(apart[0] - apart[1]) > 1e5 and not moved
    found, moved = survey.locate(vehicle, stations, offsets)
    assert moved
    np.testing.assert_allclose(found - found[0], places - places[0], atol=1e-6)


def test_given_stations_stay_put_and_noise_averages_out_of_the_others():
    survey, generator = Survey(), np.random.default_rng(0)
    survey.fix(np.array([7]), np.array([10 + 20j]))
    for _ in range(300):
        survey.locate(np.zeros(2, int), np.array([7, 9]), np.array([50, -50]) + generator.normal(0, 2, 2))
    given, found = survey.place[survey.find(np.array([7, 9]))]
    assert given == 10 + 20j and abs(found - (110 + 20j)) < 0.7


def test_a_line_has_its_depth_in_a_building_or_its_clearance():
    buildings = Buildings.around(np.array([0j]), np.array([shapely.box(40, -10, 80, 10)]), 200)
    depths = buildings.deepest(np.array([0, 16j, 0]), np.array([120, 120 + 16j, -5000]))
    np.testing.assert_allclose(depths, [10, -6, -40], atol=1.6)


@pytest.mark.parametrize("origin", [0, -4100 - 30j, 3e6 + 5e6j])
def test_a_line_along_a_street_keeps_near_the_tracks(origin):
    tracks = Tracks()
    tracks.mark(origin + np.concatenate([np.arange(-100, 100, 3), 100 + 1j * np.arange(0, 100, 3)]))
    along, across = tracks.widest(origin + np.array([-90, 0]), origin + np.array([90, 100 + 100j]))
    assert along <= 4 and across == 40


def test_the_weights_move_along_the_gradient_of_the_forecast():
    samples = np.zeros(40, sample_type(3))
    samples["crowd"], samples["changed"][::2], samples["unknown"][::3] = crowds(40), 1, 1
    model, pull = radio.Radio(), np.random.default_rng(1).normal(0, 1e-2, 40).astype(np.float32)
    model.weights[-2] = 0.2
    start = model.weights.copy()

    def forecast(weights):
        model.weights = weights.copy()
        return model.forecast(samples["crowd"], np.float32(0), samples["changed"], samples["unknown"])

    steps = 0.02 * np.eye(len(start))
    expected = [pull @ (forecast(start + step).rate - forecast(start - step).rate) / 0.04 for step in steps]
    model.step(forecast(start), samples, pull, np.zeros(40, np.float32), 0.0)
    np.testing.assert_allclose(5 * (model.weights - start), expected, rtol=0.01, atol=2e-5)


@pytest.mark.parametrize("kernel", ["paper", "gaussian"])
def test_the_field_is_the_dense_posterior(kernel):
    generator, corners = np.random.default_rng(2), field.Corners.around(crowds(30))
    slopes, readings = generator.uniform(0.1, 0.5, (30, 4)).astype(np.float32), generator.normal(size=30)
    prior, fields = field.GridPrior(field.starting_kernel(kernel), 0.7), field.Fields()
    slot, jacobian = fields.open(np.array([3]))[0], corners.jacobian(slopes)
    for _ in range(3):
        pull = (readings - (slopes * corners.read(fields.mean, slot)).sum(axis=1)) / 0.5
        fields.refit(slot, prior, jacobian, pull.astype(np.float32), np.full(30, 2, np.float32))
    touched = np.unique(corners.nodes)
    with torch.no_grad():
        covariance = 0.7 * (field.starting_kernel(kernel)(field._GRID[touched]).to_dense().numpy() + 0.5)
    rows = jacobian.toarray()[:, touched]
    dense = covariance @ rows.T @ np.linalg.solve(rows @ covariance @ rows.T + 0.5 * np.eye(30), readings)
    np.testing.assert_allclose(fields.mean[slot, touched], dense, atol=0.03)
    assert fields.doubt[slot, touched].mean() < 0.8 and fields.doubt[slot].max() == pytest.approx(1, abs=0.01)


def test_the_scales_find_the_noise_and_a_shorter_field():
    generator, scales = np.random.default_rng(3), Scales(field.starting_kernel("paper"), 1.0, 1.0)
    for _ in range(50):
        ranges = generator.uniform(-1, 1, 60)
        readings = np.sin(10 * ranges + generator.uniform(0, 6)) + generator.normal(0, 0.3, 60)
        scales.step(field.as_contexts(np.zeros(60), ranges), readings)
    assert scales.named()["distance_scale"] < 0.25
    assert scales.noise == pytest.approx(0.09, rel=0.5)


@pytest.mark.parametrize(("memory", "low", "high"), [(0.0, 0.0, 0.1), (0.95, 0.5, 1.0)])
def test_tracking_learns_whether_surprises_last(memory, low, high):
    generator, tracking, surprises = np.random.default_rng(4), Tracking(), np.zeros(20)
    for now in range(100):
        surprises = memory * surprises + generator.normal(size=20)
        tracking.note(np.arange(20), surprises, now)
    assert low <= tracking.best[0] <= high
    assert not tracking.expect(np.array([99]), 100).any()
