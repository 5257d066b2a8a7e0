"""Train one member of a blend."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mmkernel.fitting.bounds import noise_likelihood
from mmkernel.fitting.family import Recipe
from mmkernel.fitting.history import CurvatureHistory
from mmkernel.fitting.model.members import Member
from mmkernel.fitting.source import Subset
from mmkernel.fitting.task import Task
from mmkernel.fitting.training import Training
from mmkernel.fitting.user_kernel import signature
from mmkernel.kernels import separates_stations

_LEAST_GAIN = 2e-3
"""Nats per row. Members are averaged, so none needs to be at its very optimum."""


@dataclass(frozen=True)
class Candidate:
    """A member that has been trained."""

    recipe: Recipe
    member: Member
    state: dict[str, Tensor] | None = None
    """Of its modules, so that training can go on."""
    history: CurvatureHistory | None = None


def train_member(
    task: Task,
    verb: str,
    recipe: Recipe,
    subset: Subset,
    own: Kernel | None = None,
    earlier: Candidate | None = None,
) -> Candidate:
    """Train a member from its start, or from where an ``earlier`` training left it.

    Args:
        verb: Begins the stage's name.
        own: The kernel of the member's own terms.
    """
    known, layout = subset
    start = recipe.start
    prior = task.noise_prior
    likelihood = None if prior is None else noise_likelihood(start.noise, prior)
    model = start.regression(layout.columns, own, likelihood)
    rows = layout.rows(start, torch.tensor(known.inputs), known.time, known.drive).numpy()
    blocks = recipe.blocks(rows, separates_stations(model.covar_module), task.settings)
    identity = recipe if prior is None else (recipe, signature(model.likelihood))
    module = Training(model, rows, known.rewards, blocks, task.settings, identity, _LEAST_GAIN)
    if earlier is not None and earlier.state is not None:
        model.load_state_dict(earlier.state)
        module.history = earlier.history
    task.runner.train(f"{verb} member {start.name}" + (" with buildings" if start.effects else ""), module)
    return Candidate(recipe, start.updated(model), model.state_dict(), module.history)
