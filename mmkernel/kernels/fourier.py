"""Random Fourier features of our kernels, and of sums and products, which pathwise sampling asks for.

A stationary kernel is the mean of cos(ω·Δ) over its spectrum, and each factor's spectrum is known.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from botorch.sampling.pathwise.features import KernelFeatureMap, gen_kernel_features
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, ProductKernel, ScaleKernel
from torch import Tensor

from mmkernel.basics import has_float64, host_copy
from mmkernel.context import WIDTH
from mmkernel.errors import InputError
from mmkernel.kernels import formulas
from mmkernel.kernels.base import ColumnKernel
from mmkernel.kernels.frozen import acts_as, declares
from mmkernel.kernels.product import FactorProduct
from mmkernel.kernels.shadowing import DriftKernel, SectorKernel, ShadowingKernel

_BEARINGS = 8192


def random_features(kernel: Kernel, like: Tensor, count: int) -> Callable[[Tensor], Tensor]:
    """A map from ``… × d`` rows, like these, to ``count`` features whose dot products average to the kernel.

    The features of a sum are its parts' with random signs, and those of a product its parts' in random order.
    """
    columns = slice(None) if kernel.active_dims is None else kernel.active_dims
    if acts_as(kernel, ScaleKernel):  # it has taken over the columns of its base, if that names any
        columns = columns if kernel.base_kernel.active_dims is None else slice(None)
        base = random_features(kernel.base_kernel, like[..., columns], count)
        return lambda x: kernel.outputscale.sqrt() * base(x[..., columns])
    if acts_as(kernel, LinearKernel):
        weights = torch.randn(like[..., columns].shape[-1], count).to(like).sign() / math.sqrt(count)
        return lambda x: (x[..., columns] * kernel.variance.sqrt().flatten()) @ weights
    if acts_as(kernel, AdditiveKernel) or acts_as(kernel, ProductKernel):
        parts = [random_features(part, like[..., columns], count) for part in kernel.kernels]
        if isinstance(kernel, AdditiveKernel):
            signed = [(part, torch.randn(count).to(like).sign()) for part in parts]
            return lambda x: reduce(torch.add, (part(x[..., columns]) * signs for part, signs in signed))
        shuffled, gain = [(part, torch.randperm(count)) for part in parts], count ** ((len(parts) - 1) / 2)
        return lambda x: gain * reduce(torch.mul, (part(x[..., columns])[..., at] for part, at in shuffled))
    try:
        return gen_kernel_features(kernel, like.shape[-1], count)
    except NotImplementedError:
        raise InputError(
            f"sample paths need random features, and {type(kernel).__name__} has none; "
            "MaxPosteriorSampling works with any kernel"
        ) from None


class _Features(KernelFeatureMap):
    kernel: ColumnKernel
    weight: Tensor

    def forward(self, x: Tensor) -> Tensor:
        picked = self.kernel.select_columns(self.kernel.assigned_columns(x))
        device = x.device if has_float64(x.device) else "cpu"  # ids may be large, so a phase needs float64
        phase = picked.to(device).double() @ self.weight.to(device).double().mT
        return (torch.cat([phase.sin(), phase.cos()], dim=-1) / math.sqrt(phase.shape[-1])).to(x)

    @property
    def num_outputs(self) -> int:  # type: ignore[override]
        return 2 * self.weight.shape[-2]


@GenKernelFeatures.register((FactorProduct, ShadowingKernel, SectorKernel, DriftKernel))
@torch.no_grad()
def _features(kernel: ColumnKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatureMap:
    draw = _factor_frequencies if isinstance(kernel, FactorProduct) else _exponential_frequencies
    if has_float64(kernel.device):
        frequencies = draw(kernel, num_outputs)
    else:
        frequencies = draw(host_copy(kernel), num_outputs).float().to(kernel.device)
    unchanged: Any = torch.nn.Identity()  # BoTorch chains a ScaleKernel's transforms onto ours
    weight = frequencies.squeeze(-2).movedim(0, -1)
    return _Features(kernel, weight, input_transform=unchanged, output_transform=unchanged)


def _factor_frequencies(kernel: FactorProduct, features: int) -> Tensor:
    if kernel.angle == "paper" or not declares(kernel, "fast"):
        raise InputError("sample paths need a valid angle form, and a kernel whose forward is not overridden")
    station, angle, distance, doppler, count = draws = _zeros(kernel, WIDTH, features)
    if kernel.station_mask:  # whole ids that differ then have no similarity
        station.uniform_(0, math.tau)
    if kernel.angle is not None:  # whole harmonics, so that paths wrap
        spectrum = torch.fft.fft(formulas.angle(_circle(draws), kernel.angle, kernel.angle_width)).real
        angle += _drawn(spectrum, angle)
    if kernel.distance_scale is not None:
        distance.normal_().div_(kernel.distance_scale)
    if kernel.doppler_scale is not None:
        doppler.cauchy_().div_(kernel.doppler_scale)
    if kernel.count_scale is not None:  # a triangle's spectrum is sinc², here in 64 steps to a lobe
        lobes = torch.fft.fftfreq(2**16, 2**-10).to(draws)
        count += _drawn(lobes.sinc().square(), count) * (math.tau / 64) / kernel.count_scale
    return draws if len(kernel.column_names) > 1 else draws.sum(0, keepdim=True)


def _exponential_frequencies(kernel: ColumnKernel, features: int) -> Tensor:
    if not declares(kernel, "fast"):
        raise InputError("sample paths need a kernel whose forward is not overridden")
    first, second = draws = _zeros(kernel, 2, features)
    if isinstance(kernel, ShadowingKernel):  # Cauchy's distribution in the plane
        draws.normal_().div_(torch.randn_like(first) * kernel.ground_scale)
    elif isinstance(kernel, SectorKernel):
        turn = math.pi - (_circle(draws) - math.pi).abs()
        first += _drawn(torch.fft.fft(formulas.laplacian(turn, kernel.bearing_scale)).real, first)
        second.cauchy_().div_(kernel.range_scale)
    else:
        first.uniform_(0, math.tau)
        second.cauchy_().div_(kernel.time_scale)
    return draws


def _zeros(kernel: Kernel, columns: int, features: int) -> Tensor:
    """Room for each column's frequencies, of which each gives a sine and a cosine."""
    shape = columns, *kernel.batch_shape, 1, features // 2
    return torch.zeros(shape, dtype=torch.float64, device=kernel.device)


def _circle(like: Tensor) -> Tensor:
    return torch.arange(_BEARINGS).to(like).unsqueeze(0) * (math.tau / _BEARINGS)


def _drawn(spectrum: Tensor, like: Tensor) -> Tensor:
    """Signed bins, shaped ``like``, drawn in proportion to a ``spectrum`` in the order of an FFT."""
    bins = spectrum.shape[-1]
    weights = spectrum.clamp_min(0).expand(*like.shape[:-1], bins).reshape(-1, bins)
    drawn = torch.multinomial(weights, like.shape[-1], replacement=True).view(like.shape)
    return ((drawn + bins // 2) % bins - bins // 2).to(like)
