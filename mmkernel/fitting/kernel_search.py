"""Choose the form of the kernel that is fitted alone, by how well each forecasts rows it is not given."""

from dataclasses import dataclass, replace
from typing import Any

from mmkernel.basics import Ints
from mmkernel.context import ANGLE, DISTANCE
from mmkernel.fitting.family import effect_terms, kernel_recipe
from mmkernel.fitting.holdout import Score, score
from mmkernel.fitting.kernel_fit import Effects, MarginalLikelihood
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.stacking import Forecasts, noise_factor
from mmkernel.fitting.survey import measure_spread
from mmkernel.fitting.task import Task
from mmkernel.fitting.validation import LEAST_GAIN, Fold, forecast_folds

_THINNING = 8
_QUICK_SHARE = 3
"""To compare forms, it is enough to be exact on a third as many rows."""


@dataclass(frozen=True)
class Form:
    """One way to fit the kernel. The fields are as for `MarginalLikelihood`."""

    angle: str | None
    buildings: bool
    """Whether the kernel is fitted net of the buildings, as it always is of the covariates."""
    sloped: bool = False
    thinning: int = 1


@dataclass(frozen=True)
class KernelChoice:
    """The form that validated best."""

    form: Form
    module: MarginalLikelihood
    """Trained in that form."""
    forecasts: Forecasts | None
    """Its forecasts of the folds, if there are any."""
    scores: dict[str, Score]
    """Of each form that was tried."""
    noise_factor: float = 1.0
    """How much noisier than the likelihood says the later folds were."""

    def calibrated(self, params: Params) -> Params:
        """Return ``params`` with the noise that validation found."""
        return replace(params, noise=params.noise * self.noise_factor)


def choose_kernel(task: Task, train: Ints, folds: list[Fold], buildings: bool) -> KernelChoice:
    """Try one change to the plainest form after another, and keep each that gains."""
    changes = _changes(task, train)
    quick = replace(task.settings, exact_rows=-(-task.settings.exact_rows // _QUICK_SHARE))
    settings = quick if changes else task.settings
    form = Form("projected" if task.angle == "auto" else task.angle, buildings)
    module = _train(task, "candidate", form, _module(task, form, train, settings))
    if not folds:
        return KernelChoice(form, module, None, {})

    forecasts = _forecast(task, module, folds)
    scores = {_name(task, form): score(forecasts.forecast(0), forecasts.rewards)}
    for change in changes:
        rival_form = replace(form, **change)
        rival = _module(task, rival_form, train, settings)
        rival.take_history(module)  # but not its values: a scale that it switched off would not come back
        _train(task, "candidate", rival_form, rival)
        theirs = _forecast(task, rival, folds)
        scores[_name(task, rival_form)] = score(theirs.forecast(0), theirs.rewards)
        if forecasts.rmses[0] > (1 + LEAST_GAIN) * theirs.rmses[0]:
            form = rival_form
            module = rival
            forecasts = theirs
    may_raise_noise = task.refine and task.source.timed and task.noise_prior is None
    return KernelChoice(form, module, forecasts, scores, noise_factor(forecasts) if may_raise_noise else 1.0)


def finish_kernel(task: Task, choice: KernelChoice, rows: Ints) -> MarginalLikelihood:
    """Return the chosen form, trained on ``rows`` with the full settings."""
    if len(rows) == len(choice.module.rewards) and choice.module.settings == task.settings:
        return choice.module
    module = _module(task, choice.form, rows, task.settings)
    module.start_from(choice.module)
    return _train(task, "final", choice.form, module)


def _changes(task: Task, train: Ints) -> list[dict[str, Any]]:
    """Return the changes of form that these rows allow, in the order in which they are tried."""
    known = task.source.data[train]
    varying = measure_spread(known.inputs, known.rewards).columns
    changes: list[dict[str, Any]] = []
    if task.refine and DISTANCE in varying:
        changes.append({"sloped": True})
    if task.refine and task.source.timed:
        changes.append({"thinning": _THINNING})
    if task.angle == "auto" and task.kernel is None and ANGLE in varying:
        changes.append({"angle": "tapered"})
    return changes


def _module(task: Task, form: Form, rows: Ints, settings: FitSettings) -> MarginalLikelihood:
    known = task.source.data[rows]
    layout = task.source.layout
    terms = effect_terms(known, layout, form.buildings)
    return MarginalLikelihood(
        known.inputs[:, : layout.width],
        known.rewards,
        form.angle,
        settings,
        thinning=form.thinning,
        sloped=form.sloped,
        kernel=task.kernel,
        noise_prior=task.noise_prior,
        effects=Effects(terms, layout.input_columns, known.inputs) if terms else None,
    )


def _train(task: Task, verb: str, form: Form, module: MarginalLikelihood) -> MarginalLikelihood:
    stage = f"{verb} {_name(task, form)}" + (" net" if module.effects else "")
    task.runner.train(stage, module)
    if module.random:  # the noise has grown to cover the dropout, which predictions will not have
        module.hold_layers()
        task.runner.train(f"{stage} in eval mode", module)
    return module


def _forecast(task: Task, module: MarginalLikelihood, folds: list[Fold]) -> Forecasts:
    params = module.params()
    member = kernel_recipe(params).start
    member = replace(member, terms=(*member.terms, *module.effect_terms()))
    return forecast_folds([member], folds, task.runner.device, params)


def _name(task: Task, form: Form) -> str:
    words = ["own" if task.kernel else form.angle or "no angle"]
    if form.thinning > 1:
        words.append("thinned")
    if form.sloped:
        words.append("sloped")
    return " ".join(words)
