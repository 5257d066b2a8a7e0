"""What a fit returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

from mmkernel.fitting.diagnosis import Factor
from mmkernel.fitting.holdout import HoldOut, Score
from mmkernel.fitting.params import Params
from mmkernel.fitting.weights import Part
from mmkernel.io import PathLike


@dataclass(frozen=True)
class FitResult:
    """Parameters fitted on every row, and the evidence for trusting them.

    ``validation``, ``thinning``, ``noise_factor``, ``factors`` and ``exact`` are of the paper's kernel alone.
    """

    params: Params
    holdout: HoldOut | None
    """``None`` if no rows were held out."""
    validation: dict[str, Score]
    """Each candidate's score on the validation slice; empty if there was no choice to make."""
    thinning: int
    """Into how many independent series each station's rows were dealt."""
    noise_factor: float
    """``params.noise`` over the noise of the highest likelihood; see ``refine`` in :func:`fit`."""
    factors: dict[str, Factor]
    notices: tuple[str, ...]
    exact: bool
    """Whether the likelihood was that of whole stations, and not of minibatches of local blocks."""
    parts: dict[str, Part] = field(default_factory=dict)
    """Each part that was tried for the blend; empty if the paper's kernel was fitted alone."""
    holdout_by: str = "time"
    """How the hold-out, and the folds that weighed the parts, were cut."""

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
            "notices": list(self.notices),
        }
