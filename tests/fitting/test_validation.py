"""Splits, weights, and what is read straight from the rows."""

import numpy as np
import pytest

from mmkernel.errors import InputError
from mmkernel.fitting.blocks import local_blocks
from mmkernel.fitting.holdout import Split, default_split
from mmkernel.fitting.stacking import Forecasts, weigh
from mmkernel.fitting.survey import limits, locate_mast

ROWS = np.arange(2000)


def test_a_split_by_place_leaves_whole_areas_out():
    positions = np.random.default_rng(0).uniform(0, 800, (2000, 2))
    split = Split.by_place(positions, seed=0)
    train, test = split.cut(ROWS, 0.3)
    folds = split.folds(train)
    assert 0.27 < len(test) / 2000 < 0.33
    assert sorted(np.concatenate([*folds, test])) == ROWS.tolist()
    assert sum(len(set(split.keys[rows])) for rows in (*folds, test)) == len(set(split.keys))
    widths = [np.ptp(positions[split.keys == key], axis=0).max() for key in set(split.keys)]
    assert 50 < np.median(widths) <= max(widths) < 80
    with pytest.raises(InputError, match="several places"):
        Split.by_place(np.ones((50, 2)), seed=0)


@pytest.mark.parametrize(
    ("sizes", "held", "folds"), [([16, 4], "b", 4), ([2, 14, 4], "c", 2), ([4] * 5, "de", 3)]
)
def test_a_split_by_column_holds_out_the_last_values(sizes, held, folds):
    laps, rows = np.repeat(list("abcde"[: len(sizes)]), sizes)[::-1], np.arange(20)
    split = Split.by_column("lap", laps, time=-rows)
    train, test = split.cut(rows, 0.35)
    assert set(laps[test]) == set(held) and set(laps[train]).isdisjoint(held)
    assert len(split.folds(train)) == folds
    with pytest.raises(InputError, match="one value only"):
        Split.by_column("lap", ["a"] * 20, rows)


def test_without_times_the_order_of_rows_is_used_only_along_a_track():
    track, stations = 300 * np.column_stack([np.cos(ROWS / 99), np.sin(ROWS / 70)]), ROWS % 4
    assert default_split(track, stations) == default_split(0 * track, stations) == "time"
    assert default_split(np.random.default_rng(0).permutation(track), stations) == "place"
    assert default_split(track, np.sort(stations)) == "place"


def test_blocks_follow_from_a_stable_order_which_is_the_same_on_every_processor():
    points = np.random.default_rng(0).integers(20, size=(2000, 1)).astype(float)
    blocks = local_blocks(points, ROWS, 250)
    assert np.concatenate(blocks).tolist() == sorted(ROWS, key=lambda row: points[row, 0])


def trials(truth, rewards, deviations):
    means = truth[:, None] + np.random.default_rng(1).normal(size=(2000, len(deviations))) * deviations
    return Forecasts(rewards, np.zeros(2000), means, np.ones_like(means) / 2, np.ones_like(means) / 2)


def test_weights_go_by_precision_and_intervals_are_made_to_hold():
    truth = np.random.default_rng(0).normal(100, 10, 2000)
    found = weigh(trials(truth, truth, [2, 2 * 2**0.5, 40]))
    np.testing.assert_allclose(found.weights, [2 / 3, 1 / 3, 0], atol=0.03)
    np.testing.assert_allclose(found.gains, [3**0.5 - 1, 1.5**0.5 - 1, 0], atol=0.04)
    assert found.variance_factor == pytest.approx(8 / 3, rel=0.1)
    assert found.floor_width == 0


def test_a_floor_is_kept_where_rewards_have_one():
    truth = np.random.default_rng(0).normal(0, 3, 2000)
    found = weigh(trials(truth, truth.clip(min=0), [2, 2]))
    assert found.floor_width > 0 and found.floor_gain > 0.5


def test_a_mast_is_found_beside_the_roads():
    generator, mast = np.random.default_rng(0), np.array([260.0, 90.0])
    positions = generator.uniform(0, 200, (400, 2))
    power = -35 * np.log10(np.hypot(*(positions - mast).T)) + generator.normal(0, 2, 400)
    assert np.hypot(*(locate_mast(positions, power) - mast)) < 40
    assert locate_mast(positions[:20], power[:20]) is None
    assert locate_mast(positions / 100, power) is None


def test_limits_catch_gross_outliers_and_spare_a_long_tail():
    power = np.r_[np.linspace(-120, -60, 998), -340, 2e9]
    assert -190 < limits(power)[0] < -120 and -60 < limits(power)[1] < 10
    throughput = np.random.default_rng(0).exponential(100, 1000)
    assert limits(throughput)[0] == 0 and limits(throughput)[1] > throughput.max()
