"""How much of the reward the covariates and the buildings explain. That is the cost of not knowing them."""

from dataclasses import replace

import numpy as np
import torch

from mmkernel.basics import Floats
from mmkernel.fitting.holdout import sample
from mmkernel.fitting.model.blend import Blend
from mmkernel.fitting.model.buildings import MAP_COLUMNS
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.source import Subset
from mmkernel.fitting.validation import Fold, forecast_folds

_KNOWN_ROWS = 1000
_ASKED_ROWS = 250
"""Enough for a variance to within about a tenth."""


def with_effect_sizes(params: Params, subset: Subset, device: torch.device) -> Params:
    """Return ``params`` with each covariate's variance, and that of all effects together.

    An effect is how the forecast of a logged row moves if a value becomes the typical one, or the line clear.
    """
    blend = params.blend
    if blend is None or not (blend.covariates or blend.buildings):
        return params
    everything = np.arange(len(subset.known.rewards))
    rows = sample(everything, _ASKED_ROWS)
    versions = _versions(blend, subset, subset.known.inputs[rows])
    asked = replace(subset.known[np.tile(rows, len(versions))], inputs=np.vstack(versions))
    fold = Fold(rows, asked, subset.known[sample(everything, _KNOWN_ROWS)], subset.layout, _KNOWN_ROWS)
    weights = [member.weight for member in blend.members]
    means = forecast_folds(blend.members, [fold], device, params).means @ weights

    logged, *without_each, without_any = np.split(means, len(versions))
    covariates = tuple(
        replace(covariate, variance=float(np.mean((logged - without) ** 2)))
        for covariate, without in zip(blend.covariates, without_each, strict=True)
    )
    together = float(np.var(logged - without_any))
    return replace(params, blend=replace(blend, covariates=covariates), effects_variance=together)


def _versions(blend: Blend, subset: Subset, inputs: Floats) -> list[Floats]:
    """Return the inputs as they are, then with each covariate typical, then with no effect of any kind."""
    names = subset.layout.input_columns
    versions = [inputs]
    plain = inputs.copy()
    for covariate in blend.covariates:
        column = names.index(covariate.column)
        typical = covariate.encoded(torch.tensor(covariate.numbers(covariate.typical, 1))).item()
        versions.append(inputs.copy())
        versions[-1][:, column] = plain[:, column] = typical
    if blend.buildings:
        plain[:, [names.index(name) for name in MAP_COLUMNS]] = 0.0
    return [*versions, plain]
