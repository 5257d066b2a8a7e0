import math

import numpy as np
import pytest

from mmkernel.report import interval, paired_differences


def test_the_interval_is_student_s():
    mean, half = interval([1, 2, 3])
    assert (mean, half) == (2, pytest.approx(4.3027 / math.sqrt(3), rel=1e-4))
    np.testing.assert_allclose(interval([[0, 5], [2, 5]]), [[1, 5], [12.706, 0]], rtol=1e-4)


def test_one_seed_has_no_interval_and_none_has_no_mean():
    np.testing.assert_array_equal(interval([1]), [1, np.nan])
    np.testing.assert_array_equal(interval([]), [np.nan, np.nan])


def test_differences_pair_by_seed_and_not_by_order():
    assert paired_differences({1: 10, 2: 20, 3: 30}, {3: 1, 1: 2, 4: 3}) == {1: 8, 3: 29}
