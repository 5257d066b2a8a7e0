"""Forecast rows from others, fold by fold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel

from mmkernel.basics import Ints
from mmkernel.context import WIDTH
from mmkernel.fitting.holdout import Split, sample
from mmkernel.fitting.model.layout import Layout, LoggedRows
from mmkernel.fitting.model.members import Member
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
    asked: LoggedRows
    known: LoggedRows
    layout: Layout
    exact_rows: int

    @classmethod
    def of(cls, source: Source, given: Ints, rows: Ints, exact_rows: int = EXACT_ROWS) -> "Fold":
        return cls(rows, source.data[rows], *source.subset(given), exact_rows)


def folds(source: Source, train: Ints, split: Split) -> list[Fold]:
    """Of the ``train`` rows; none if they are too few, and only the last if a sample would be too sparse."""
    if len(train) < _LEAST_ROWS:
        return []
    last = split.folds(train)[-1]
    if len(train) - len(last) > DENSE_ROWS:
        return [Fold.of(source, train[~np.isin(train, last)], sample(last))]
    used = sample(train, TRAINING_ROWS)
    scored = sample(used)
    return [
        Fold.of(source, used[~np.isin(used, fold)], fold[np.isin(fold, scored)], EXACT_ROWS // 2)
        for fold in split.folds(used)
    ]


def forecast_folds(
    members: Sequence[Member],
    folds: list[Fold],
    device: torch.device,
    alone: Params | None = None,
    own: Kernel | None = None,
) -> Forecasts:
    """Return each member's forecasts.

    Args:
        alone: The kernel as it was fitted alone, if that is among the members.
        own: The kernel of the members' own terms. Default: the user's, from ``alone``.
    """
    if own is None and alone is not None:
        own = own_kernel(alone)
    predictors = [Predictor(member, folds[0].layout.columns, own, device) for member in members]
    return Forecasts.joined([_forecast(predictors, fold, alone, device) for fold in folds])


def own_kernel(params: Params) -> Kernel | None:
    """Return a fixed copy of the user's kernel, if the fit has one."""
    return params.kernel().requires_grad_(False) if params.user_kernel else None


def _forecast(
    predictors: list[Predictor], fold: Fold, alone: Params | None, device: torch.device
) -> Forecasts:
    known = fold.known
    asked = fold.asked
    layout = fold.layout
    queries = torch.tensor(asked.inputs, device=device)
    moments = []
    for predictor in predictors:
        member = predictor.member
        if alone is not None and stays_sharp(member, len(known.rewards)):
            contexts = known.inputs[:, :WIDTH]
            wanted = asked.inputs[:, :WIDTH]
            moments.append(kernel_forecast(alone, contexts, known.rewards, wanted, device=device)[0])
        else:
            moments.append(
                predictor.given(layout, known, fold.exact_rows).moments(layout.rows(member, queries))
            )
    means, variances = torch.stack(moments, dim=-1).cpu().numpy()
    noises = [one.member.noise + one.member.passing_variance for one in predictors]
    return Forecasts(
        rewards=asked.rewards.clip(*limits(np.r_[known.rewards, asked.rewards])),
        floors=layout.floors(queries).cpu().numpy(),
        means=means,
        variances=variances.clip(min=0),
        noises=np.broadcast_to(noises, means.shape),
    )
