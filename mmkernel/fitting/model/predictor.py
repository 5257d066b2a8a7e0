"""The posterior of one member, given a log of any size. Every forecast of a fit comes from here."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from mmkernel.basics import Floats, Ints, as_array
from mmkernel.context import ANGLE, STATION
from mmkernel.fitting.blocks import SCALE_COLUMNS, scaled_points
from mmkernel.fitting.model.layout import NEW_DRIVE, Layout, LoggedRows
from mmkernel.fitting.model.members import DRIVE, Member
from mmkernel.fitting.model.partition import EXACT_ROWS, Partition
from mmkernel.fitting.model.pooling import pool
from mmkernel.gp import Conditioned, Deviations, GaussianModel, Latent, Prior, station_rows
from mmkernel.kernels import separates_stations

_QUERIES_AT_ONCE = 512
_NEIGHBOURHOODS_AT_ONCE = 8
"""These two bound the memory of one solve."""
_KEPT_ENTRIES = 2**25


class Predictor(GaussianModel):
    """Each query is answered from the rows of its part. That is factorised when it is first asked.

    A predictor never changes: :meth:`given` makes another. Queries are rows from `Layout.rows`.
    """

    _layout: Layout
    _exact_rows: int
    _known: LoggedRows

    def __init__(
        self, member: Member, columns: tuple[str, ...], own: Kernel | None, device: torch.device | str
    ) -> None:
        super().__init__()
        self.member = member
        self.noise = member.noise
        self.model = member.regression(columns, copy.deepcopy(own)).to(device).requires_grad_(False).eval()
        self._like = torch.empty(0, len(columns), dtype=torch.float64, device=device)
        self._priors: dict[tuple[bool, bool], Prior] = {}
        self._solved: dict[int, tuple[Floats, Conditioned]] = {}  # by part, a table and its factor
        self._stale = self._solved  # likewise, of the predictor that this one was made from

    def given(self, layout: Layout, known: LoggedRows, exact_rows: int = EXACT_ROWS) -> Self:
        """The same member with these rows in place of its own. Factors that still hold are taken over."""
        twin = copy.copy(self)
        twin._layout = layout
        twin._known = known
        twin._exact_rows = exact_rows
        twin._solved = {}
        twin._stale = self._solved or self._stale
        for cached in ("_table", "_partition"):
            vars(twin).pop(cached, None)
        return twin

    def moments(self, rows: Tensor, advance: Callable[[int], None] = lambda count: None) -> Tensor:
        """``2 × m``: the latent mean and variance. ``advance`` counts the queries off."""
        host = as_array(rows, "queries")
        found = torch.stack([self.model.mean_module(rows), self._prior().variance(rows) + 0 * rows[:, 0]])
        for key, wanted in station_rows(self._partition.of(host)[:, None].astype(float)).items():
            factor = self._factor(key, keep=False)
            prior = self._prior(alone=_one_station(factor.x, rows[wanted]))
            for chunk in torch.as_tensor(wanted, device=rows.device).split(_QUERIES_AT_ONCE):
                whitened, shift = factor.solve(prior.gram(rows[chunk], factor.x))
                found[:, chunk] += torch.stack([shift, -whitened.square_().sum(-1)])
                advance(len(chunk))
        return found

    def nearest(self, rows: Tensor, neighbours: int) -> Tensor:
        """As :meth:`moments` for queries of one station, each from that station's nearest rows, unpooled."""
        *_, term = self.member.terms
        lengths = {column: term.scales[name] for name, column in SCALE_COLUMNS.items() if name in term.scales}
        if term.angle is not None:
            lengths[ANGLE] = min(lengths.get(ANGLE, np.inf) / 2, 1.0)
        # Rows with equal contexts tie. Shuffled, the winners are a fair sample and not the log's first.
        own = np.random.default_rng(0).permutation(
            self._table[self._table[:, STATION] == rows[0, STATION].item()]
        )
        tree = KDTree(scaled_points(own, lengths))
        found = []
        for chunk in rows.split(_NEIGHBOURHOODS_AT_ONCE):
            points = scaled_points(as_array(chunk, "queries"), lengths)
            _, near = tree.query(points, np.arange(1, neighbours + 1))
            factor = Conditioned(self._prior(alone=True).fast, *self._parts(own[near]))
            shift, variance = torch.stack(factor.at(chunk[:, None])).squeeze(-1)
            found.append(torch.stack([self.model.mean_module(chunk) + shift, variance]))
        return torch.cat(found, dim=1)

    def _latent(self, X: Tensor) -> Latent:
        flat = X.flatten(0, -2)
        host = as_array(X, "queries").reshape(-1, X.shape[-1])
        prior = self._prior(passing=bool((host[:, DRIVE] != NEW_DRIVE).any()))
        keys = self._partition.of(host)
        factors = {key: self._factor(key, keep=True) for key in np.unique(keys).tolist()}
        width = max((len(factor.x) for factor in factors.values()), default=0)
        rows = flat.new_zeros(len(flat), width)
        shift = flat.new_zeros(len(flat))
        for key, factor in factors.items():
            own = torch.as_tensor(np.flatnonzero(keys == key), device=X.device)
            whitened, shift[own] = factor.solve(prior.gram(flat[own], factor.x))
            rows[own] = pad(whitened, (0, width - len(factor.x)))
        shape = X.shape[:-1]
        variance = prior.variance(flat) - rows.square().sum(-1)
        mean = (self.model.mean_module(flat) + shift).view(shape)
        parts = keys.reshape(shape).astype(float)
        return Latent(prior, 1.0, X, parts, mean, variance.view(shape), rows.view(*shape, width))

    def _deviations(self, shape: torch.Size) -> Deviations:
        def supports() -> Iterator[Any]:
            for key, given in enumerate(self._partition.rows):
                if len(given):
                    factor = self._factor(key, keep=True)
                    _, _, noise = self._parts(self._pooled(given))
                    yield key, factor.x, noise, lambda values, factor=factor: factor.solve(values)[0]

        errors = self._kernel(passing=True) if self.member.passing_variance else None
        return Deviations(self._kernel(passing=False), self._like, shape, supports(), errors)

    def _snapshot(self) -> Self:
        return self

    @cached_property
    def _table(self) -> Floats:
        """The rows, with their residuals and noise variances."""
        known = self._known
        rows = self._layout.rows(self.member, self._like.new_tensor(known.inputs), known.time, known.drive)
        residuals = known.rewards - as_array(self.model.mean_module(rows), "means")
        return np.column_stack(
            [as_array(rows, "rows"), residuals, np.nan_to_num(known.noise, nan=self.noise)]
        )

    @cached_property
    def _partition(self) -> Partition:
        return Partition(
            self._layout, self._table, self._exact_rows, separates_stations(self.model.covar_module)
        )

    def _factor(self, key: int, keep: bool) -> Conditioned:
        if key in self._solved:
            return self._solved[key][1]
        table = self._pooled(self._partition.rows[key])
        before, factor = self._stale.get(key, (table[:0], None))
        with torch.inference_mode(False):
            x, residuals, noise = self._parts(table)
            alone = _one_station(x)
            if factor and alone == _one_station(factor.x) and np.array_equal(before, table[: len(before)]):
                factor = factor.extended(*self._parts(table[len(before) :]))
            else:
                factor = Conditioned(self._prior(passing=True, alone=alone).fast, x, residuals, noise)
        if keep and sum(len(kept) ** 2 for kept, _ in self._solved.values()) < _KEPT_ENTRIES:
            self._solved[key] = table, factor
        return factor

    def _pooled(self, given: Ints) -> Floats:
        return pool(self._table[given], self._partition.cells, len(self._layout.further))

    def _parts(self, table: Floats) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, residuals and noise variances of a table."""
        data = self._like.new_tensor(table)
        return data[..., :-2], data[..., -2], data[..., -1]

    def _kernel(self, passing: bool) -> Kernel:
        terms = zip(self.member.terms, self.model.covar_module.kernels, strict=True)
        return AdditiveKernel(*(kernel for term, kernel in terms if term.passing == passing))

    def _prior(self, passing: bool = False, alone: bool = False) -> Prior:
        """Of what lasts, or with the ``passing`` errors too. For one station ``alone`` it is quicker."""
        if (key := (passing and bool(self.member.passing_variance), alone)) not in self._priors:
            with torch.inference_mode(False):
                kernel = self.model.covar_module if key[0] else self._kernel(passing=False)
                self._priors[key] = Prior(kernel, self._like, alone)
        return self._priors[key]


def _one_station(*rows: Tensor) -> bool:
    return len(torch.cat([part[:, STATION] for part in rows]).unique()) <= 1
