import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from mmkernel import MmWaveKernel
from mmkernel.errors import InputError
from mmkernel.gp import GridGP, Readings

LIKE = torch.empty(0, dtype=torch.float64)
NODES = LIKE.new_zeros(12, 8, 5)
NODES[..., 1], NODES[..., 2] = torch.linspace(-3, 2.5, 12)[:, None], torch.linspace(0, 3, 8)


def dense(kernel, nodes):
    covariance = kernel.double()(nodes.reshape(-1, 5)).to_dense().detach()
    return covariance / covariance.diagonal().mean()


@pytest.mark.parametrize(
    "kernel",
    [
        MmWaveKernel("tapered", 1.0),
        MaternKernel(0.5, active_dims=[1, 2]),
        RBFKernel(active_dims=[1]) + MaternKernel(active_dims=[2]),
    ],
    ids=["product", "isotropic", "sum"],
)
def test_it_multiplies_by_the_covariance_of_any_kernel(kernel):
    values = torch.randn(3, 12, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = values.flatten(1) @ (dense(kernel, NODES) + 0.5)
    torch.testing.assert_close(
        GridGP(kernel, NODES, 0.5, LIKE).times(values).flatten(1), expected, atol=1e-4, rtol=0
    )


def test_the_variance_is_exact_for_a_few_readings_of_single_nodes():
    kernel, nodes, slopes = (
        MmWaveKernel("tapered", 1.0),
        torch.tensor([0, 18, 95]),
        LIKE.new_tensor([1, 2, 3]),
    )
    found = GridGP(kernel, NODES, 0.0, LIKE).variance(
        Readings(nodes[:, None], slopes[:, None]), LIKE.new_zeros(1, 12, 8)
    )
    covariance, sites = (
        dense(kernel, NODES.view(6, 2, 4, 2, 5).mean((1, 3))),
        nodes // 16 * 4 + nodes % 8 // 2,
    )
    solved = torch.linalg.solve(covariance[sites][:, sites] + (slopes**-2).diag(), covariance[sites])
    torch.testing.assert_close(found.view(-1), 1 - (covariance[sites] * solved).sum(0), atol=2e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::mmkernel.errors.IndefiniteKernelWarning")
def test_an_indefinite_kernel_is_refused():
    with pytest.raises(InputError, match="cannot serve a grid"):
        GridGP(MmWaveKernel("paper"), NODES, 0.0, LIKE)
