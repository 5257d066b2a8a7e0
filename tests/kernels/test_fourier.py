import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel

from mmkernel.errors import InputError
from mmkernel.kernels import (
    DriftKernel,
    MmWaveKernel,
    SectorKernel,
    ShadowingKernel,
    StationKernel,
    random_features,
)

X = torch.tensor([[0, 3.1, 40, 2, 1], [0, -3, 45, 3, 1], [1, 2.5, 60, 1, 2], [0, 2.8, 30, -2, 2.0]]).double()


@pytest.mark.parametrize(
    "kernel",
    [
        ShadowingKernel(15.0, active_dims=[2, 3]),
        SectorKernel(0.5, 0.6, active_dims=[1, 2]),
        DriftKernel(3.0, active_dims=[0, 3]),
        ScaleKernel(StationKernel(active_dims=[0]) * MaternKernel(active_dims=[1, 4])),
        ScaleKernel(MmWaveKernel())
        + ScaleKernel(LinearKernel(active_dims=[0, 4])) * MaternKernel(active_dims=[1]),
        ScaleKernel(MaternKernel(), active_dims=[1]),
    ],
)
def test_features_average_to_the_kernel(kernel):
    torch.manual_seed(0)
    features, matrix = random_features(kernel.double(), X, 20_000)(X), kernel(X).to_dense()
    torch.testing.assert_close(features @ features.T, matrix, rtol=0, atol=0.03 * matrix.max().item())


def test_a_kernel_without_features_is_named():
    with pytest.raises(InputError, match="PeriodicKernel has none"):
        random_features(MmWaveKernel() + PeriodicKernel(), X, 10)
