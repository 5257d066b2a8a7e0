"""Forecast rows from others, fold by fold."""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel

from mmkernel.arrays import Ints
from mmkernel.fitting.holdout import Split, sample
from mmkernel.fitting.model.layout import Layout, Measurements
from mmkernel.fitting.model.members import EAST, Member
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.model.prediction import DENSE_ROWS, EXACT_ROWS, kernel_forecast, stays_sharp
from mmkernel.fitting.model.predictor import Predictor
from mmkernel.fitting.source import Source
from mmkernel.fitting.stacking import Forecasts
from mmkernel.fitting.survey import limits

TRAINING_ROWS = 20_000
"""Members are trained on a sample of at most this many rows. They predict from all."""

LEAST_GAIN = 0.005
"""A change is kept if the RMSE of the folds is higher without it by this share."""
_LEAST_ROWS = 30


class Fold(NamedTuple):
    """Rows to forecast, the others to do it from, and what those alone say of the stations."""

    rows: Ints
    asked: Measurements
    known: Measurements
    layout: Layout
    exact_rows: int

    @classmethod
    def of(cls, source: Source, given: Ints, rows: Ints, exact_rows: int = EXACT_ROWS) -> "Fold":
        return cls(rows, source.data[rows], *source.subset(given), exact_rows)


def folds(source: Source, train: Ints, split: Split) -> list[Fold]:
    """Of the ``train`` rows; none if they are too few, and only the last if a sample would be too sparse."""
    if len(train) < _LEAST_ROWS:
        return []
    if len(train) - len(last := split.folds(train)[-1]) > DENSE_ROWS:
        return [Fold.of(source, train[~np.isin(train, last)], sample(last))]
    scored = sample(used := sample(train, TRAINING_ROWS))
    return [
        Fold.of(source, used[~np.isin(used, fold)], fold[np.isin(fold, scored)], EXACT_ROWS // 2)
        for fold in split.folds(used)
    ]


def forecast_folds(
    members: list[Member], folds: list[Fold], alone: Params, own: Kernel | None, device: torch.device
) -> Forecasts:
    """Each member's. ``alone`` is the kernel as fitted alone, and ``own`` that of the members' own terms."""
    predictors, found = [Predictor(member, folds[0].layout.columns, own, device) for member in members], []
    noises = [member.noise + member.passing_variance for member in members]
    for _, asked, known, layout, exact_rows in folds:
        queries, contexts = torch.tensor(asked.inputs, device=device), known.inputs[:, :EAST]
        moments = [
            kernel_forecast(alone, contexts, known.rewards, asked.inputs[:, :EAST], device=device)[0]
            if stays_sharp(member, len(contexts))
            else predictor.given(layout, known, exact_rows).moments(layout.rows(member, queries))
            for member, predictor in zip(members, predictors, strict=True)
        ]
        means, variances = torch.stack(moments, dim=-1).cpu().numpy()
        rewards = asked.rewards.clip(*limits(np.r_[known.rewards, asked.rewards]))
        floors = layout.floors(queries).cpu().numpy()
        found.append(Forecasts(rewards, floors, means, variances.clip(min=0), noises + 0 * means))
    return Forecasts.joined(found)
