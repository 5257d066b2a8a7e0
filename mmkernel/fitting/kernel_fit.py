"""The kernel that a bandit takes, as a candidate: the paper's or the user's, with a mean for each station."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from numpy.typing import ArrayLike

from mmkernel.arrays import Floats, Ints
from mmkernel.context import ANGLE, DISTANCE, STATION, checked_rows
from mmkernel.errors import InputError
from mmkernel.fitting import user_kernel
from mmkernel.fitting.blocks import SCALE_COLUMNS, local_blocks, sample_blocks, scaled_points
from mmkernel.fitting.model.params import Params, StationMean
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.survey import Spread, measure_spread
from mmkernel.fitting.training import Training
from mmkernel.gp import Regression, StationMeans, decades, least_squares_slope, station_rows
from mmkernel.kernels import ANGLE_FORMS, MmWaveKernel, Tethered, separates_stations
from mmkernel.ragged import mean_of_each

_BATCHES = 4
_STARTS = {"angle_width": 2.0, "distance_scale": 0.5, "doppler_scale": 4.0, "count_scale": 6.0}
"""In deviations of each one's column."""


class _Retired:
    """Stands for the method of this name that ``compat`` keeps for earlier releases' programs."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type) -> Any:
        from mmkernel.compat import ReleasedMethods

        return vars(ReleasedMethods)[self._name].__get__(module, owner)


class MarginalLikelihood(Training):
    """Learns a kernel, its output scale, the noise and the station means from a log's rows.

    Train it with ``Trainer().fit(module)``, then call :meth:`params`.

    Args:
        contexts: ``n × 5``. A column that is constant within every station has its factor switched off.
        rewards: ``n``, in any unit.
        angle: ``"projected"``, ``"tapered"``, ``"paper"``, or ``None`` to leave the angle out.
        settings: The block sizes and the seed.
        thinning: Split each station's rows, which should be in order of time, into this many independent
            series. No row is lost, but errors that successive rows share are no longer taken for signal.
        sloped: Give the mean a least-squares slope in the logarithm of distance.
        kernel: Any GPyTorch kernel, in place of the paper's. A copy is trained.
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
    ) -> None:
        if angle is not None and angle not in ANGLE_FORMS:
            raise InputError(f"angle must be one of {', '.join(ANGLE_FORMS)} or None, not {angle!r}")
        if thinning < 1:
            raise InputError(f"thinning must be at least 1, not {thinning}")
        (x, y), settings = checked_rows(contexts, rewards), settings or FitSettings()
        if not len(x):
            raise InputError("there are no rows to fit")
        if not (spread := measure_spread(x, y)).reward:
            raise InputError("the reward does not vary within any station, so there is nothing to fit")
        slope, flat = _without_slope(x, y) if sloped else (0.0, y)
        if slope:
            rest = measure_spread(x, flat)  # nothing, if the slope explains it all
            spread = replace(rest, reward=max(rest.reward, 1e-6 * spread.reward))
        angle, variance = angle if ANGLE in spread.columns and kernel is None else None, spread.reward**2
        base = _paper(angle, spread) if kernel is None else user_kernel.trainable(kernel, x)
        free = not any(isinstance(part, ScaleKernel) for part in base.modules())  # else its own is trained
        signal, noise = (Tethered(0, math.inf, share * variance) for share in (0.7 if free else 1.0, 0.3))
        scaled = ScaleKernel(base, outputscale_constraint=signal)
        scaled.raw_outputscale.requires_grad_(free)
        blocks, exact = _blocks(x, spread, settings, thinning, separates_stations(scaled))
        # A mean is known from far fewer effective rows than the rest; L-BFGS wants curvatures alike.
        step = spread.reward * (math.sqrt(len(x) / 32) if exact else 0.5)
        means = StationMeans(dict(zip(station_rows(x), spread.means.tolist(), strict=True)), 0.0, slope, step)
        model = Regression(means, scaled, GaussianLikelihood(noise_constraint=noise))
        recipe = angle, thinning, slope, kernel and user_kernel.signature(kernel)
        super().__init__(model, x, y, blocks, settings, recipe, 1e-4 if exact else 1e-3)
        self.angle, self.thinning, self.spread, self.exact = angle, thinning, spread, exact
        self._own = (kernel,)  # in a tuple, torch does not make it a submodule
        if kernel is not None:
            user_kernel.choose_start(self, base, spread.columns)

    def params(self, station_names: Sequence[str] | None = None) -> Params:
        """The current hyperparameters. ``station_names[id]`` names a station; by default its id does."""
        means, scaled, (own,) = self.model.mean_module, self.model.covar_module, self._own
        levels = zip(means.ids, means.levels.tolist(), strict=True)
        values: dict[str, Any] = {"outputscale": scaled.outputscale.item()}
        if own is None:
            values |= scaled.base_kernel.options() | {"station_mask": len(station_names or means.ids) > 1}
        else:
            values = user_kernel.described(own, scaled)
        return Params(
            **values,
            noise=self.model.likelihood.noise.item(),
            distance_slope=means.slope,
            mean=means.levels.mean().item(),
            stations=tuple(
                StationMean(station_names[at] if station_names else str(at), at, v) for at, v in levels
            ),
        )

    def start_from(self, other: "MarginalLikelihood") -> None:
        """Take the variances and scales of a module fitted on similar rows."""
        theirs = dict(other.named_parameters())
        with torch.no_grad():
            for name, parameter in self.named_parameters():
                if name in theirs and "mean_module" not in name:
                    parameter.copy_(theirs[name])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("fingerprint") != self._fingerprint:
            from mmkernel.compat import upgrade_fit_checkpoint

            upgrade_fit_checkpoint(checkpoint, self)
        super().on_load_checkpoint(checkpoint)


def _paper(angle: str | None, spread: Spread) -> MmWaveKernel:
    """With a factor for each column that varies, and scales that start from its spread."""
    options: dict[str, Any] = dict.fromkeys(SCALE_COLUMNS)
    for name, column in SCALE_COLUMNS.items():
        if column in spread.columns and (column != ANGLE or angle == "tapered"):
            low, high = 1.001 * (name == "count_scale"), math.pi if column == ANGLE else math.inf
            options[name] = start = low + 1 / (1 / (_STARTS[name] * spread.columns[column]) + 1 / high)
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
