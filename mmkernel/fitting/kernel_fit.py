"""The kernel that a bandit takes, as a candidate: the paper's or the user's, with a mean for each station."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from gpytorch.priors import Prior
from numpy.typing import ArrayLike

from mmkernel.basics import Floats, Ints, checked_column, mean_of_each
from mmkernel.context import ANGLE, COLUMNS, DISTANCE, STATION
from mmkernel.errors import InputError
from mmkernel.fitting import user_kernel
from mmkernel.fitting.blocks import SCALE_COLUMNS, local_blocks, sample_blocks, scaled_points
from mmkernel.fitting.bounds import noise_likelihood
from mmkernel.fitting.hyperparameters import kernel_values
from mmkernel.fitting.model.given import read_contexts, warn
from mmkernel.fitting.model.members import Term, on_columns
from mmkernel.fitting.model.params import Params, StationMean
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.survey import Spread, measure_spread
from mmkernel.fitting.training import Training
from mmkernel.gp import Regression, StationMeans, decades, least_squares_slope, station_rows
from mmkernel.kernels import ANGLE_FORMS, MmWaveKernel, Tethered, separates_stations

_BATCHES = 4
_NOISE_SHARE = 0.3
"""Of the rewards' variance within a station, what the noise starts with."""
_STARTS = {"angle_width": 2.0, "distance_scale": 0.5, "doppler_scale": 4.0, "count_scale": 6.0}
"""In deviations of each one's column."""


class _Retired:
    """Stands for the method of this name that ``legacy`` keeps for earlier releases' programs."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: object, owner: type) -> Any:
        from mmkernel.fitting.legacy import ReleasedMethods

        return vars(ReleasedMethods)[self._name].__get__(module, owner)


@dataclass(frozen=True)
class Effects:
    """What else moves the rewards. Its terms are trained beside the kernel, which is then net of them."""

    terms: tuple[Term, ...]
    columns: tuple[str, ...]
    inputs: Floats
    """``n`` rows of those columns, which begin with the context's."""


class MarginalLikelihood(Training):
    """Learns a kernel, its output scale, the noise and the station means from a log's rows.

    Train it with ``Trainer().fit(module)``, then call :meth:`params`.

    Args:
        contexts: ``n × 5``. A column that is constant within every station has its factor switched off.
            Columns of your own may follow the five, if the ``kernel`` reads them.
        rewards: ``n``, in any unit.
        angle: ``"projected"``, ``"tapered"``, ``"paper"``, or ``None`` to leave the angle out.
        settings: The block sizes and the seed.
        thinning: Split each station's rows, which should be in order of time, into this many independent
            series. No row is lost, but errors that successive rows share are no longer taken for signal.
        sloped: Give the mean a least-squares slope in the logarithm of distance.
        kernel: Any GPyTorch kernel, in place of the paper's. A copy is trained.
        noise_prior: A GPyTorch prior on the noise's variance, in the reward's unit squared.
        effects: For :func:`fit`, which passes its covariates and buildings.
    """

    covariance, values, monitored_likelihood, predictor = (_Retired() for _ in range(4))

    def __init__(
        self,
        contexts: ArrayLike,
        rewards: ArrayLike,
        angle: str | None = "projected",
        settings: FitSettings | None = None,
        *,
        thinning: int = 1,
        sloped: bool = False,
        kernel: Kernel | None = None,
        noise_prior: Prior | None = None,
        effects: Effects | None = None,
    ) -> None:
        if angle is not None and angle not in ANGLE_FORMS:
            raise InputError(f"angle must be one of {', '.join(ANGLE_FORMS)} or None, not {angle!r}")
        if thinning < 1:
            raise InputError(f"thinning must be at least 1, not {thinning}")
        settings = settings or FitSettings()
        x, further, notices = read_contexts(contexts, () if kernel is None else None)
        y = checked_column(rewards, len(x), "rewards")
        warn(notices)
        slope, spread = _slope_and_spread(x, y, sloped)
        if kernel is not None or ANGLE not in spread.columns:
            angle = None
        base = _paper(angle, spread) if kernel is None else user_kernel.trainable(kernel, x, further)
        scaled = _scaled(base, spread)
        blocks, exact = _blocks(x, spread, settings, thinning, separates_stations(scaled))

        # A mean is known from far fewer effective rows than the rest; L-BFGS wants curvatures alike.
        step = spread.reward * (math.sqrt(len(x) / 32) if exact else 0.5)
        means = StationMeans(dict(zip(station_rows(x), spread.means.tolist(), strict=True)), 0.0, slope, step)
        likelihood = noise_likelihood(_NOISE_SHARE * spread.reward**2, noise_prior)
        recipe: tuple[object, ...] = angle, thinning, slope, kernel and user_kernel.signature(kernel)
        covariance: Kernel = scaled
        if noise_prior is not None:
            recipe += (user_kernel.signature(likelihood),)
        if effects is not None:
            recipe += (effects.terms,)
            others = [term.kernel(effects.columns, None) for term in effects.terms]
            covariance = AdditiveKernel(on_columns(scaled, range(x.shape[1])), *others)
        rows = x if effects is None else effects.inputs
        model = Regression(means, covariance, likelihood)
        super().__init__(model, rows, y, blocks, settings, recipe, 1e-4 if exact else 1e-3)

        self.angle = angle
        self.thinning = thinning
        self.spread = spread
        self.exact = exact
        self.effects = effects
        self._columns = (*COLUMNS, *further)
        self._own = (kernel,)  # in a tuple, torch does not make it a submodule
        if kernel is not None:
            self.random = user_kernel.is_random(scaled, x)
            self._as_given = {name: raw.detach().clone() for name, raw in self.named_parameters()}
            self._choose_start()

    @property
    def scaled(self) -> ScaleKernel:
        """The kernel and its output scale, within the model."""
        return scaled_in(self.model)

    def params(self, station_names: Sequence[str] | None = None) -> Params:
        """The current hyperparameters. ``station_names[id]`` names a station; by default its id does."""
        means = self.model.mean_module
        scaled = self.scaled
        (own,) = self._own
        levels = zip(means.ids, means.levels.tolist(), strict=True)
        values: dict[str, Any] = {"outputscale": scaled.outputscale.item()}
        if own is None:
            values |= scaled.base_kernel.options() | {"station_mask": len(station_names or means.ids) > 1}
        else:
            values = user_kernel.described(own, scaled, len(self._columns))
        return Params(
            **values,
            noise=self.model.likelihood.noise.item(),
            distance_slope=means.slope,
            mean=means.levels.mean().item(),
            stations=tuple(
                StationMean(station_names[at] if station_names else str(at), at, v) for at, v in levels
            ),
        )

    def effect_terms(self) -> tuple[Term, ...]:
        """The terms of the effects, with their present values."""
        if self.effects is None:
            return ()
        return tuple(map(Term.updated, self.effects.terms, self.model.covar_module.kernels[1:]))

    def scales(self) -> dict[str, float]:
        """The present values that loggers get, by name: the noise, the output scale and the kernel's own."""
        base = self.scaled.base_kernel
        values = kernel_values(base if self._own[0] is None else base.kernels[0], self._columns)
        found = {value.name: value.value for value in values}
        return {"outputscale": self.scaled.outputscale.item()} | found | super().scales()

    def hold_layers(self) -> None:
        """Put the kernel in eval mode, hold its networks' weights, and start every other value afresh.

        Those were fitted to features with dropout in them. The noise may have taken all the variance, and
        then no gradient leads back.
        """
        self.random = False
        self.history = None
        for part in self.scaled.eval().modules():
            if type(part).__module__.startswith("torch.nn.modules"):
                for weights in part.parameters(recurse=False):
                    weights.requires_grad_(False)
        for name, raw in self.named_parameters():
            if raw.requires_grad:
                raw.detach().copy_(self._as_given[name])
        self._choose_start()

    def start_from(self, other: "MarginalLikelihood") -> None:
        """Take the variances and scales of a module fitted on similar rows, and its history."""
        theirs = dict(other.named_parameters())
        with torch.no_grad():
            for name, parameter in self.named_parameters():
                if name in theirs and "mean_module" not in name:
                    parameter.copy_(theirs[name])
        self.take_history(other)

    def take_history(self, other: "MarginalLikelihood") -> None:
        """Take what another module's training learned of the loss's curvature, if it has the same scales."""
        ours = self._trained_shapes()
        if other.history is not None and ours == other._trained_shapes():
            self.history = other.history.of_first(sum(shape.numel() for shape in ours.values()))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("fingerprint") != self._fingerprint:
            from mmkernel.fitting.legacy import upgrade_fit_checkpoint

            upgrade_fit_checkpoint(checkpoint, self)
        super().on_load_checkpoint(checkpoint)

    def _choose_start(self) -> None:
        contexts = self.rows[:, : len(self._columns)]
        user_kernel.choose_start(self, self.scaled.base_kernel, contexts, self.spread.columns)

    def _trained_shapes(self) -> dict[str, torch.Size]:
        """Of the parameters before the means, which come last and differ with the rows."""
        named = self.named_parameters()
        return {name: raw.shape for name, raw in named if raw.requires_grad and "mean_module" not in name}


def scaled_in(model: Regression) -> ScaleKernel:
    """Return the kernel and its output scale, within the model of a `MarginalLikelihood`."""
    covariance = model.covar_module
    return covariance if isinstance(covariance, ScaleKernel) else covariance.kernels[0].kernels[0]


def _slope_and_spread(contexts: Floats, rewards: Floats, sloped: bool) -> tuple[float, Spread]:
    """Return the mean's slope, or 0, and the spread of what it leaves."""
    if not len(contexts):
        raise InputError("there are no rows to fit")
    spread = measure_spread(contexts, rewards)
    if not spread.reward:
        raise InputError("the reward does not vary within any station, so there is nothing to fit")
    slope, flat = _without_slope(contexts, rewards) if sloped else (0.0, rewards)
    if not slope:
        return 0.0, spread
    rest = measure_spread(contexts, flat)  # nothing, if the slope explains it all
    return slope, replace(rest, reward=max(rest.reward, 1e-6 * spread.reward))


def _scaled(base: Kernel, spread: Spread) -> ScaleKernel:
    """Give a kernel the reward's unit. If it has output scales of its own, those are trained instead."""
    has_own = any(isinstance(part, ScaleKernel) for part in base.modules())
    start = (1.0 if has_own else 1 - _NOISE_SHARE) * spread.reward**2
    scaled = ScaleKernel(base, outputscale_constraint=Tethered(0, math.inf, start))
    scaled.raw_outputscale.requires_grad_(not has_own)
    return scaled


def _paper(angle: str | None, spread: Spread) -> MmWaveKernel:
    """With a factor for each column that varies, and scales that start from its spread."""
    options: dict[str, Any] = dict.fromkeys(SCALE_COLUMNS)
    for name, column in SCALE_COLUMNS.items():
        if column in spread.columns and (column != ANGLE or angle == "tapered"):
            low = 1.001 if name == "count_scale" else 0.0
            high = math.pi if column == ANGLE else math.inf
            start = low + 1 / (1 / (_STARTS[name] * spread.columns[column]) + 1 / high)
            options[name] = start
            options[f"{name}_constraint"] = Tethered(low, high, start)
    return MmWaveKernel(angle, **options)


def _blocks(
    x: Floats, spread: Spread, settings: FitSettings, thinning: int, separate: bool
) -> tuple[list[Ints], bool]:
    """Whole series of rows if that is affordable, and so exact; else a sample of local blocks."""
    groups = list(station_rows(x).values())
    series = [rows[first::thinning] for rows in groups for first in range(min(thinning, len(rows)))]
    if not separate:
        series = [np.concatenate([rows[first::thinning] for rows in groups]) for first in range(thinning)]
    if sum(len(rows) ** 2 for rows in series) <= settings.exact_rows**2:
        return [rows for rows in series if len(rows)], True
    lengths = {at: _STARTS[name] * spread.columns.get(at, 0) for name, at in SCALE_COLUMNS.items()}
    points = scaled_points(x, {at: size / (1 + (at == ANGLE)) for at, size in lengths.items() if size})
    blocks = [block for rows in series for block in local_blocks(points, rows, settings.block_rows)]
    return sample_blocks(blocks, _BATCHES * settings.batch_rows, np.random.default_rng(settings.seed)), False


def _without_slope(contexts: Floats, rewards: Floats) -> tuple[float, Floats]:
    """The least-squares change in reward for each decade of distance, within stations, and what it leaves."""
    stations = np.unique(contexts[:, STATION], return_inverse=True)[1]
    x = decades(torch.tensor(contexts[:, DISTANCE])).numpy()
    centred = x - mean_of_each(stations, x)[stations]
    slope = least_squares_slope(centred, rewards) if centred.std() > 1e-6 else 0.0
    return slope, rewards - slope * x
