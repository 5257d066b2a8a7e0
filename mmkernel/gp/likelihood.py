"""The log marginal likelihood of independent blocks of rows.

For a block with covariance ``C``, residuals ``r`` and ``α = C⁻¹r``, the derivative by anything in ``C`` is
``⟨ααᵀ − C⁻¹, ∂C⟩ / 2``, and by ``r`` it is ``−α``. Each bucket's share is summed at once, so no graph goes
through a factorisation and memory is that of one bucket.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.linalg import lapack
from torch import Tensor

from mmkernel.basics import Floats, Ints, as_array, upload
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.gp.blocks import buckets, station_rows
from mmkernel.gp.linalg import FLOOR, full_precision
from mmkernel.kernels import FastKernel, Scaled, assemble, separates_stations

_BUCKET_ENTRIES = 2**19  # for a CPU's cache; an accelerator takes 64 times as many
_STRIP_ROWS = 48  # likewise
_LEAST_PANELLED_ROWS = 64
_CACHED_ENTRIES = 2**18


@full_precision
def log_marginal_likelihood(
    kernel: Kernel | FastKernel,
    x: Tensor,
    y: Tensor,
    noise: float | Tensor,
    mean: float | Tensor | Callable[[Tensor], Tensor] = 0.0,
    blocks: Sequence[Ints] | None = None,
    *,
    outputscale: float | Tensor | None = None,
) -> Tensor:
    """The log density of ``n`` rewards ``y`` at ``n × d`` rows ``x``, in nats, summed over the blocks.

    First derivatives reach the kernel, the mean, the noise, the output scale and ``y``. Priors are not added.
    The result is NaN if a block has no Cholesky factor.

    Args:
        kernel: Any GPyTorch kernel, or a fast form.
        noise: One variance, or one for each row.
        mean: One value, one for each row, or a GPyTorch mean.
        blocks: The row indices of each block; a row in none costs nothing. By default each station is a block
            if the kernel separates stations, and otherwise all rows are one, so the result is exact.
        outputscale: A factor on the kernel, in place of a ``ScaleKernel``.
    """
    x = torch.as_tensor(x)
    if x.dim() != 2 or not x.is_floating_point() or (x.requires_grad and torch.is_grad_enabled()):
        raise InputError(f"x must be n × d floats that need no gradient; got {x.dtype} {tuple(x.shape)}")
    if blocks is None:
        separate = isinstance(kernel, Kernel) and separates_stations(kernel)
        blocks = [*station_rows(as_array(x[:, :1], "x")).values()] if separate else [np.arange(len(x))]
    rows = upload(np.concatenate([[], *blocks]).astype(np.int64), x.device)
    used = x[rows]
    sizes = [len(block) for block in blocks]

    def for_rows(name: str, values: Any) -> Tensor:
        values = torch.as_tensor(values, dtype=x.dtype, device=x.device)
        if values.shape in ((len(x),), (len(x), 1)):
            return values.reshape(-1)[rows]
        if values.numel() != 1 or name == "y":
            raise InputError(
                f"{name} must hold a number for each of {len(x)} rows; got {tuple(values.shape)}"
            )
        return values.reshape(()).expand(len(rows))

    residuals = for_rows("y", y) - (mean(used) if callable(mean) else for_rows("mean", mean))
    if not isinstance(kernel, FastKernel):
        firsts = upload(np.repeat(np.cumsum(sizes, dtype=np.int64) - sizes, sizes).astype(np.int64), x.device)
        kernel = assemble(kernel, x, one_station=torch.equal(used[:, STATION], used[firsts, STATION]))
    if outputscale is not None:
        kernel = Scaled(kernel, torch.as_tensor(outputscale, dtype=x.dtype, device=x.device).reshape(()))
    wanted = torch.is_grad_enabled()
    noise = for_rows("noise", noise)
    with torch.no_grad():
        value, gradients = _sum_blocks(kernel, used, residuals, noise, sizes, wanted)
    return _Attach.apply(value, [*gradients.values()], *gradients) if wanted else value


def _sum_blocks(
    kernel: FastKernel, x: Tensor, residuals: Tensor, noise: Tensor, sizes: list[int], wanted: bool
) -> tuple[Tensor, dict[Tensor, Tensor]]:
    """The value for blocks that lie end to end and, if ``wanted``, its gradient by each tensor."""
    value = x.new_full((), -len(x) * math.log(math.tau) / 2)
    gradients = {residuals: x.new_zeros(len(x)), noise: x.new_zeros(len(x))}
    features = kernel.features(x)
    room = 1 if x.is_cpu else 64
    for positions, real in buckets(sizes, _BUCKET_ENTRIES * room):
        count, n = positions.shape
        rows = upload(positions, x.device)
        own = features.index_select(1, rows.view(-1)).view(-1, count, n)
        mask = upload(real, x.device, x.dtype)
        bordered = x.new_empty(count, n + 1, n // 16 * 16 + 24)[..., : n + 1]  # rows start on cache lines
        # Strips of the lower triangle are little over half of a kernel matrix, and each stays in cache.
        height = max(_STRIP_ROWS * room, n // 24)
        strips = []
        for top in range(0, n, height):
            end = min(top + height, n)
            pair = own[..., top:end], own[..., :end]
            gram, gradient = kernel.linearise(*pair) if wanted else (kernel.gram(*pair), None)
            strip = torch.add(gram, FLOOR, out=bordered[:, top:end, :end])
            if not real[:, end - 1].all():  # padding is independent, with variance one and residual zero
                strip *= mask[:, top:end, None] * mask[:, None, :end]
            strips.append((top, strip, gradient))
        diagonal = bordered.diagonal(dim1=1, dim2=2)[:, :n]
        last = bordered[:, n, :n]
        diagonal += noise[rows] * mask + (1 - mask)
        last.copy_(residuals[rows] * mask)
        value += log_density_(bordered, invert=wanted)
        if not wanted:
            continue
        gradients[noise].index_add_(0, rows.view(-1), diagonal.mul_(mask).reshape(-1), alpha=-0.5)
        gradients[residuals].index_add_(0, rows.view(-1), last.reshape(-1), alpha=-1)
        for top, strip, gradient in strips:
            weights = strip.neg()
            weights[..., top:] *= 0.5  # the others also stand for their mirror images
            for tensor, part in gradient(weights):  # type: ignore[misc]
                gradients[tensor] = gradients[tensor] + part if tensor in gradients else part
    return value, gradients


class _Attach(torch.autograd.Function):
    """Joins a value, whose gradients by some tensors are known, to their graph."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *tensors: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("this likelihood has no second derivative; GPyTorch's own has one")
        return None, None, *(upstream * gradient for gradient in ctx.gradients)


def log_density_(bordered: Tensor, invert: bool) -> Tensor | float:
    """The sum over a batch, less the constant; NaN if a covariance has no Cholesky factor.

    ``bordered`` is ``b × (n + 1) × (n + 1)``: the lower triangle of ``C``, with the residuals ``r`` as a
    last row. With ``invert`` they become ``C⁻¹ − ααᵀ`` and ``α = C⁻¹r``.
    """
    n = bordered.shape[1] - 1
    # NumPy's products beat torch's LAPACK, but their threads would compete with torch's.
    if bordered.is_cpu and n >= _LEAST_PANELLED_ROWS and torch.get_num_threads() == 1:
        parts = bordered.split(max(_CACHED_ENTRIES // n**2, 1))
        with np.errstate(all="ignore"):
            return sum(_by_panels_(part.numpy(), invert) for part in parts)
    root, failed = torch.linalg.cholesky_ex(bordered[:, :n, :n])
    pivots = root.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] != 0, math.nan)
    white = torch.linalg.solve_triangular(root, bordered[:, n, :n, None], upper=False)
    if invert:
        alpha = torch.linalg.solve_triangular(root.mT, white, upper=True)
        bordered[:, :n, :n] = _inverse(root).baddbmm_(alpha, alpha.mT, alpha=-1)
        bordered[:, n, :n] = alpha[..., 0]
    return -pivots.log().sum() - white.square().sum() / 2


def _inverse(root: Tensor) -> Tensor:
    """``(L Lᵀ)⁻¹`` for a batch of factors. On a GPU, torch's own function waits to check them."""
    if root.is_cpu:
        return torch.cholesky_inverse(root).mT
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    half = torch.linalg.solve_triangular(root, identity, upper=False)
    return half.mT @ half


def _by_panels_(matrix: Floats, invert: bool) -> float:
    """Factorise from the left, which turns ``r`` into ``L⁻¹r``, then invert from the right (Takahashi)."""
    n = matrix.shape[1] - 1
    panels = []
    columns = 16 if n <= 512 else 96  # the quickest, as measured
    for left in range(0, n, columns):
        end = min(left + columns, n)
        own = slice(left, end)
        rest = slice(end, None)
        column = matrix[:, left:, own] - matrix[:, left:, :left] @ matrix[:, own, :left].mT.copy()
        root = np.array([_inverse_root(block) for block in column[:, : end - left]], matrix.dtype)
        matrix[:, rest, own] = column[:, end - left :] @ root.mT.copy()
        panels.append((own, rest, root))
    diagonal = np.hstack([root.diagonal(axis1=1, axis2=2) for *_, root in panels])
    value = float(np.log(diagonal).sum() - np.square(matrix[:, n, :n]).sum() / 2)
    matrix[:, n, n] = -1.0  # the recurrence adds this multiple of ααᵀ to the inverse
    for own, rest, root in reversed(panels if invert else []):
        coupling = matrix[:, rest, own] @ -root
        below = matrix[:, rest, rest] @ coupling
        matrix[:, rest, own] = below
        matrix[:, own, rest] = below.mT
        matrix[:, own, own] = root.mT @ root.copy() + below.mT @ coupling
    return value


def _inverse_root(block: Floats) -> Floats:
    root, failed = lapack.dpotrf(block, lower=True)
    return root * math.nan if failed else lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
