"""The whole fitted model, as a BoTorch model."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.typing import ArrayLike
from torch import Tensor

from mmkernel.basics import (
    Bools,
    Floats,
    as_array,
    check_finite,
    check_float64,
    checked_column,
    checked_noise,
)
from mmkernel.context import COLUMNS
from mmkernel.errors import InputError, OutlierWarning
from mmkernel.fitting.model.blend import Blend, Place
from mmkernel.fitting.model.covariates import Covariate, CovariateValues, Numbered, spell
from mmkernel.fitting.model.given import checked_times, named_values, read_contexts, unit_notices, warn
from mmkernel.fitting.model.layout import Layout, LoggedRows, clock_columns
from mmkernel.fitting.model.partition import EXACT_ROWS
from mmkernel.fitting.model.predictor import Predictor
from mmkernel.gp import FantasyGP, GaussianModel, Latent, column_names


class _Blended(NamedTuple):
    """The members' posteriors, and their weighted average in the dtype of the queries."""

    mean: Tensor
    variance: Tensor
    parts: list[Latent]
    shares: list[float]
    unknown: Tensor
    """``… × q × (k + 1)``: deviations that queries share, for each covariate that they lack, and for the part
    of a single drive that does not last."""

    def covariance(self, other: "_Blended") -> Tensor:
        each = (
            share * a.covariance(b) for share, a, b in zip(self.shares, self.parts, other.parts, strict=True)
        )
        return (torch.stack([*each]).sum(0) + self.unknown @ other.unknown.mT).to(self.mean)


class BlendedGP(GaussianModel):
    """A fit's blend of GPs, on contexts and in the reward's unit. It starts empty.

    Its posterior is the normal distribution whose mean and covariance are the weighted averages of the
    members', for a new drive. It is solved in float64, and returned in the dtype of the queries. Those are
    ``… × q × d`` contexts, which may be followed by a column for each covariate: its number, or the index of
    its category. Past ``exact_rows``, rows are pooled and distant queries are taken to be independent.

    Args:
        station_names: The name of each station id, if the ids are not those of the fit.
        kernel: The user's kernel, if the fit had one.
        covariates: By name, the value for rows and queries that have none. Without one, the model takes
            the typical value, widens its variance by what the covariate explains, and warns.
        places: Where each station id stands, if not as in the fit.
    """

    noise: float
    """The variance of one measurement about its expected value."""

    def __init__(
        self,
        blend: Blend,
        station_names: Sequence[str] | None = None,
        *,
        kernel: Kernel | None = None,
        covariates: CovariateValues | None = None,
        places: Mapping[int, Place] | None = None,
        exact_rows: int = EXACT_ROWS,
    ) -> None:
        super().__init__()
        if kernel is None and any(term.own for member in blend.members for term in member.terms):
            raise InputError("this blend needs the user's kernel; params.model() passes it")
        self.blend = blend
        self.noise = blend.noise
        self._kernel = kernel
        self._exact_rows = exact_rows
        places = places or blend.places_by_id(station_names)
        self.layout = Layout(
            places, blend.on_map, blend.floor, blend.covariates, blend.buildings, further=blend.further
        )
        self._stated = dict(covariates or {})
        self._typical = {one.name: one.typical for one in blend.covariates}
        self._usual = blend.numbers(self._typical | self._stated, 1)[0]
        none = np.empty(0)
        inputs = np.empty((0, len(self.layout.input_columns)))
        self._known = LoggedRows(inputs, none, none, none.astype(np.int64), none)
        self._place(torch.device("cpu"))

    @property
    def batch_shape(self) -> torch.Size:
        return self._members[0].batch_shape if self._fantasies else torch.Size()

    @property
    def outputscale(self) -> float:
        """The prior variance of the expected reward."""
        lasting = (
            m.weight * term.variance for m in self.blend.members for term in m.terms if not term.passing
        )
        return self.blend.variance_factor * sum(lasting)

    def update(
        self,
        x: ArrayLike,
        y: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        time: ArrayLike | None = None,
        drive: ArrayLike | None = None,
        covariates: CovariateValues | None = None,
    ) -> None:
        """Add ``n × d`` contexts and ``n`` rewards, in place. A refused call changes nothing.

        Args:
            noise: ``n`` variances, or one, in place of the members' own.
            time: ``n`` seconds, which let the model tell a drive's passing errors from what lasts.
            drive: ``n`` whole numbers from zero that tell vehicles or files apart.
            covariates: By name, ``n`` values or one. Or put them after the contexts, as for queries.
        """
        if self._fantasies:
            raise InputError("a batch of fantasies takes no updates; use condition_on_observations")
        contexts, values, notices = self._read(x, covariates)
        rewards = checked_column(y, len(contexts), "rewards")
        for notice in self.blend.outliers(rewards):
            warnings.warn(notice, OutlierWarning, stacklevel=2)
        warn([*notices, *(one.absence() for one in self._unstated(values))])
        self._observe(contexts, rewards, values, noise, time, drive)

    def _observe(
        self,
        contexts: Floats,
        rewards: Floats,
        values: CovariateValues,
        noise: ArrayLike | None,
        time: ArrayLike | None,
        drive: ArrayLike | None,
    ) -> None:
        """:meth:`update` for contexts and rewards that have been checked. It warns of nothing."""
        rows = len(rewards)
        numbers = self.blend.numbers(self._typical | self._stated | dict(values), rows)
        stamps = checked_times(time, rows)
        drives = None if drive is None else np.abs(checked_column(drive, rows, "drive")).astype(int)
        when = clock_columns(self.blend.clock, self._seen + np.arange(rows), stamps, drives)
        variances = checked_noise(noise, rows)
        if unknown := sum(one.variance for one in self._unstated(values)):
            usual = sum(member.weight * member.noise for member in self.blend.members)
            variances = np.nan_to_num(variances, nan=usual) + unknown
        inputs = self.layout.inputs(torch.from_numpy(np.column_stack([contexts, numbers]))).numpy()
        self._take(self._known + LoggedRows(inputs, rewards.clip(*self.blend.limits), *when, variances))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """A copy that has also seen ``… × n × d`` contexts and ``… × n × 1`` rewards, as by :meth:`update`.

        With batch dimensions or gradients, as from ``fantasize``, it is a batch that takes no updates.
        """
        twin = self._snapshot()
        tensors = [part for part in (X, Y, noise) if torch.is_tensor(part)]
        if not (self._fantasies or any(part.dim() > 2 or part.requires_grad for part in tensors)):
            twin.update(X, Y, noise)
            return twin
        inputs, unknown = self._inputs(X, asked=False)
        self._warn_of(unknown)
        rewards = torch.as_tensor(Y).to(self._device).double().clamp(*self.blend.limits)
        when = clock_columns(self.blend.clock, self._seen + np.arange(inputs.shape[-2]), None, None)
        added = self._unknown_deviations(unknown).square().sum(-1, keepdim=True)
        twin._members = []
        for member, gp in zip(self.blend.members, self._members, strict=True):
            variances = (gp.noise if noise is None else noise) + added if unknown.any() else noise
            twin._members.append(FantasyGP(gp, self.layout.rows(member, inputs, *when), rewards, variances))
        twin._fantasies += inputs.shape[-2]
        return twin

    def forecast(
        self,
        queries: Floats,
        advance: Callable[[int], None] = lambda count: None,
        instead: Mapping[str, Tensor] | None = None,
    ) -> tuple[Floats, Floats]:
        """The posterior's mean and variance at any number of queries, in little memory and with no gradient.

        Args:
            advance: Called with the number of queries that a member has just answered.
            instead: By name, the ``2 × m`` moments of members that were found in another way.
        """
        inputs, unknown = self._inputs(queries)
        found = dict(instead or {})
        for member, gp in zip(self.blend.members, self._members, strict=True):
            if member.name not in found:
                found[member.name] = gp.moments(self.layout.rows(member, inputs), advance)
        means, variances = torch.stack([found[member.name] for member in self.blend.members], dim=-1)
        mean, variance = self.blend.combine(means, variances, self.layout.floors(inputs))
        variance = variance + self._unknown_deviations(unknown).square().sum(-1)
        return mean.cpu().numpy(), variance.cpu().numpy()

    def get_extra_state(self) -> dict[str, Tensor]:
        """The rows seen, for ``state_dict``."""
        return {name: torch.tensor(values) for name, values in vars(self._known).items()}

    def set_extra_state(self, state: Mapping[str, Tensor]) -> None:
        known = LoggedRows(**{name: as_array(values, name, None) for name, values in state.items()})
        if known.inputs.shape[1] != self._known.inputs.shape[1]:
            raise InputError("this state is of a model with other covariates or buildings")
        self._take(known)

    def load_state_dict(
        self, state_dict: Mapping[str, object], strict: bool = True, assign: bool = False
    ) -> Any:
        """Restore the rows that a model of the same parameters had seen."""
        if "members.0._extra_state" in state_dict:
            from mmkernel.compat import upgraded_blend_state

            first = self.blend.members[0]
            state_dict = upgraded_blend_state(state_dict, first.mean, first.slope, self.layout.points)
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _latent(self, X: ArrayLike) -> _Blended:  # type: ignore[override]
        inputs, unknown = self._inputs(X)
        self._warn_of(unknown)
        members = self.blend.members
        parts = [
            gp._latent(self.layout.rows(m, inputs)) for m, gp in zip(members, self._members, strict=True)
        ]
        means, variances = (
            torch.stack([getattr(one, name) for one in parts], -1) for name in ("mean", "variance")
        )
        dtype = torch.float32 if getattr(X, "dtype", None) == torch.float32 else torch.float64
        mean, variance = self.blend.combine(means, variances, self.layout.floors(inputs))
        shares = [self.blend.variance_factor * member.weight for member in members]
        lacking = self._unknown_deviations(unknown).expand(*variance.shape, -1)
        unshared = self.blend.unshared_deviation(variances.clamp_min(0.0) @ variances.new_tensor(shares))
        deviations = torch.cat([lacking, unshared[..., None]], dim=-1)
        variance = variance + lacking.square().sum(-1)
        return _Blended(mean.to(dtype), variance.to(dtype), parts, shares, deviations)

    def _deviations(self, shape: torch.Size) -> Callable[[_Blended], Tensor]:
        draws = [gp._deviations(shape) for gp in self._members]
        effects = torch.randn(*shape, len(self._usual) + 1, dtype=torch.float64, device=self._device)

        def deviations(latent: _Blended) -> Tensor:
            each = zip(latent.shares, draws, latent.parts, strict=True)
            drawn = torch.stack([share**0.5 * draw(part) for share, draw, part in each]).sum(0)
            return (drawn + torch.einsum("...qk,...k->...q", latent.unknown, effects)).to(latent.mean)

        return deviations

    def _snapshot(self) -> Self:
        return copy.copy(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Acquisition functions move their model to their queries. It follows their device alone."""
        if (device := fn(torch.empty(0, device=self._device)).device) != self._device:
            if self._fantasies:
                raise InputError("a batch of fantasies cannot change its device; move the model first")
            check_float64(device, "a fitted model", "keep it and its queries on the CPU")
            self._place(device)
        return self

    @property
    def _seen(self) -> int:
        return len(self._known.rewards) + self._fantasies

    def _place(self, device: torch.device) -> None:
        members: list[Any] = [
            Predictor(m, self.layout.columns, self._kernel, device) for m in self.blend.members
        ]
        self._device = device
        self._members = members
        self._fantasies = 0
        self._take(self._known)

    def _take(self, known: LoggedRows) -> None:
        parted = known.parted(self.blend.drive_gap_s)
        self._members = [gp.given(self.layout, parted, self._exact_rows) for gp in self._members]
        self._known = known

    def _read(
        self, x: ArrayLike, covariates: CovariateValues | None
    ) -> tuple[Floats, CovariateValues, list[str]]:
        """Return the contexts of rows, their covariates by name wherever those were given, and notices."""
        values: dict[str, ArrayLike | Numbered | None] = {**named_values(x, self._typical)}
        width = self.layout.width
        if not column_names(x):
            x = as_array(x, "contexts")
            if x.ndim == 2 and x.shape[1] == width + len(self._usual):
                pairs = zip(self.blend.covariates, x[:, width:].T, strict=True)
                values = {one.name: Numbered(column) for one, column in pairs}
                x = x[:, :width]
        contexts, _, notices = read_contexts(x, self.blend.further, self._typical)
        return contexts, values | dict(covariates or {}), [*notices, *unit_notices(contexts)]

    def _unstated(self, values: CovariateValues) -> list[Covariate]:
        """Return the covariates for which neither ``values`` nor the model has a value."""
        return [one for one in self.blend.covariates if one.name not in {*values, *self._stated}]

    def _inputs(self, X: ArrayLike, asked: bool = True) -> tuple[Tensor, Bools]:
        """Return what the members read, and ``… × q × k`` flags for covariates that were taken as typical.

        Covariates with no column get their usual values, as do blanks in rows that are ``asked``.
        """
        if column_names(X):
            contexts, named, _ = self._read(X, None)
            X = np.column_stack([contexts, self.blend.numbers(named, len(contexts))])
        x = X if torch.is_tensor(X) else torch.tensor(as_array(X, "contexts"))
        x = x.to(self._device).double()  # in two steps, for queries on a device that has no float64
        width = self.layout.width
        if x.dim() < 2 or x.shape[-1] not in (width, width + len(self._usual)):
            names = ", ".join([*COLUMNS, *self.blend.further, *self._typical])
            raise InputError(f"expected … × q rows of {names}; got {tuple(x.shape)}")
        host = as_array(x, "contexts")
        check_finite(host[..., :width], "contexts")
        values = x.new_tensor(self._usual).expand(*x.shape[:-1], -1)
        blank = np.ones(values.shape, bool)
        if x.shape[-1] > width:
            blank = np.isnan(host[..., width:]) & asked
            values = values.where(torch.as_tensor(blank, device=x.device), x[..., width:])
        unstated = np.array([name not in self._stated for name in self._typical], bool)
        return self.layout.inputs(torch.cat([x[..., :width], values], dim=-1)), blank & unstated

    def _unknown_deviations(self, unknown: Bools) -> Tensor:
        deviations = np.sqrt([one.variance for one in self.blend.covariates])
        return torch.as_tensor(unknown * deviations, device=self._device)

    def _warn_of(self, unknown: Bools) -> None:
        for at, one in enumerate(self.blend.covariates):
            if unknown[..., at].any():
                wider = ", and the variance was widened" if one.variance else ""
                taken = f"No {one.name} was given, so {spell(one.typical)} was taken{wider}."
                warn([f"{taken} State a value with model(covariates={{{one.name!r}: ...}})."])
