"""What a fit returns."""

import os
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel

from mmkernel.basics import Bools, Floats
from mmkernel.errors import InputError
from mmkernel.fitting.curvature import Curvature
from mmkernel.fitting.diagnosis import ColumnFinding, FactorFinding
from mmkernel.fitting.holdout import HoldOut, Score
from mmkernel.fitting.hyperparameters import FittedValue
from mmkernel.fitting.model.blended import BlendedGP
from mmkernel.fitting.model.covariates import CovariateValues
from mmkernel.fitting.model.given import warn
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.model.prediction import predict, predict_log
from mmkernel.fitting.report import report_of, summary
from mmkernel.fitting.source import Source
from mmkernel.fitting.stacking import Part
from mmkernel.gp import StationGP, column_names
from mmkernel.io import PathLike


@dataclass(frozen=True, repr=False)
class FitResult:
    """Parameters fitted on every row, and the evidence for trusting them.

    ``validation``, ``thinning``, ``noise_factor``, ``factors`` and ``exact`` are of the kernel alone.
    Print the result for a report in plain words.
    """

    params: Params
    holdout: HoldOut | None
    """``None`` if no rows were held out."""
    validation: dict[str, Score]
    """Each form's score on the validation folds; empty if there were too few rows."""
    thinning: int
    """Into how many independent series each station's rows were split."""
    noise_factor: float
    """``params.noise`` over the noise of the highest likelihood; see ``refine`` in :func:`fit`."""
    factors: dict[str, FactorFinding]
    notices: tuple[str, ...]
    exact: bool
    """Whether the likelihood was that of whole stations, and not of a sample of local blocks."""
    parts: dict[str, Part] = field(default_factory=dict)
    """Each part that was tried for the blend; empty if the paper's kernel was fitted alone."""
    holdout_by: str = "time"
    """How the hold-out, and the folds that weighed the parts, were cut."""
    kernel: Kernel | None = field(default=None, repr=False, compare=False)
    """The fitted kernel, for a bandit or a GP of your own: the one that you gave, or else the paper's."""
    columns: dict[str, ColumnFinding] = field(default_factory=dict)
    """The covariates, and the unused columns that would explain much."""
    advice: tuple[str, ...] = ()
    source: Source | None = field(default=None, repr=False, compare=False)
    _values: tuple[FittedValue, ...] = field(default=(), compare=False)
    _curvature: Curvature | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return report_of(self)

    def __repr__(self) -> str:
        return summary(self)

    @cached_property
    def hyperparameters(self) -> dict[str, FittedValue]:
        """By name, each value of the kernel alone: its ``value``, ``unit``, ``interval`` and ``bound``."""
        intervals = {} if self._curvature is None else self._curvature.intervals()
        return {one.name: replace(one, interval=intervals.get(one.name)) for one in self._values}

    def predict(
        self,
        contexts: Any,
        *,
        covariates: CovariateValues | None = None,
        with_noise: bool = False,
        **options: Any,
    ) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of the expected reward, given the fit's rows.

        Whatever had to be assumed is raised as a `FitWarning`.

        Args:
            contexts: ``m`` rows with the columns and the station ids of the fit. If that was of a log, they
                may instead be rows like the log's, in a DataFrame or a file. A row that cannot be read then
                gets NaN.
            covariates: By name, one value for all the contexts, or ``m``.
            with_noise: Give the deviation of one measurement on a new drive.
            options: Other keywords of :func:`predict`, or for a log of :func:`predict_log`.
        """
        source = self._rows()
        options = {"covariates": covariates, "logged_covariates": source.values} | options
        usable = None
        if source.log is None:
            data = source.data
            options = {"time": data.time, "drive": data.drive} | options
            found = predict(self.params, source.contexts, data.rewards, contexts, **options)
        else:
            from mmkernel.logs import Query, read_query

            if column_names(contexts) or isinstance(contexts, str | os.PathLike):
                contexts = read_query(contexts, source.log.frame)
            if isinstance(contexts, Query):
                usable = contexts.usable
            found = predict_log(self.params, source.log, contexts, **options)
        warn(notice for notice in found.notices if notice not in self.notices)

        std = np.sqrt(found.std**2 + found.noise) if with_noise else found.std
        if usable is None:
            return found.mean, std
        return _with_blanks(found.mean, usable), _with_blanks(std, usable)

    def model(self, **options: Any) -> BlendedGP | StationGP:
        """The fitted BoTorch model, which has seen the fit's rows. ``params.model()`` gives an empty one."""
        source = self._rows()
        data = source.data
        model = self.params.model(**options)
        if isinstance(model, BlendedGP):
            model.update(
                source.contexts, data.rewards, time=data.time, drive=data.drive, covariates=source.values
            )
        else:
            model.update(source.contexts, data.rewards)
        return model

    def save(self, path: PathLike) -> None:
        """Write the parameter file."""
        self.params.save(path)

    def plot(self, path: PathLike, reward_name: str = "reward") -> None:
        """Draw the hold-out's forecasts and the fitted factors, in the format that the suffix names."""
        from mmkernel.fitting.plots import plot_fit

        plot_fit(self, path, reward_name)

    def to_dict(self) -> dict[str, Any]:
        """The report, as plain values."""
        holdout = self.holdout and {
            "by": self.holdout.by,
            "description": self.holdout.description,
            "train_rows": len(self.holdout.train_rows),
            "scored_rows": len(self.holdout.rows),
            "whole_drives": self.holdout.whole_drives,
            "models": {name: asdict(score) for name, score in self.holdout.scores.items()},
        }
        return {
            "params": self.params.to_dict(),
            "hyperparameters": {name: asdict(value) for name, value in self.hyperparameters.items()},
            "exact": self.exact,
            "thinning": self.thinning,
            "noise_factor": self.noise_factor,
            "holdout": holdout,
            "holdout_by": self.holdout_by,
            "parts": {name: asdict(part) for name, part in self.parts.items()},
            "validation": {name: asdict(score) for name, score in self.validation.items()},
            "factors": {name: asdict(factor) for name, factor in self.factors.items()},
            "columns": {name: asdict(column) for name, column in self.columns.items()},
            "advice": list(self.advice),
            "notices": list(self.notices),
        }

    def _rows(self) -> Source:
        if self.source is None:
            raise InputError("this result holds no rows; use params.model(), and give it rows with update")
        return self.source


def _with_blanks(values: Floats, usable: Bools) -> Floats:
    """Spread the values of the usable rows over all rows, with NaN for the rest."""
    full = np.full(len(usable), np.nan)
    full[usable] = values
    return full
