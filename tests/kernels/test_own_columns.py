"""Which of the user's own columns a kernel reads."""

import pytest
import torch
from gpytorch.kernels import IndexKernel, Kernel, RBFKernel, ScaleKernel

from mmkernel import MmWaveKernel
from mmkernel.errors import InputError
from mmkernel.kernels import DistanceKernel, StationKernel, check_own_columns
from tests.kernels.zoo import Ratio, mmwave


class SameBand(Kernel):
    """1 if the carriers in column 5, in hertz, are both above 7 GHz or both below."""

    def forward(self, x1, x2, **params):
        return ((x1[..., 5, None] > 7e9) == (x2[..., None, :, 5] > 7e9)).to(x1)


@pytest.mark.parametrize(
    ("kernel", "width"),
    [
        (MmWaveKernel(), 5),
        (RBFKernel(), 8),
        (ScaleKernel(mmwave() * RBFKernel(active_dims=[5, 6])), 7),
        (mmwave() * DistanceKernel(1e30, active_dims=[5]), 6),
        (mmwave() * StationKernel(active_dims=[-1]), 6),
        (mmwave() * IndexKernel(2, active_dims=[5]), 6),
        (mmwave() * SameBand(), 6),
    ],
)
def test_a_kernel_that_reads_every_column_passes_and_is_left_as_it_was(kernel, width):
    random_state = torch.get_rng_state()
    check_own_columns(kernel, width)
    assert kernel.training
    assert kernel.dtype == torch.float32
    assert torch.equal(random_state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("kernel", "width", "message"),
    [
        (MmWaveKernel(), 7, "does not read columns 5, 6,"),
        (mmwave(), 6, "does not read column 5,"),
        (mmwave() * RBFKernel(active_dims=[6]), 8, "does not read columns 5, 7,"),
        (mmwave() * Ratio(), 7, "does not read column 5,"),
        (mmwave() * RBFKernel(active_dims=[5]), 5, "needs column 5, .* only 5 columns"),
        (mmwave() * Ratio(), 6, "needs column 6, .* only 6 columns"),
        (RBFKernel(ard_num_dims=8), 6, "needs column 7,"),
        (MmWaveKernel() * RBFKernel(active_dims=[5]), 6, "and 1 more: .* pick them with active_dims"),
        ("rbf", 6, "must be a GPyTorch kernel"),
    ],
)
def test_the_column_at_fault_is_named(kernel, width, message):
    with pytest.raises(InputError, match=message):
        check_own_columns(kernel, width)
