"""What a fit returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

from gpytorch.kernels import Kernel

from mmkernel.context import COLUMNS
from mmkernel.errors import InputError
from mmkernel.fitting.diagnosis import Column, Factor
from mmkernel.fitting.holdout import HoldOut, Score
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.report import report
from mmkernel.fitting.source import Source
from mmkernel.fitting.stacking import Part
from mmkernel.io import PathLike


@dataclass(frozen=True)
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
    factors: dict[str, Factor]
    notices: tuple[str, ...]
    exact: bool
    """Whether the likelihood was that of whole stations, and not of a sample of local blocks."""
    parts: dict[str, Part] = field(default_factory=dict)
    """Each part that was tried for the blend; empty if the paper's kernel was fitted alone."""
    holdout_by: str = "time"
    """How the hold-out, and the folds that weighed the parts, were cut."""
    kernel: Kernel | None = field(default=None, repr=False, compare=False)
    """The fitted kernel, for a bandit or a GP of your own: the one that you gave, or else the paper's."""
    columns: dict[str, Column] = field(default_factory=dict)
    """The covariates, and the unused columns that would explain much."""
    advice: tuple[str, ...] = ()
    source: Source | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return report(self)

    def model(self, **options: Any) -> Any:
        """The fitted BoTorch model, which has seen the fit's rows. ``params.model()`` gives an empty one."""
        if (source := self.source) is None:
            raise InputError("this result holds no rows; use params.model(), and give it rows with update")
        model, data = self.params.model(**options), source.data
        known: dict[str, Any] = {"time": data.time, "drive": data.drive, "covariates": source.values}
        model.update(data.inputs[:, : len(COLUMNS)], data.rewards, **known if self.params.blend else {})
        return model

    def save(self, path: PathLike) -> None:
        """Write the parameter file."""
        self.params.save(path)

    def plot(self, path: PathLike, reward_name: str = "reward") -> None:
        """Draw the hold-out's forecasts and the fitted factors, in the format that the suffix names."""
        from mmkernel.fitting.plots import plot_fit

        plot_fit(self.params, self.factors, self.holdout, path, reward_name)

    def to_dict(self) -> dict[str, Any]:
        """The report, as plain values."""
        holdout = self.holdout and {
            "by": self.holdout.by,
            "description": self.holdout.description,
            "train_rows": len(self.holdout.train_rows),
            "scored_rows": len(self.holdout.rows),
            "models": {name: asdict(score) for name, score in self.holdout.scores.items()},
        }
        return {
            "params": self.params.to_dict(),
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
