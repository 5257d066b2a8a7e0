"""Many GPs on one grid of A × B nodes, each seen through readings that mix a few of its nodes.

No covariance matrix of the nodes is ever built. It is kept as a sum of Kronecker products, Σₜ Uₜ ⊗ Vₜ, which
has one term for a kernel that is a factor along each axis, and the means come from conjugate gradients.
"""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from mmkernel.basics import upload
from mmkernel.errors import InputError
from mmkernel.gp.linalg import full_precision, inverse_root
from mmkernel.gp.sums import add_at
from mmkernel.kernels import FastKernel, freeze

_MOST_TERMS = 48
_TOLERANCE = 1e-6
_PROBES = 256  # pairs of rows of the grid, on which the terms are found
_ITERATIONS = 8
_CONVERGED = 1e-2
_MOST_SITES = 32
_LEAST_NOISE = 1e-3


class Readings(NamedTuple):
    """``n`` readings y = Jf + ε of ``g × A × B`` grids f, where ε has variance 1 and J is sparse."""

    nodes: Tensor
    """``n × m``: the places in f, flattened, that each reading depends on. They lie in one grid."""
    slopes: Tensor
    """``n × m``: the entries of J there."""

    def read(self, grids: Tensor) -> Tensor:
        """Jf."""
        return (grids.view(-1).index_select(0, self.nodes.view(-1)).view_as(self.slopes) * self.slopes).sum(1)

    def joined(self, others: "Readings") -> "Readings":
        """These readings, then ``others`` that depend on no more nodes each."""
        padding = 0, self.nodes.shape[1] - others.nodes.shape[1]
        nodes = torch.cat([self.nodes, pad(others.nodes, padding)])
        return Readings(nodes, torch.cat([self.slopes, pad(others.slopes, padding)]))

    def spread(self, values: Tensor, like: Tensor) -> Tensor:
        """Jᵀ times ``n`` values, in the shape of the grids ``like``."""
        terms = (self.slopes * values[:, None]).view(-1)
        return add_at(like.new_zeros(like.numel()), self.nodes.view(-1), terms).view_as(like)


class GridGP:
    """The prior that ``g`` such GPs share. The kernel is scaled to a mean variance of 1.

    Args:
        nodes: ``A × B × d`` float64 rows on the CPU, with ``A`` and ``B`` even.
        level: The variance of a constant that is added to each GP.
        like: A tensor of the dtype and device to compute in.
    """

    @torch.no_grad()
    def __init__(self, kernel: Kernel, nodes: Tensor, level: float, like: Tensor) -> None:
        fast = freeze(kernel, nodes, one_station=True)
        rows, columns, width = nodes.shape
        if fast.indefinite:
            raise InputError(f"the kernel cannot serve a grid, because {fast.indefinite}")
        squares = fast.features(nodes.view(rows // 2, 2, columns // 2, 2, width).mean((1, 3)).view(-1, width))
        among_squares = fast.gram(squares, squares)
        if not (among_squares.isfinite().all() and (variance := among_squares.diagonal().mean()) > 0):
            raise InputError("the kernel must be finite, with a positive variance")
        down, across = _kronecker_terms(fast, fast.features(nodes))
        self._down = upload(down / variance, like.device, like.dtype)
        self._across = upload(across, like.device, like.dtype)
        self._among_squares = upload(among_squares / variance, like.device, like.dtype)
        self._level = level

    @full_precision
    def times(self, values: Tensor) -> Tensor:
        """The covariance matrix times ``g × A × B`` values."""
        product = self._level * values.sum((1, 2), keepdim=True)
        for down, across in zip(self._down, self._across, strict=True):
            product = (down @ (values @ across.T)).add_(product)
        return product

    def improve(self, weights: Tensor, readings: Readings, values: Tensor) -> tuple[Tensor, Tensor]:
        """Move ``weights`` w towards the solution of (I + JᵀJK) w = Jᵀy. Returns them and the means Kw.

        Both are ``g × A × B``, and y is the readings' ``values``. These are steps of conjugate gradients,
        with K as the preconditioner. Their number is fixed, so the host never waits.
        """

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum((1, 2), keepdim=True)

        mean = self.times(weights)
        weights = weights.clone()
        gradient = readings.spread(values - readings.read(mean), mean) - weights
        by_weights = torch.zeros_like(mean)
        by_mean = torch.zeros_like(mean)
        size = mean.new_ones(())
        for _ in range(_ITERATIONS):
            smoothed = self.times(gradient)
            previous = size.clamp_min(_CONVERGED)
            size = dot(gradient, smoothed)
            by_weights = torch.addcmul(gradient, by_weights, size / previous)
            by_mean = smoothed.addcmul_(by_mean, size / previous)
            curved = readings.spread(readings.read(by_mean), mean).add_(by_weights)
            length = torch.where(size > _CONVERGED, size / dot(by_mean, curved), 0.0)
            weights.addcmul_(by_weights, length)
            mean.addcmul_(by_mean, length)
            gradient.addcmul_(curved, length, value=-1)
        return weights, mean

    @full_precision
    def variance(self, readings: Readings, like: Tensor) -> Tensor:
        """``g × A/2 × B/2``: the posterior variance in each square of four nodes, less the constant's.

        It is an estimate. JᵀJ is lumped onto its diagonal, and only the best-known squares count.
        """
        sizes = readings._replace(slopes=readings.slopes.abs())
        precision = sizes.spread(sizes.slopes.sum(1), like)
        count, rows, columns = precision.shape
        squares = precision.view(count, rows // 2, 2, columns // 2, 2).sum((2, 4)).view(count, -1)
        best, sites = squares.topk(min(_MOST_SITES, squares.shape[1]))
        cross = self._among_squares[sites]
        among_sites = cross.gather(2, sites[:, None].expand(-1, sites.shape[1], -1))
        root, _ = inverse_root(among_sites + (1 / (best + 1e-6) + _LEAST_NOISE).diag_embed(), False)
        variance = self._among_squares.diagonal() - (root @ cross).square_().sum(1)
        return variance.nan_to_num_(1.0).clamp_min_(0.0).view(count, rows // 2, columns // 2)


def _kronecker_terms(kernel: FastKernel, features: Tensor) -> tuple[Tensor, Tensor]:
    """``T × A × A`` and ``T × B × B`` factors, from ``F × A × B`` features, by cross approximation.

    As a table with a line for each pair of rows and a column for each pair of columns, the covariance has
    rank T. Gaussian elimination on a sample of the lines finds the lines and columns that span it.
    """
    rows, columns = features.shape[1:]
    first, gap = torch.randint(rows, (2, _PROBES), generator=torch.Generator().manual_seed(0), device="cpu")
    gap[:rows] = torch.arange(rows, device="cpu")[:_PROBES]
    first[0] = 0
    residual = kernel.gram(features[:, first], features[:, second := (first + gap) % rows]).flatten(1)
    down: list[Tensor] = []
    across: list[Tensor] = []
    largest = residual.abs().max()
    while len(down) < _MOST_TERMS and residual.abs().max() > _TOLERANCE * largest:
        line, column = divmod(int(residual.abs().argmax()), columns**2)
        i, j = divmod(column, columns)
        explained = sum(u * v[i, j] for u, v in zip(down, across, strict=True))
        down.append(kernel.gram(features[..., i], features[..., j]) - explained)
        across.append((residual[line] / residual[line, column]).view(columns, columns))
        residual -= down[-1][first, second, None] * across[-1].view(-1)
    return torch.stack(down), torch.stack(across)
