"""Both variants with kernels that the user brings."""

from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from mmkernel import DKUCB, MmWaveKernel
from mmkernel.errors import InputError
from mmkernel.io import load_state
from mmkernel.kernels import StationKernel
from mmkernel.kernels.scales import grid_scales, kernel_scales
from tests import reference
from tests.bandit import toy
from tests.bandit.toy import both

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class ByStation(MmWaveKernel):
    """Sharper and stronger at some stations than at others."""

    def forward(self, x1, x2, diag=False, **params):
        power = 1 + (x1[..., 0] if diag else x1[..., :1])
        return power * super().forward(x1, x2, diag=diag, **params) ** power


def stock(lengthscale=40.0):
    kernel = ScaleKernel(MaternKernel(active_dims=[2]) * StationKernel(active_dims=[0])).double()
    kernel.outputscale, kernel.base_kernel.kernels[0].lengthscale = 2.5, lengthscale
    return kernel


@both
@pytest.mark.parametrize("make", [stock, lambda: ByStation().double()], ids=["stock", "subclass"])
def test_the_posterior_is_that_of_the_kernel(compact, make):
    x, queries, kernel = reference.contexts(30, stations=2), reference.contexts(6, stations=2, seed=1), make()
    y = reference.rewards(x)
    options = {"distance_prior": False, "tracking_gain": 0.0} if compact else {"prior_level": 1.0}
    bandit = DKUCB(kernel, compact=compact, noise=0.3, **options)
    bandit.warm_start(x, y) if compact else bandit.update(np.zeros(30), x, y)
    decision = bandit.select([0], queries[None])
    with torch.no_grad():
        gram = kernel(torch.tensor(np.vstack([x, queries]))).to_dense().numpy()
    weights = np.linalg.solve(gram[:30, :30] + (0.3 + 1e-4 * compact) * np.eye(30), gram[:30, 30:])
    variance = gram.diagonal()[30:] - (weights * gram[:30, 30:]).sum(axis=0)
    np.testing.assert_allclose(decision.mean[0], y.mean() + (y - y.mean()) @ weights, atol=1e-6)
    np.testing.assert_allclose(decision.std[0], y.std() * np.sqrt(variance), atol=1e-6)


@both
def test_stations_are_kept_apart_with_a_warning(compact):
    with pytest.warns(UserWarning, match="keeps stations apart"):
        DKUCB(RBFKernel(), compact=compact)
    with pytest.warns(UserWarning, match="keeps stations apart"):
        sharing = DKUCB(MmWaveKernel(station_mask=False), compact=compact)
    masked = DKUCB(MmWaveKernel(), compact=compact)
    for t in range(8):
        toy.assert_same(toy.step(sharing, t)[0], toy.step(masked, t)[0])


@both
def test_the_kernel_is_copied_and_passed_again_on_loading(compact, tmp_path):
    kernel, path = stock(), tmp_path / "saved"
    bandit = DKUCB(kernel, compact=compact)
    toy.regret(bandit, 0, 6)
    kernel.outputscale = 9.0
    bandit.save(path)
    with pytest.raises(InputError, match="kernel="):
        DKUCB.load(path)
    with pytest.raises(InputError, match="another kernel"):
        DKUCB.load(path, kernel=stock(40.4))
    toy.assert_same(toy.step(DKUCB.load(path, kernel=stock()), 6)[0], toy.step(bandit, 6)[0])


@both
def test_the_state_of_another_model_is_refused(compact):
    bandit = toy.bandit(compact)
    toy.regret(bandit, 0, 4)
    first = load_state(
        Path(__file__).parents[2] / "compat" / "stored" / f"{'compact' if compact else 'exact'}-v1.npz",
        "mmkernel-bandit",
        1,
    )
    for state in (bandit.state_dict(), first["state"]):
        other = DKUCB(MmWaveKernel(doppler_scale=1010.0), compact=compact, noise=0.1)
        with pytest.raises(InputError, match="another kernel"):
            other.load_state_dict(state)
        assert toy.stored(other) == 0
        with pytest.raises(InputError, match="compact="):
            toy.bandit(not compact).load_state_dict(state)
    with pytest.raises(InputError, match="noise="):
        toy.bandit(compact, noise=0.2).load_state_dict(bandit.state_dict())


@pytest.mark.parametrize(
    "kernel", [RBFKernel(ard_num_dims=3), MmWaveKernel(batch_shape=[2])], ids=["columns", "batch"]
)
def test_a_kernel_that_cannot_take_contexts_is_refused(kernel):
    with pytest.raises(InputError, match="kernel"):
        DKUCB(kernel)


def test_probed_scales_are_the_stated_ones():
    options = MmWaveKernel("tapered", 35.0, None, 7.0, 0.8).options()
    np.testing.assert_allclose(kernel_scales(ByStation(**options)), grid_scales(options), rtol=1e-3)
