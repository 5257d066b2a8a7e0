"""From a fit to a bandit in one call."""

from types import SimpleNamespace

import numpy as np
import pytest

from mmkernel import DKUCB, AwareUCB, fit
from mmkernel.bandit import with_params
from mmkernel.bandit.registry import make_policy
from mmkernel.errors import InputError
from mmkernel.fitting import Params
from tests.bandit import toy
from tests.bandit.toy import every
from tests.release import scenario

SCALES = {"distance_scale": 80.0, "doppler_scale": None, "count_scale": 9.0}


def from_fit(kind, fitted, **keywords):
    if kind == "dk-ucb-aware":
        return AwareUCB.from_fit(fitted, **keywords)
    return DKUCB.from_fit(fitted, compact=kind == "dk-ucb-compact", **keywords)


@every
@pytest.mark.parametrize("angle", [{"angle": "projected"}, {"angle": "tapered", "angle_width": 0.3}], ids=str)
def test_it_is_the_bandit_of_a_run_with_those_params(kind, angle, tmp_path):
    params = Params(**angle, **SCALES, outputscale=3.0, noise=1.0, distance_slope=-2.0, effects_variance=0.5)
    params.save(path := tmp_path / "params.json")
    theirs = make_policy(kind, with_params(kind, {}, params))
    ours = [from_fit(kind, fitted) for fitted in (SimpleNamespace(params=params), params, path, str(path))]
    for t in range(4):
        decision, _ = toy.step(theirs, t)
        for one in ours:
            toy.assert_same(toy.step(one, t)[0], decision)


@every
def test_it_takes_a_fit_of_the_users_kernel_and_the_constructors_keywords(kind, tmp_path):
    result = fit(*scenario.rows(range(4)), kernel=scenario.own_kernel(), kernel_only=True)
    bandit = from_fit(kind, result, alpha=0.25, dtype="float32")
    assert bandit.settings.alpha == 0.25 and np.isfinite(scenario.play(bandit, range(2))["mean"]).all()
    bandit.save(tmp_path / "saved")
    type(bandit).load(tmp_path / "saved", result.params.kernel())
    with pytest.raises(InputError, match="another kernel"):
        type(bandit).load(tmp_path / "saved", scenario.own_kernel())


def test_what_is_no_fit_is_refused():
    with pytest.raises(InputError, match="from_fit takes"):
        DKUCB.from_fit({"noise": 1.0})
