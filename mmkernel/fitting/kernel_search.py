"""Choose the form of the kernel that is fitted alone, by how well each forecasts rows it is not given."""

from dataclasses import dataclass, field, replace
from typing import Any

from gpytorch.kernels import Kernel

from mmkernel.arrays import Ints
from mmkernel.context import ANGLE, DISTANCE
from mmkernel.fitting.family import kernel_recipe
from mmkernel.fitting.holdout import Score, score
from mmkernel.fitting.kernel_fit import MarginalLikelihood
from mmkernel.fitting.model.members import EAST, Member
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.runner import Runner
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.source import Source
from mmkernel.fitting.stacking import Forecasts, noise_factor
from mmkernel.fitting.survey import measure_spread
from mmkernel.fitting.validation import LEAST_GAIN, Fold, forecast_folds

_THINNING = 8

Form = dict[str, Any]
"""Keywords of ``MarginalLikelihood``: ``angle``, and perhaps ``sloped`` and ``thinning``."""


@dataclass
class KernelSearch:
    """The paper's kernel or the user's. Call :meth:`choose`, then :meth:`finish`."""

    source: Source
    settings: FitSettings
    runner: Runner
    angle: str | None
    kernel: Kernel | None
    refine: bool
    module: MarginalLikelihood = field(init=False)
    """In the form that was chosen."""
    params: Params = field(init=False)
    forecasts: Forecasts = field(init=False)
    """Its own of the folds, if there are any."""
    noise_factor: float = field(default=1.0, init=False)
    scores: dict[str, Score] = field(default_factory=dict, init=False)
    """Of each form that was tried."""

    def choose(self, train: Ints, folds: list[Fold]) -> None:
        """Try one change to the plainest form after another, and keep each that gains."""
        changes = self._changes(train)
        quick = replace(self.settings, exact_rows=-(-self.settings.exact_rows // 3))  # enough to compare
        settings = quick if changes else self.settings
        self._form: Form = {"angle": "projected" if self.angle == "auto" else self.angle}
        self.module = self._train("candidate", train, settings, self._form)
        if folds:
            self.forecasts = self._validate(self._form, self.module, folds)
            for name, value in changes.items():
                form = self._form | {name: value}
                module = self._train("candidate", train, settings, form)
                forecasts = self._validate(form, module, folds)
                if self.forecasts.rmses[0] > (1 + LEAST_GAIN) * forecasts.rmses[0]:
                    self._form, self.module, self.forecasts = form, module, forecasts
            if self.refine and self.source.timed:
                self.noise_factor = noise_factor(self.forecasts)
        self.params = self.module.params()

    def finish(self, rows: Ints) -> None:
        """Train the chosen form on ``rows`` with the full settings, unless that has been done."""
        if len(rows) > len(self.module.rewards) or self.module.settings != self.settings:
            self.module = self._train("final", rows, self.settings, self._form)
        self.params = self.module.params(self.source.station_names)

    def forecast(self, members: list[Member], folds: list[Fold], own: Kernel | None = None) -> Forecasts:
        """Of members whose own terms have the kernel ``own``, by default the user's as it was fitted."""
        return forecast_folds(members, folds, self.params, own or self.own, self.runner.device)

    @property
    def own(self) -> Kernel | None:
        """A fixed copy of the user's kernel, if there is one."""
        return self.params.kernel().requires_grad_(False) if self.kernel else None

    @property
    def calibrated(self) -> Params:
        """:attr:`params`, with the noise that validation found."""
        return replace(self.params, noise=self.params.noise * self.noise_factor)

    def _changes(self, train: Ints) -> Form:
        """Those that these rows allow, in the order in which they are tried."""
        data = self.source.data[train]
        varying = measure_spread(data.inputs, data.rewards).columns
        changes = {
            "sloped": self.refine and DISTANCE in varying,
            "thinning": self.refine and self.source.timed and _THINNING,
            "angle": self.angle == "auto" and not self.kernel and ANGLE in varying and "tapered",
        }
        return {name: value for name, value in changes.items() if value}

    def _train(self, verb: str, rows: Ints, settings: FitSettings, form: Form) -> MarginalLikelihood:
        """Candidates start afresh: a scale that one has switched off would not come back in the next."""
        x, y = self.source.data.inputs[rows, :EAST], self.source.data.rewards[rows]
        module = MarginalLikelihood(x, y, settings=settings, kernel=self.kernel, **form)
        if verb == "final":
            module.start_from(self.module)
        return self.runner.train(f"{verb} {self._name(form)}", module)

    def _validate(self, form: Form, module: MarginalLikelihood, folds: list[Fold]) -> Forecasts:
        self.params = module.params()
        forecasts = self.forecast([kernel_recipe(self.params).start], folds)
        self.scores[self._name(form)] = score(forecasts.forecast(0), forecasts.rewards)
        return forecasts

    def _name(self, form: Form) -> str:
        first = "own" if self.kernel else form["angle"] or "no angle"
        return first + " thinned" * ("thinning" in form) + " sloped" * ("sloped" in form)
