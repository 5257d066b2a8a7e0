"""Files that a release wrote must open in every later one. Never regenerate them."""

from pathlib import Path

import numpy as np
import pytest

from mmkernel import DKUCB
from tests.bandit import toy


@pytest.mark.parametrize("variant", ["exact", "compact"])
def test_version_1_goes_on_like_a_bandit_that_was_never_saved(variant):
    stored = DKUCB.load(Path(__file__).parent / "stored" / f"{variant}-v1.npz")
    fresh = toy.bandit(variant == "compact", dtype="float32", **vars(stored.settings))
    toy.regret(fresh, 0, 6)
    assert stored.communication == fresh.communication
    for t in range(6, 12):
        np.testing.assert_allclose(toy.step(stored, t)[0].mean, toy.step(fresh, t)[0].mean, atol=1e-3)
