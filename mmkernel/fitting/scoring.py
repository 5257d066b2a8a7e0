"""Forecast the hold-out as ``predict`` would, beside the baselines. None owes anything to its rewards."""

import numpy as np
import torch

from mmkernel.basics import Ints
from mmkernel.fitting import family
from mmkernel.fitting.assembly import blend_of, weigh_members
from mmkernel.fitting.candidates import train_member
from mmkernel.fitting.holdout import Forecast, HoldOut, Split, sample, station_mean_forecast
from mmkernel.fitting.model.censoring import Ceiling
from mmkernel.fitting.model.prediction import Prediction, predict
from mmkernel.fitting.selection import Selection
from mmkernel.fitting.stacking import Forecasts, Stacking
from mmkernel.fitting.task import Task
from mmkernel.fitting.validation import Fold, forecast_folds


def hold_out(
    task: Task, selection: Selection, split: Split, train: Ints, test: Ints
) -> tuple[HoldOut, Forecasts | None]:
    """Return the report on a sample of ``test``, and each member's forecasts of it if there is a blend."""
    source = task.source
    rows = sample(test)
    fold = Fold.of(source, train, rows)
    known = source.data[train]
    params = selection.kernel.module.params()
    members = None
    baselines = {}
    if selection.candidates:
        members = forecast_folds(selection.members, [fold], task.runner.device, params)
        stacking = weigh_members(task, selection)
        ours = _of_the_blend(task, selection, stacking, members, train)
        baselines = _of_kriging(selection, stacking, members)
    else:
        params = selection.kernel.calibrated(params)
        ours = predict(params, known.inputs, known.rewards, fold.asked.inputs, device=task.runner.device)

    log = source.log_of(train)
    mean = ours.mean if log is None else Ceiling(log).lowered(fold.asked.inputs, ours.mean, ours.std)
    forecasts = {
        "mmkernel": Forecast(mean, np.sqrt(ours.std**2 + ours.noise)),
        **baselines,
        "ard-rbf": _of_an_rbf(task, selection, fold),
        "station-mean": station_mean_forecast(known.inputs, known.rewards, fold.asked.inputs),
    }
    whole_drives = len(np.setdiff1d(source.data.drive[test], known.drive))
    report = HoldOut(train, rows, fold.asked.rewards, forecasts, split.by, split.description, whole_drives)
    return report, members


def _of_the_blend(
    task: Task, selection: Selection, stacking: Stacking, members: Forecasts, train: Ints
) -> Prediction:
    blend = blend_of(task, selection, stacking, selection.members, selection.subset, train)
    kept = members.of(stacking.weights > 0)
    mean, variance = blend.combine(*map(torch.from_numpy, (kept.means, kept.variances, kept.floors)))
    return Prediction(mean.numpy(), variance.sqrt().numpy(), noise=blend.noise)


def _of_kriging(selection: Selection, stacking: Stacking, members: Forecasts) -> dict[str, Forecast]:
    """Return its forecast by name, if it was a member. It has a trend only if that validates better."""
    kriging = [at for at, member in enumerate(selection.members) if member.name in family.KRIGING]
    if not kriging:
        return {}
    return {"kriging": members.forecast(min(kriging, key=lambda at: stacking.rmses[at]))}


def _of_an_rbf(task: Task, selection: Selection, fold: Fold) -> Forecast:
    recipe, rbf = family.ard_rbf(selection.subset.known)
    member = train_member(task, "candidate", recipe, selection.subset, rbf).member
    return forecast_folds([member], [fold], task.runner.device, own=rbf).forecast(0)
