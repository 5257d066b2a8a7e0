"""Policies side by side on one log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mmkernel.bandit.policy import Policy
from mmkernel.bandit.registry import make_policy
from mmkernel.errors import InputError
from mmkernel.files import PathLike
from mmkernel.fitting import Params, load_params
from mmkernel.logs import Log, read_log
from mmkernel.logs.table import Source
from mmkernel.replay.play import Outcome, Recipe, play
from mmkernel.replay.scales import FITTED_KINDS, measure_scales, scaled_options
from mmkernel.replay.steps import Steps, make_steps

DEFAULT_POLICIES = ("dk-ucb", "dk-ucb-compact", "nearest", "random")
_FEW_STEPS = 100


@dataclass(frozen=True, eq=False)
class ReplayResult:
    """The outcome of each policy, beside two references that are known only in hindsight."""

    method: str
    """``"exact"`` or ``"rejection"``."""
    steps: int
    policies: dict[str, Outcome]
    best_station: str
    """The station with the highest mean reward, where it was a candidate."""
    best_station_reward: float
    """That mean; under rejection sampling, weighted by inverse propensity."""
    best_step_reward: float | None
    """The mean of each step's highest reward; ``None`` under rejection sampling."""
    notices: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """The result as JSON values."""
        return {
            "format": "mmkernel-replay",
            "version": 1,
            "method": self.method,
            "steps": self.steps,
            "policies": {
                name: {"mean_reward": outcome.mean_reward, "steps": outcome.steps}
                for name, outcome in self.policies.items()
            },
            "references": {
                "best_fixed_station": {"mean_reward": self.best_station_reward, "station": self.best_station},
                "best_at_each_step": {"mean_reward": self.best_step_reward},
            },
            "notices": list(self.notices),
        }


def replay(
    log: Log | Source,
    policies: Sequence[str] | Mapping[str, Mapping[str, Any] | Policy] = DEFAULT_POLICIES,
    *,
    params: Params | PathLike | None = None,
    warm_start: Log | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Callable[[str, int, int], None] | None = None,
) -> ReplayResult:
    """Run policies over a log, exactly if it has every station's reward, else by rejection sampling.

    Args:
        log: A ``Log``, or a file or DataFrame that needs no options to be read.
        policies: Names or import paths; or, by name, options that override the replay's, or a ``Policy``.
        params: Fitted hyperparameters for dk-ucb and dk-ucb-compact. Without them, scales come from the past.
        warm_start: An earlier log that every policy learns first. Read ``log`` in its frame.
        seed: For the policies and the rejection sampler.
        device: Where posteriors live.
        progress: Called after each period with the policy's name, the steps done and their total.
    """
    log = log if isinstance(log, Log) else read_log(log)
    params = params if params is None or isinstance(params, Params) else load_params(params)
    names = [policies] if isinstance(policies, str) else policies
    entries = names if isinstance(names, Mapping) else {name: {} for name in names}
    if seed < 0:
        raise InputError(f"the seed must not be negative, got {seed}")
    if params is not None and not set(entries) & set(FITTED_KINDS):
        raise InputError(f"--params applies to {' and '.join(FITTED_KINDS)}, and this replay has neither")
    steps = make_steps(log, fixed_frame=params is not None or warm_start is not None)
    if warm_start is not None:
        _check_warm_start(warm_start, log, steps)
    recipes = {name: _recipe(name, entry, steps, params, seed, device) for name, entry in entries.items()}

    admitted = np.ones(len(steps.time), bool)
    if steps.propensity is not None:
        # Any choice then counts with one probability, whatever the logging policy preferred.
        admitted = (
            np.random.default_rng([seed, 1]).random(len(admitted)) < steps.propensity.min() / steps.propensity
        )

    def tick(name: str, done: int) -> None:
        if progress is not None:
            progress(name, done, len(admitted))

    outcomes = {
        name: play(recipe, steps, admitted, warm_start, partial(tick, name))
        for name, recipe in recipes.items()
    }
    column, fixed = _best_station(steps)
    exact = steps.propensity is None
    return ReplayResult(
        method="exact" if exact else "rejection",
        steps=len(admitted),
        policies=outcomes,
        best_station=log.station_names[steps.stations[column]],
        best_station_reward=fixed,
        best_step_reward=float(steps.rewards.max(axis=1).mean()) if exact else None,
        notices=(*steps.notices, *_notices(steps, outcomes, params)),
    )


def _recipe(
    name: str, entry: Mapping[str, Any] | Policy, steps: Steps, params: Params | None, seed: int, device: str
) -> Recipe:
    if isinstance(entry, Policy):
        return Recipe(lambda _: entry, lambda _: {})

    def build(options: dict[str, Any]) -> Policy:
        policy = make_policy(name, options, seed=seed, device=device)
        if not isinstance(policy, Policy):
            raise InputError(
                f"policy {name} needs the true channel, which a log lacks; use it in mmkernel run"
            )
        return policy

    recipe = Recipe(build, lambda scales: scaled_options(name, scales, steps.factors, params, entry))
    build(recipe.options(measure_scales(steps.contexts[0])))  # refuse a bad policy before any other has run
    return recipe


def _check_warm_start(warm: Log, log: Log, steps: Steps) -> None:
    numbered_alike = log.station_names[: len(warm.station_names)] == warm.station_names
    if not numbered_alike or not warm.frame.points.items() <= log.frame.points.items():
        raise InputError("read the log in the frame of the warm start: read_log(..., frame=earlier.frame)")
    if warm.time is not None and log.time is not None and warm.time.max() >= steps.time[0]:
        raise InputError(
            "the warm-start log does not end before the replayed one starts, so it shows the future"
        )


def _best_station(steps: Steps) -> tuple[int, float]:
    weights = np.isfinite(steps.rewards) / (1.0 if steps.propensity is None else steps.propensity[:, None])
    tried = np.flatnonzero(weights.any(axis=0))
    means = (weights * np.nan_to_num(steps.rewards)).sum(axis=0)[tried] / weights.sum(axis=0)[tried]
    return int(tried[means.argmax()]), float(means.max())


def _notices(steps: Steps, outcomes: dict[str, Outcome], params: Params | None) -> list[str]:
    notices = []
    if params is not None:
        notices.append(
            "If the parameters were fitted on this log, the policies that use them have seen its future."
        )
    if "nearest" in outcomes and "distance" not in steps.factors:
        notices.append("With no distances, the policy nearest always takes the first station.")
    fewest = min((outcome.steps for outcome in outcomes.values()), default=_FEW_STEPS)
    if steps.propensity is not None and fewest < _FEW_STEPS:
        notices.append(
            f"As few as {fewest} steps were accepted, too few to trust: the share accepted is about the "
            f"smallest propensity, {steps.propensity.min():.3g}."
        )
    return notices
