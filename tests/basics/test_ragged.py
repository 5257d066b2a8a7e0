"""Arithmetic on groups, against NumPy's own."""

import numpy as np
import pytest

from mmkernel.basics.ragged import distinct, last_of_each


@pytest.mark.parametrize("count", [5, 3000])
@pytest.mark.parametrize("bound", [40, 2000, 2**63 - 1])
def test_distinct_values_are_numpys_unique_ones(count, bound):
    values = np.random.default_rng(0).integers(-bound, bound, count)
    for found, expected in zip(distinct(values), np.unique(values, return_inverse=True), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_the_last_entry_of_each_value_is_found():
    assert last_of_each(np.array([4, 7, 4, 9, 7])).tolist() == [2, 3, 4]
