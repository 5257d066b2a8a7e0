"""Files that a release wrote must open in every later one. Never regenerate them."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from mmkernel import DKUCB, AwareUCB
from mmkernel.bandit.registry import make_policy
from mmkernel.io import load_state
from tests import district
from tests.bandit import toy
from tests.compat import scenario

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("variant", ["exact", "compact"])
def test_version_1_goes_on_like_a_bandit_that_was_never_saved(variant):
    stored = DKUCB.load(STORED / f"{variant}-v1.npz")
    fresh = toy.bandit(variant == "compact", dtype="float32", **vars(stored.settings))
    toy.regret(fresh, 0, 6)
    assert stored.communication == fresh.communication
    for t in range(6, 12):
        np.testing.assert_allclose(toy.step(stored, t)[0].mean, toy.step(fresh, t)[0].mean, atol=1e-3)


def unpacked(name, folder):
    path = folder / "saved.npz"
    path.write_bytes(gzip.decompress((STORED / f"{name}-0.3.npz.gz").read_bytes()))
    return path


def expected(name):
    return json.loads((STORED / "expected-0.3.json").read_text())[name]


@toy.every
def test_a_log_whose_unit_was_still_unknown_is_converted(kind, tmp_path):
    policy = type(make_policy(kind)).load(unpacked(f"{kind}-unit-unknown", tmp_path))
    twin = make_policy(kind)
    twin.warm_start(scenario.log())
    regrets = []
    for one in (policy, twin):
        with pytest.warns(RuntimeWarning, match="multiplied by 1e\\+06"):
            regrets.append(district.regrets(one, range(1000, 1015), lambda mbps: 1e6 * mbps).mean())
    assert regrets[0] == pytest.approx(regrets[1], rel=0.1)


def test_rewards_that_were_awaited_meet_their_interferers(tmp_path):
    now = scenario.give_late_rewards(AwareUCB.load(unpacked("awaiting", tmp_path)))
    assert now["unknown"] == 0
    np.testing.assert_allclose(now["seen"], expected("awaiting")["seen"], rtol=1e-6)


def test_a_run_with_a_fitted_aware_kernel_goes_on_with_it(tmp_path):
    state = load_state(unpacked("fitted-options", tmp_path), "state", 1)
    for _ in range(2):  # as it was, and saved again
        policy = make_policy("dk-ucb-aware", scenario.FITTED_OPTIONS)
        policy.load_state_dict(state)
        state = policy.state_dict()
        policy.save(tmp_path / "again.npz")
    for one in (policy, AwareUCB.load(tmp_path / "again.npz")):
        np.testing.assert_allclose(scenario.play(one, [10])["mean"], expected("fitted-options"), rtol=1e-5)
        assert one.learned["distance_scale"] == pytest.approx(40)
