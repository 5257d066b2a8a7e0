"""From the candidates that validation chose to the model that is saved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmkernel.basics import Ints
from mmkernel.fitting.candidates import train_member
from mmkernel.fitting.drives import caution
from mmkernel.fitting.effects import with_effect_sizes
from mmkernel.fitting.family import PARTS
from mmkernel.fitting.holdout import sample
from mmkernel.fitting.model.blend import Blend
from mmkernel.fitting.model.members import Member
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.selection import Selection, kernel_candidate
from mmkernel.fitting.source import Subset
from mmkernel.fitting.stacking import Forecasts, Part, Stacking, weigh
from mmkernel.fitting.survey import limits
from mmkernel.fitting.task import Task
from mmkernel.fitting.validation import TRAINING_ROWS

_ALWAYS_LISTED = ("sectors", "drives")
"""Among a blend's parts, though not every log suits them."""


def weigh_members(task: Task, selection: Selection, later: Forecasts | None = None) -> Stacking:
    """Weigh the members by their forecasts of the folds, and by any ``later`` ones of the hold-out."""
    if selection.forecasts is None or not task.refine:
        return Stacking()
    return weigh(selection.forecasts if later is None else Forecasts.joined([selection.forecasts, later]))


def finish_blend(task: Task, selection: Selection, stacking: Stacking, params: Params, rows: Ints) -> Params:
    """Train the members that have a weight further on ``rows``, and return ``params`` with their blend.

    ``params`` has the kernel as it was fitted alone on those rows.
    """
    known, layout = task.source.subset(rows)
    subset = Subset(known[sample(np.arange(len(rows)), TRAINING_ROWS)], layout)
    more_rows = len(rows) > len(selection.kernel.module.rewards)
    members = selection.members
    for at in np.flatnonzero(stacking.weights).tolist():
        earlier = selection.candidates[at]
        if at == 0:
            members[at] = kernel_candidate(task, "final", params, subset, selection.buildings.kept).member
        elif more_rows:
            members[at] = train_member(task, "final", earlier.recipe, subset, earlier=earlier).member
    blend = blend_of(task, selection, stacking, members, subset, rows)
    return with_effect_sizes(replace(params, blend=blend), subset, task.runner.device)


def blend_of(
    task: Task,
    selection: Selection,
    stacking: Stacking,
    members: Sequence[Member],
    subset: Subset,
    rows: Ints,
) -> Blend:
    """Return the blend of members that were trained on ``subset``, which is a sample of ``rows``."""
    source = task.source
    layout = subset.layout
    kept = [
        replace(member, weight=weight)
        for member, weight in zip(members, stacking.weights.tolist(), strict=True)
        if weight
    ]
    places = list(layout.places.values())
    if not any(member.masts for member in kept):
        places = [replace(place, mast_m=None) for place in places]
    return Blend(
        members=tuple(replace(member, terms=member.terms + selection.elsewhere) for member in kept),
        places=tuple(places),
        on_map=layout.on_map,
        clock="seconds" if source.timed else "rows",
        limits=limits(source.data.rewards[rows]),
        floor=layout.floor,
        floor_width=stacking.floor_width,
        drive_gap_s=source.drive_gap_s,
        covariates=tuple(layout.covariates),
        buildings=layout.buildings if selection.buildings.kept else None,
        further=tuple(layout.further),
        **caution(kept, subset, stacking)._asdict(),
    )


def parts_of(selection: Selection, stacking: Stacking) -> dict[str, Part]:
    """Return what validation said of every part, for the report."""
    parts = {}
    for at, member in enumerate(selection.members):
        weight, gain, rmse = (
            float(values[at]) for values in (stacking.weights, stacking.gains, stacking.rmses)
        )
        parts[member.name] = Part(PARTS[member.name], weight > 0, gain, weight, rmse or None)
    parts |= dict(selection.beaten)
    if len(parts) > 1:
        for name in _ALWAYS_LISTED:
            parts.setdefault(name, Part(PARTS[name], kept=False, gain=0.0, weight=0.0))
    parts["floor"] = Part(PARTS["floor"], stacking.floor_width > 0, stacking.floor_gain)
    if selection.buildings.gain is not None:
        parts["buildings"] = Part(PARTS["buildings"], selection.buildings.kept, selection.buildings.gain)
    return parts
