"""The kernel's values, validity and gradients."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from mmkernel import MmWaveKernel, kernels
from mmkernel.errors import IndefiniteKernelWarning
from mmkernel.kernels.gaussian import GaussianKernel
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::mmkernel.errors.IndefiniteKernelWarning")
OFF = [{name: None} for name in reference.DEFAULTS] + [dict.fromkeys(reference.DEFAULTS)]


def ring(n):
    x = torch.zeros(n, 5, dtype=torch.float64)
    x[:, 1] = torch.arange(n, dtype=torch.float64) * math.tau / n
    return x


def least_eigenvalue(kernel, x):
    return torch.linalg.eigvalsh(kernel.double()(x).to_dense())[0].item()


@pytest.mark.parametrize("options", [*reference.FORMS, *OFF, {"station_mask": False}], ids=str)
@pytest.mark.parametrize("n", [50, 310], ids=["formulas", "fast"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
def test_matches_the_reference(options, n, dtype, tolerance):
    a, b = reference.contexts(n), reference.contexts(290, seed=1)
    b[:, 1] += math.tau * (np.arange(290) % 5 - 2)
    matrix = MmWaveKernel(**options)(torch.tensor(a, dtype=dtype), torch.tensor(b, dtype=dtype)).to_dense()
    np.testing.assert_allclose(matrix.detach(), reference.gram(a, b, **options), atol=tolerance, rtol=0)


def test_the_factors_multiply_to_the_whole():
    x = torch.tensor(reference.contexts(40))
    classes = [kernels.StationKernel, kernels.AngleKernel, kernels.DistanceKernel]
    classes += [kernels.DopplerKernel, kernels.CountKernel]
    product = math.prod(cls(active_dims=[i])(x).to_dense() for i, cls in enumerate(classes))
    np.testing.assert_allclose(product.detach(), reference.gram(x, x), atol=1e-12)


def test_gaussian_kernel_and_its_fast_path():
    x, scales = reference.contexts(30, stations=1), [0.5, 40, 900, 3]
    expected = np.exp(-0.5 * (((x[:, None, 1:] - x[:, 1:]) / scales) ** 2).sum(-1))
    kernel, x = GaussianKernel(scales), torch.tensor(x)
    fast = kernel.fast(x)
    np.testing.assert_allclose(kernel(x).to_dense(), expected, atol=1e-12)
    np.testing.assert_allclose(fast.gram(fast.features(x), fast.features(x)), expected, atol=1e-12)


def test_projected_stays_near_the_papers_form():
    x = ring(720)
    gap = (MmWaveKernel()(x[:1], x).to_dense() - x[:, 1].cos().relu()).abs().max()
    assert 0.08 < gap < 0.0815


@pytest.mark.parametrize("n", [8, 12, 37, 360])
@pytest.mark.parametrize("width", [None, 0.1, 1.0, 2.5, math.pi])
def test_valid_on_full_rings_with_no_jitter(n, width):
    kernel = MmWaveKernel("tapered", angle_width=width) if width else MmWaveKernel()
    assert least_eigenvalue(kernel, ring(n)) > -1e-11


@given(st.integers(0, 10_000), st.floats(0.01, math.pi) | st.none(), st.floats(0.5, 5))
def test_valid_on_random_contexts(seed, width, log_scale):
    scale = 10**log_scale
    kernel = MmWaveKernel("tapered" if width else "projected", scale, 30 * scale, scale, width)
    assert least_eigenvalue(kernel, torch.tensor(reference.contexts(80, 2, seed))) > -1e-11


def test_the_papers_form_is_not_valid():
    with pytest.warns(IndefiniteKernelWarning, match="90°"):
        kernel = MmWaveKernel("paper")
    assert least_eigenvalue(kernel, ring(8)) == pytest.approx(1 - math.sqrt(2))


@pytest.mark.parametrize("options", reference.FORMS, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("raw", [0.0, -1e3, 1e3])
def test_gradients_are_finite_at_duplicates_and_kinks(options, dtype, raw):
    angles = [0, 0, math.pi / 2, math.pi, -math.pi, 1.25, math.tau]
    x = torch.tensor([[0, a, 50, 0, 10 * (i % 2)] for i, a in enumerate(angles * 2)], dtype=dtype)
    kernel = MmWaveKernel(**options).to(dtype)
    for parameter in kernel.parameters():
        parameter.data.fill_(raw)
    total = kernel(x.requires_grad_()).to_dense().sum() + kernel(x, diag=True).sum()
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, [x, *kernel.parameters()]))


def test_gradients_match_finite_differences():
    kernel, x = MmWaveKernel("tapered").double(), torch.tensor(reference.contexts(9, stations=1))
    a = x[:4, 1:].clone().add(0.3).requires_grad_()
    assert torch.autograd.gradcheck(lambda a: kernel(torch.cat([x[:4, :1], a], 1), x[4:]).to_dense(), [a])


@pytest.mark.parametrize("options", [*reference.FORMS, {"doppler_scale": None}], ids=str)
def test_tiled_gradients_match_the_formulas_to_second_order(options):
    kernel, x = MmWaveKernel(**options).double(), torch.tensor(reference.contexts(300), requires_grad=True)
    weights, sources = (
        torch.tensor(np.random.default_rng(0).normal(size=(300, 300))),
        [x, *kernel.parameters()],
    )

    def derivatives(matrix):
        first = torch.autograd.grad((matrix * weights).sum(), sources, create_graph=True)
        return first, torch.autograd.grad(sum(g.square().sum() for g in first), sources)

    batched = kernel(x[None]).to_dense()[0]  # a batch takes the plain path
    torch.testing.assert_close(derivatives(kernel(x).to_dense()), derivatives(batched))
