"""One policy's pass over the steps of a log."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmkernel.bandit import OfflineLog, Policy, checked_request, measuring_share, warm_start_from
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import STATION
from mmkernel.replay.scales import measure_scales
from mmkernel.replay.steps import Steps


@dataclass(frozen=True, eq=False)
class ReplayOutcome:
    """What a policy did at the ``N`` steps of a replay."""

    stations: Ints
    """``N``: its choices, as indices into the log's station names."""
    rewards: Floats
    """``N``: what they earned; NaN at rejected steps."""
    options: dict[str, Any]
    """Those that the replay had set by the last step."""
    measured_share: float = 0.0
    """The share of all candidates whose power it was shown."""

    @property
    def steps(self) -> int:
        """How many steps counted."""
        return int(np.isfinite(self.rewards).sum())

    @property
    def mean_reward(self) -> float | None:
        """``None`` if every step was rejected."""
        return float(np.nanmean(self.rewards)) if self.steps else None


@dataclass(frozen=True)
class PolicyRecipe:
    """How to build a policy, and its options for the scales of the contexts so far."""

    build: Callable[[dict[str, Any]], Policy]
    options: Callable[[dict[int, float]], dict[str, Any]]


def play(
    recipe: PolicyRecipe, steps: Steps, admitted: Bools, warm: OfflineLog | None, tick: Callable[[int], None]
) -> ReplayOutcome:
    """Show a policy each period's candidates and what it measures, then the rewards of its choices alone.

    A step counts if it is ``admitted`` and the log has the chosen station's reward. Each time the number of
    periods has doubled, scales are measured on the contexts so far; if that changes the policy's options,
    it is built anew and taught its own past again, which at most trebles the work.
    """
    choice, rewards = np.zeros(len(steps.time), np.int64), np.full(len(steps.time), np.nan)
    measured_db = np.full(steps.mask.shape, np.nan)
    periods = steps.periods()

    def candidates(period: slice) -> tuple[Ints, Floats, Bools]:
        return steps.vehicle[period], steps.contexts[period], steps.mask[period]

    def measure(policy: Policy, period: slice) -> None:
        if steps.powers_db is not None and (share := measuring_share(policy)):
            wanted = checked_request(policy.to_measure(*candidates(period), share), steps.mask[period])
            measured_db[period] = np.where(wanted, steps.powers_db[period], np.nan)

    def select(policy: Policy, period: slice) -> Ints:
        if measuring_share(policy):
            return policy.select(*candidates(period), measured=measured_db[period].copy()).choice
        return policy.select(*candidates(period)).choice

    def reward(policy: Policy, period: slice) -> None:
        rows = period.start + np.flatnonzero(np.isfinite(rewards[period]))
        policy.update(steps.vehicle[rows], steps.contexts[rows, choice[rows]], rewards[rows])

    def options_at(period: slice) -> dict[str, Any]:
        seen = steps.contexts[: period.stop][steps.mask[: period.stop]]
        return recipe.options(
            measure_scales(
                seen if warm is None else np.vstack([warm.links.contexts[~warm.links.passed_over], seen])
            )
        )

    def rebuilt(options: dict[str, Any], past: list[slice]) -> Policy:
        policy = recipe.build(options)
        if warm is not None:
            warm_start_from(policy, warm, lambda *_: None)
        for period in past:
            select(policy, period)  # keeps its clock and its fetches as they were
            reward(policy, period)
        return policy

    options = options_at(periods[0])
    policy = rebuilt(options, [])
    for done, period in enumerate(periods):
        if done.bit_count() == 1 and (fresh := options_at(period)) != options:
            options, policy = fresh, rebuilt(fresh, periods[:done])
        measure(policy, period)
        choice[period] = select(policy, period)
        earned = steps.rewards[np.arange(period.start, period.stop), choice[period]]
        rewards[period] = np.where(admitted[period], earned, np.nan)
        reward(policy, period)
        tick(period.stop)
    stations = steps.contexts[np.arange(len(choice)), choice, STATION].astype(np.int64)
    return ReplayOutcome(stations, rewards, options, float(np.isfinite(measured_db).sum() / steps.mask.sum()))
