"""One member of a blend, as a parameter file holds it, and the GPyTorch modules that it stands for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import mul
from typing import Any, Self

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import NormalPrior
from torch import Tensor

from mmkernel.basics import check_choice, check_keys, check_range
from mmkernel.context import ANGLE, COLUMNS, DISTANCE, WIDTH
from mmkernel.errors import InputError
from mmkernel.fitting.blocks import SCALE_COLUMNS
from mmkernel.gp import Regression, Trend
from mmkernel.kernels import (
    ANGLE_FORMS,
    Anchored,
    DistanceKernel,
    DriftKernel,
    MmWaveKernel,
    SectorKernel,
    ShadowingKernel,
    SlopeKernel,
    StationKernel,
)

ROW = (*COLUMNS, "east", "north", "site", "drive", "time", "decades")
"""What a member reads: a context, metres on the ground, the ids of the site and the drive, seconds, and
log10 of relative distance. A blend's covariates and buildings add further columns."""
EAST, NORTH, SITE, DRIVE, TIME, DECADES = range(WIDTH, len(ROW))
FURTHER = "context:"
"""Begins the names of a context's columns after the five, which only the user's kernel reads."""
LARGEST = 1e37
"""Kernels are built in float32."""
_SCALES = ("ground_scale", "bearing_scale", "range_scale", "time_scale", *SCALE_COLUMNS)
_PRIOR_WIDTH = 1.5
"""The deviation of the prior on each value's logarithm, about its start. It steadies a fit on few rows."""
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Term:
    """``variance`` times one kernel for each of the ``scales``, which have the kernels' own names."""

    within: str
    """The rows that share the term: those of one ``station``, ``site`` or ``drive``, or ``all``."""
    variance: float
    scales: dict[str, float] = field(default_factory=dict)
    angle: str | None = None
    """The form of the paper's angle factor, if the term has one."""
    sloped: bool = False
    """Whether the term is linear in the logarithm of distance."""
    matching: tuple[str, ...] = ()
    """Further columns in which two rows must be equal."""
    near: dict[str, float] = field(default_factory=dict)
    """By column, the length of an RBF factor."""
    own: bool = False
    """Whether the user's kernel is a factor."""

    def __post_init__(self) -> None:
        check_choice("within", self.within, ("station", "site", "drive", "all"))
        if self.angle is not None:
            check_choice("angle", self.angle, ANGLE_FORMS)
        check_keys(self.scales, _SCALES, noun="scale")
        for name, value in {"variance": self.variance, **self.scales, **self.near}.items():
            check_range(name, value, 1 / LARGEST, LARGEST)
        if ("bearing_scale" in self.scales) != ("range_scale" in self.scales):
            raise InputError("bearing_scale and range_scale go together")
        if self.within == "all" and not any((self.scales, self.angle, self.sloped, self.columns, self.own)):
            raise InputError("a term that all rows share needs a scale")

    @property
    def columns(self) -> set[str]:
        return {*self.matching, *self.near}

    @property
    def passing(self) -> bool:
        """Whether the term ends with its drive, so that to any other drive it is noise."""
        return self.within == "drive" or "time_scale" in self.scales

    def kernel(self, columns: Sequence[str], own: Kernel | None) -> ScaleKernel:
        """A new kernel on rows with these columns, whose raw parameters are logs of ratios to our values."""
        scales = self.scales
        groups = [name for name in (self.within, *self.matching) if name != "all"]
        factors: list[Kernel] = [StationKernel(active_dims=[columns.index(name)]) for name in groups]
        if "ground_scale" in scales:
            factors.append(ShadowingKernel(scales["ground_scale"], active_dims=[EAST, NORTH]))
        if "bearing_scale" in scales:
            lengths = scales["bearing_scale"], scales["range_scale"]
            factors.append(SectorKernel(*lengths, active_dims=[ANGLE, DISTANCE]))
        if "time_scale" in scales:
            factors.append(DriftKernel(scales["time_scale"], active_dims=[DRIVE, TIME]))
        if self.angle or scales.keys() & SCALE_COLUMNS:
            named: dict[str, Any] = {name: scales.get(name) for name in SCALE_COLUMNS}
            factors.append(MmWaveKernel(self.angle, **named, station_mask=False, active_dims=range(WIDTH)))
        if self.sloped:
            factors.append(SlopeKernel(active_dims=[DECADES]))
        if self.own:
            further = [at for at, name in enumerate(columns) if name.startswith(FURTHER)]
            factors.append(on_columns(own, [*range(WIDTH), *further]))
        factors += [
            DistanceKernel(size, active_dims=[columns.index(name)]) for name, size in self.near.items()
        ]
        return ScaleKernel(reduce(mul, factors), outputscale_constraint=Anchored(0, math.inf, self.variance))

    def updated(self, kernel: ScaleKernel) -> Self:
        """This term with the present values of a kernel that it built."""
        factors = [*getattr(kernel.base_kernel, "kernels", [kernel.base_kernel])]
        first = len(factors) - len(self.near)
        near = {name: rbf.distance_scale.item() for name, rbf in zip(self.near, factors[first:], strict=True)}
        found = ((name, getattr(factor, name, None)) for name in self.scales for factor in factors[:first])
        scales = {name: value.item() for name, value in found if value is not None}
        return replace(self, variance=kernel.outputscale.item(), scales=scales, near=near)


@dataclass(frozen=True)
class Member:
    """A GP with a sum of ``terms``, and the mean ``mean + slope × log10(distance / reference_m)``."""

    name: str
    terms: tuple[Term, ...]
    noise: float
    mean: float
    slope: float
    reference_m: float
    """A typical distance."""
    masts: bool = False
    """Whether angles and distances are measured from learned masts."""
    weight: float = 1.0
    effects: dict[str, float] = field(default_factory=dict)
    """By column, further slopes of the mean."""
    rise: float = 0.1
    """The share of ``reference_m`` that stands for the mast's height, so that no distance is zero."""

    def __post_init__(self) -> None:
        for name in ("noise", "reference_m"):
            check_range(name, getattr(self, name), 1 / LARGEST, LARGEST)
        for name, value in {"mean": self.mean, "slope": self.slope, **self.effects}.items():
            check_range(name, value, -LARGEST, LARGEST)
        for name in ("weight", "rise"):
            check_range(name, getattr(self, name), 0, 1)
        if not self.terms:
            raise InputError(f"the member {self.name!r} has no terms")

    @property
    def columns(self) -> set[str]:
        """The columns beyond `ROW` that it reads."""
        return set(self.effects).union(*(term.columns for term in self.terms)) - set(ROW)

    @property
    def passing_variance(self) -> float:
        """The variance of the errors that a drive's rows share."""
        return sum(term.variance for term in self.terms if term.passing)

    def regression(
        self,
        columns: Sequence[str] = ROW,
        own: Kernel | None = None,
        likelihood: GaussianLikelihood | None = None,
    ) -> Regression:
        """New modules, with a prior about these values. A slope of zero stays zero in training.

        A ``likelihood`` takes the place of the member's own noise.
        """
        kernel = AdditiveKernel(*(term.kernel(columns, own) for term in self.terms))
        start = [self.mean, self.slope, *self.effects.values()]
        unit = math.sqrt(self.noise)
        steps = [2 * unit, 2 * self.slope, *[2 * unit] * len(self.effects)]
        mean = Trend([DECADES, *map(columns.index, self.effects)], start, steps)
        noise = Anchored(_LEAST_NOISE * self.noise, math.inf, self.noise)
        model = Regression(mean, kernel, likelihood or GaussianLikelihood(noise_constraint=noise))
        model.register_prior("start_prior", NormalPrior(0.0, _PRIOR_WIDTH), _raw_values)
        return model

    def updated(self, model: Regression) -> Self:
        """This member with the present values of modules that it built."""
        terms = tuple(map(Term.updated, self.terms, model.covar_module.kernels))
        mean, slope, *slopes = model.mean_module.coefficients.tolist()
        noise = model.likelihood.noise.item()
        effects = dict(zip(self.effects, slopes, strict=True))
        return replace(self, terms=terms, noise=noise, mean=mean, slope=slope, effects=effects)


def on_columns(kernel: Kernel | None, columns: Sequence[int]) -> Kernel:
    """Return a kernel that shows only these columns to ``kernel``, whatever its own ``active_dims``."""
    wrapper = AdditiveKernel(kernel)
    wrapper.active_dims = torch.tensor(columns)
    return wrapper


def _raw_values(model: Regression) -> Tensor:
    return torch.cat([raw.flatten() for raw in model.parameters() if raw.requires_grad])
