"""A fitted kernel's hyperparameters, each with its name, its value and its unit."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.priors import Prior
from torch import nn
from torch.nn.utils.parametrize import type_before_parametrizations

from mmkernel.context import COLUMNS
from mmkernel.fitting.bounds import bounds_of, constraint_of, value_of
from mmkernel.kernels import CountKernel, DistanceKernel, DopplerKernel, Tethered

if TYPE_CHECKING:
    from mmkernel.fitting.kernel_fit import MarginalLikelihood
    from mmkernel.fitting.model.params import Params
    from mmkernel.fitting.source import Source

COLUMN_UNITS = {"station": "ids", "angle": "rad", "distance": "m", "doppler": "Hz", "count": "users"}
_UNITS = {
    "angle_width": "rad",
    "bearing_scale": "rad",
    "distance_scale": "m",
    "ground_scale": "m",
    "doppler_scale": "Hz",
    "count_scale": "users",
    "time_scale": "s",
    "outputscale": "× the rewards' variance",
}
_LENGTHS = ("lengthscale", "period_length")
"""GPyTorch's names for values in the unit of the columns that a kernel reads."""
_ON_ONE_COLUMN = (DistanceKernel, DopplerKernel, CountKernel)
"""Ours that a user may put on an own column. The scale is then in that column's unit."""
_MOST_LISTED = 12
"""Of a longer parameter, such as a layer's weights, only the root mean square is listed."""
_NEAR = 0.05
"""A value only creeps towards a bound that holds it back. Within this share of one, it counts as on it."""


@dataclass(frozen=True)
class FittedValue:
    """One fitted value."""

    name: str
    value: float
    unit: str
    """Empty if it has none, or if that cannot be told."""
    interval: tuple[float, float] | None = None
    """For the paper's scales, the 95% interval from the likelihood's curvature."""
    bound: str | None = None
    """``"lower"`` or ``"upper"``, if a constraint or a prior stopped it there."""
    fixed: bool = False
    """Whether it was frozen, and so not fitted."""


class _Found(NamedTuple):
    """A raw parameter, and the names of the columns that its kernel reads, if those are known."""

    part: nn.Module
    name: str
    columns: Sequence[str] | None


def listed(module: MarginalLikelihood, params: Params, source: Source) -> tuple[FittedValue, ...]:
    """Return the values of the kernel that was fitted alone, then its variances and its mean's slope."""
    kernel = module.scaled.base_kernel if params.user_kernel is None else params.user_kernel.instance
    unit = source.log.reward_unit if source.log else ""
    unit = "dB" if unit.startswith("dB") else unit or "reward"
    squared = f"{unit}²" if unit.isalpha() else f"({unit})²"
    noise_bound = _bounds_met(module.model.likelihood.noise_covar, "raw_noise")[0]
    values = [
        *kernel_values(kernel, [*COLUMNS, *source.layout.further]),
        FittedValue(
            "params.outputscale" if params.user_kernel else "outputscale", params.outputscale, squared
        ),
        FittedValue("noise", params.noise, squared, bound=noise_bound),
    ]
    if params.distance_slope:
        values.append(FittedValue("distance_slope", params.distance_slope, f"{unit} a decade"))
    return tuple(values)


def kernel_values(kernel: Kernel, columns: Sequence[str]) -> list[FittedValue]:
    """Return every hyperparameter of any kernel on rows with these ``columns``.

    Each has GPyTorch's name for it. If another has the same, its owner's class comes first, and a number.
    """
    found = list(_walk(kernel, columns))
    repeats = Counter(one.name for one in found)
    values = []
    for one in found:
        prefix = f"{_owner(one, found)}." if repeats[one.name] > 1 else ""
        values += [replace(value, name=prefix + value.name) for value in _values(one)]
    return values


def _owner(one: _Found, found: list[_Found]) -> str:
    kind = type_before_parametrizations(one.part)
    alike = [
        other.part
        for other in found
        if other.name == one.name and type_before_parametrizations(other.part) is kind
    ]
    return kind.__name__ + (f"{alike.index(one.part) + 1}" if len(alike) > 1 else "")


def _walk(part: nn.Module, columns: Sequence[str] | None) -> Iterator[_Found]:
    own_columns = columns
    if columns is not None and (dimensions := getattr(part, "active_dims", None)) is not None:
        own_columns = [columns[at] for at in dimensions.tolist()]
    if columns is not None and isinstance(part, _ON_ONE_COLUMN) and part.columns is not None:
        own_columns = [columns[at] for at in part.columns]
    names = [name for name, raw in part.named_parameters(recurse=False) if raw.numel()]
    for name in [*names, *getattr(part, "parametrizations", ())]:
        yield _Found(part, name, own_columns)

    if isinstance(part, ScaleKernel):  # it has its base's active_dims, which apply only once
        inner = columns
    elif isinstance(part, AdditiveKernel | ProductKernel | nn.ModuleList):
        inner = own_columns
    else:  # a kernel of the user's own may hand its parts anything
        inner = None
    for name, child in part.named_children():
        if name != "parametrizations" and not isinstance(child, Prior):
            yield from _walk(child, inner)


def _values(found: _Found) -> Iterator[FittedValue]:
    part, raw_name, columns = found
    name = raw_name.removeprefix("raw_")
    values = value_of(part, raw_name).detach().flatten().tolist()
    fixed = not getattr(part, raw_name).requires_grad
    if len(values) > _MOST_LISTED or (len(values) > 1 and not isinstance(part, Kernel)):
        size = math.sqrt(sum(value**2 for value in values) / len(values))
        yield FittedValue(name, size, f"rms of {len(values):,} values", fixed=fixed)
        return
    bounds = [None] * len(values) if fixed else _bounds_met(part, raw_name)
    on_own_column = isinstance(part, _ON_ONE_COLUMN) and set(columns or ()).isdisjoint(COLUMNS)
    by_column = name in _LENGTHS or on_own_column
    for at, (value, bound) in enumerate(zip(values, bounds, strict=True)):
        label = name if len(values) == 1 else f"{name}[{at}]"
        unit = _UNITS.get(name, "")
        if by_column and columns:
            read = [columns[at]] if len(columns) == len(values) else columns
            label = f"{name}[{read[0]}]" if len(read) == 1 else name
            unit = " and ".join(
                dict.fromkeys(COLUMN_UNITS.get(column, f"units of {column}") for column in read)
            )
        yield FittedValue(label, value, unit, bound=bound, fixed=fixed)


def _bounds_met(part: nn.Module, name: str) -> list[str | None]:
    """Return, for each value of a parameter, the bound that it lies on."""
    if name in getattr(part, "parametrizations", ()):  # still in training
        return [None] * getattr(part, name).numel()
    value = value_of(part, name).detach().cpu()
    low, high = (bound.cpu() for bound in bounds_of(part, name))
    lower = low.isfinite() & (value - low <= _NEAR * torch.minimum(high - low, low.abs()))
    upper = high.isfinite() & (high - value <= _NEAR * torch.minimum(high - low, high.abs()))
    constraint = constraint_of(part, name)
    if isinstance(constraint, Tethered):
        ends = constraint.ends_reached(getattr(part, name).detach().cpu())
        lower = lower | (ends < 0)
        upper = upper | (ends > 0)
    pairs = zip(lower.flatten().tolist(), upper.flatten().tolist(), strict=True)
    return ["lower" if below else "upper" if above else None for below, above in pairs]
