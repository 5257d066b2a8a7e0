"""Choose a model on the training rows: whether buildings count, the kernel's form, and the other members."""

from dataclasses import dataclass, replace
from itertools import compress

from mmkernel.basics import Floats, Ints
from mmkernel.fitting import family, validation
from mmkernel.fitting.candidates import Candidate, train_member
from mmkernel.fitting.family import KRIGING, PARTS, Recipe
from mmkernel.fitting.holdout import Split, sample
from mmkernel.fitting.kernel_search import KernelChoice, choose_kernel
from mmkernel.fitting.model.members import Member, Term
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.source import Subset
from mmkernel.fitting.stacking import Forecasts, Part, stack, weigh
from mmkernel.fitting.task import Task
from mmkernel.fitting.validation import LEAST_GAIN, TRAINING_ROWS, Fold, forecast_folds, own_kernel

_FAR_BEHIND = 1.08
"""A member with no weight, whose error is this many times the best one's, is not tried on the hold-out."""


@dataclass(frozen=True)
class BuildingsTrial:
    """Whether the model uses a map's buildings, and why."""

    kept: bool
    gain: float | None = None
    """As in `Part`; None if there was no map, or too few rows to try it."""
    kriging: Candidate | None = None
    """Trained with or without them, whichever won."""


@dataclass(frozen=True)
class Selection:
    """What validation found. It owes nothing to the hold-out."""

    subset: Subset
    """The rows that the members were trained on."""
    folds: list[Fold]
    buildings: BuildingsTrial
    kernel: KernelChoice
    elsewhere: tuple[Term, ...]
    """What is assumed of the ground, if each station was measured at one place."""
    candidates: tuple[Candidate, ...] = ()
    """The kernel, then the other members. There are none if the paper's kernel needs no blend."""
    forecasts: Forecasts | None = None
    """Theirs of the folds, if there are any."""
    beaten: tuple[tuple[str, Part], ...] = ()
    """By name, the members that were far behind."""

    @property
    def members(self) -> list[Member]:
        return [candidate.member for candidate in self.candidates]

    def errors(self) -> Floats | None:
        """Return the model's error at each row of the folds, in their order."""
        forecasts = self.forecasts or self.kernel.forecasts
        return None if forecasts is None else forecasts.errors @ stack(forecasts.errors)


def select(task: Task, train: Ints, split: Split) -> Selection:
    """Train every candidate on ``train``, and try each on folds of it."""
    folds = validation.folds(task.source, train, split)
    subset = task.source.subset(sample(train, TRAINING_ROWS))
    buildings = _try_buildings(task, subset, folds)
    kernel = choose_kernel(task, train, folds, buildings.kept)
    selection = Selection(subset, folds, buildings, kernel, family.elsewhere(*subset))

    recipes = _other_recipes(task, selection)
    if not (recipes or _needs_a_blend(task, selection)):
        return selection
    params = kernel.module.params()
    candidates = [kernel_candidate(task, "candidate", params, subset, buildings.kept)]
    for recipe in recipes:
        if buildings.kriging and recipe.start.name == "kriging":
            candidates.append(buildings.kriging)
        else:
            informed = family.informed(recipe, *subset, task.source.drives, buildings.kept)
            candidates.append(train_member(task, "candidate", informed, subset))
    selection = replace(selection, candidates=tuple(candidates))
    if not folds:
        return selection
    return _without_the_beaten(
        selection, forecast_folds(selection.members, folds, task.runner.device, params)
    )


def kernel_candidate(task: Task, verb: str, params: Params, subset: Subset, buildings: bool) -> Candidate:
    """Return the kernel that was fitted alone, as a member. It is trained again only if it gains terms."""
    plain = family.kernel_recipe(params)
    informed = family.informed(plain, *subset, task.source.drives, buildings)
    if informed == plain:
        return Candidate(plain, plain.start)
    return train_member(task, verb, informed, subset, own_kernel(params))


def _try_buildings(task: Task, subset: Subset, folds: list[Fold]) -> BuildingsTrial:
    """Train kriging without the buildings and with them, and let the better decide for every model."""
    if subset.layout.buildings is None or not folds:
        return BuildingsTrial(kept=subset.layout.buildings is not None)
    source = task.source
    kriging, *_ = family.recipes(*subset, source.timed, source.estimated)
    plain, mapped = (
        train_member(task, "candidate", family.informed(kriging, *subset, source.drives, buildings), subset)
        for buildings in (False, True)
    )
    forecasts = forecast_folds([plain.member, mapped.member], folds, task.runner.device)
    gain = float(weigh(forecasts).gains[1])
    kept = gain > LEAST_GAIN
    return BuildingsTrial(kept, gain, mapped if kept else plain)


def _other_recipes(task: Task, selection: Selection) -> list[Recipe]:
    """Return the members to try beside the kernel. They need folds, and something to learn."""
    varies = selection.kernel.module.spread.columns or selection.subset.layout.covariates
    if task.alone or not selection.folds or not varies:
        return []
    return family.recipes(*selection.subset, task.source.timed, task.source.estimated)


def _needs_a_blend(task: Task, selection: Selection) -> bool:
    """Whether the model has more to it than the parameter file's keys for the paper's kernel can hold."""
    layout = selection.subset.layout
    assumed = selection.elsewhere and not task.alone
    return bool(task.kernel or layout.covariates or layout.buildings or assumed)


def _without_the_beaten(selection: Selection, forecasts: Forecasts) -> Selection:
    """Drop the members that are far behind. The kernel stays, and so does kriging, which is a baseline."""
    members = selection.members
    rmses = forecasts.rmses
    behind = (rmses > _FAR_BEHIND * rmses.min()) & (stack(forecasts.errors) == 0)
    behind &= [at > 0 and member.name not in KRIGING for at, member in enumerate(members)]
    beaten = tuple(
        (member.name, Part(PARTS[member.name], kept=False, gain=0.0, weight=0.0, rmse=rmse))
        for member, rmse in compress(zip(members, rmses.tolist(), strict=True), behind)
    )
    candidates = tuple(compress(selection.candidates, ~behind))
    return replace(selection, candidates=candidates, forecasts=forecasts.of(~behind), beaten=beaten)
