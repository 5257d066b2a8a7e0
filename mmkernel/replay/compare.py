"""Policies side by side on one log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mmkernel import geo
from mmkernel.bandit import FITTED_KINDS, Policy, make_policy, measuring_share, offline_log
from mmkernel.basics import Floats, check_range
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.fitting import Params, load_params
from mmkernel.io import PathLike
from mmkernel.logs import Frame, Log, Source, read_log
from mmkernel.replay.handover import RULES, play_rule
from mmkernel.replay.play import PolicyRecipe, ReplayOutcome, play
from mmkernel.replay.powers import with_powers
from mmkernel.replay.scales import measure_scales, scaled_options
from mmkernel.replay.steps import Steps, make_steps

DEFAULT_POLICIES = ("dk-ucb", "dk-ucb-compact", "nearest", "random")
_FEW_STEPS = 100


@dataclass(frozen=True, eq=False)
class ReplayResult:
    """The outcome of each policy, beside two references that are known only in hindsight."""

    method: str
    """``"exact"`` or ``"rejection"``."""
    steps: int
    policies: dict[str, ReplayOutcome]
    best_station: str
    """The best one to take at every step. Where a scan lacks it, a cell that was heard is taken at random."""
    best_station_reward: float
    """The mean reward of that; under rejection sampling, its own, weighted by inverse propensity."""
    best_step_reward: float | None
    """The mean of each step's highest reward; ``None`` under rejection sampling."""
    notices: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """The result as JSON values."""
        return {
            "format": "mmkernel-replay",
            "version": 2,
            "method": self.method,
            "steps": self.steps,
            "policies": {
                name: {
                    "mean_reward": outcome.mean_reward,
                    "steps": outcome.steps,
                    "measured_share": outcome.measured_share,
                }
                for name, outcome in self.policies.items()
            },
            "references": {
                "best_fixed_station": {"mean_reward": self.best_station_reward, "station": self.best_station},
                "best_at_each_step": {"mean_reward": self.best_step_reward},
            },
            "notices": list(self.notices),
        }


def replay(
    log: Log | Source | Sequence[Source],
    policies: Sequence[str] | Mapping[str, Mapping[str, Any] | Policy] = DEFAULT_POLICIES,
    *,
    params: Params | PathLike | None = None,
    warm_start: Log | None = None,
    scan_s: float | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Callable[[str, int, int], None] | None = None,
    censoring: float | None = None,
    power: str | None = None,
    previous_power: bool = False,
) -> ReplayResult:
    """Run policies over a log, exactly if it has the rewards of the cells heard, else by rejection sampling.

    Args:
        log: A ``Log``, or files or DataFrames that need no options to be read.
        policies: Names or import paths; or, by name, options that override the replay's, or a ``Policy``.
        params: Fitted hyperparameters for the three dk-ucb policies. Without them, scales come from the past.
        warm_start: An earlier log that every policy learns first. Read ``log`` in its frame.
        scan_s: How long a scan may last, if its rows have different times. Default: up to 0.2 s.
        seed: For the policies and the rejection sampler.
        device: Where posteriors live.
        progress: Called after each period with the policy's name, the steps done and their total.
        censoring: Of the warm start's log, as for ``Policy.warm_start``.
        power: The column of received powers in dB, which each policy measures at its ``measure_share``.
            Default: the rewards, if they are powers.
        previous_power: A measurement gives the power of the vehicle's previous scan. Use it if a row's power
            was averaged while its reward was earned, and so was not known at the choice.
    """
    log = log if isinstance(log, Log) else read_log(log)
    params = params if params is None or isinstance(params, Params) else load_params(params)
    names = [policies] if isinstance(policies, str) else policies
    entries = names if isinstance(names, Mapping) else {name: {} for name in names}
    if seed < 0:
        raise InputError(f"the seed must not be negative, got {seed}")
    if scan_s is not None:
        check_range("--scan-s", scan_s, 0, 3600)
    if params is not None and not set(entries) & set(FITTED_KINDS):
        raise InputError(f"--params applies to {', '.join(FITTED_KINDS)}, and this replay has none")
    steps = make_steps(log, fixed_frame=params is not None or warm_start is not None, scan_s=scan_s)
    steps = with_powers(steps, log, power, previous_power)
    earlier = None
    if warm_start is not None:
        _check_warm_start(warm_start, log, steps)
        earlier = offline_log(warm_start, censoring, log.station_names)
    elif censoring is not None:
        raise InputError("--censoring describes the log of --warm-start, and there is none")
    outcomes = {
        name: play_rule(name, steps, entry)
        for name, entry in entries.items()
        if name in RULES and isinstance(entry, Mapping)
    }
    recipes = {
        name: _recipe(name, entry, steps, log.frame, params, seed, device)
        for name, entry in entries.items()
        if name not in outcomes
    }

    admitted = np.ones(len(steps.time), bool)
    if steps.propensity is not None:
        # Any choice then counts with one probability, whatever the logging policy preferred.
        admitted = (
            np.random.default_rng([seed, 1]).random(len(admitted)) < steps.propensity.min() / steps.propensity
        )

    def tick(name: str, done: int) -> None:
        if progress is not None:
            progress(name, done, len(admitted))

    for name, recipe in recipes.items():
        outcomes[name] = play(recipe, steps, admitted, earlier, partial(tick, name))
    station, fixed = _best_station(steps)
    exact = steps.propensity is None
    return ReplayResult(
        method="exact" if exact else "rejection",
        steps=len(admitted),
        policies={name: outcomes[name] for name in entries},
        best_station=log.station_names[station],
        best_station_reward=fixed,
        best_step_reward=float(np.nanmax(steps.rewards, axis=1).mean()) if exact else None,
        notices=(
            *steps.notices,
            *([f"Warm start: {earlier.report}"] if earlier else []),
            *_power_notices(outcomes, power, previous_power),
            *_notices(steps, outcomes, params),
        ),
    )


def _recipe(
    name: str,
    entry: Mapping[str, Any] | Policy,
    steps: Steps,
    frame: Frame,
    params: Params | None,
    seed: int,
    device: str,
) -> PolicyRecipe:
    if isinstance(entry, Policy):
        _check_powers(name, entry, steps)
        return PolicyRecipe(lambda _: entry, lambda _: {})

    def build(options: dict[str, Any]) -> Policy:
        policy = make_policy(name, options, seed=seed, device=device)
        if not isinstance(policy, Policy):
            raise InputError(
                f"policy {name} needs the true channel, which a log lacks; use it in mmkernel run"
            )
        _check_powers(name, policy, steps)
        if hasattr(policy, "set_layout") and frame.points and not frame.estimated:
            policy.set_layout(_layout(frame))
        return policy

    recipe = PolicyRecipe(build, lambda scales: scaled_options(name, scales, steps.factors, params, entry))
    # A bad policy is refused before any other has run.
    build(recipe.options(measure_scales(steps.contexts[0][steps.mask[0]])))
    return recipe


def _check_powers(name: str, policy: Policy, steps: Steps) -> None:
    if measuring_share(policy) and steps.powers_db is None:
        raise InputError(
            f"policy {name} has a measure_share, so it needs a log of scans with a received power in dB; "
            "name its column with --power NAME"
        )


def _check_warm_start(warm: Log, log: Log, steps: Steps) -> None:
    numbered_alike = log.station_names[: len(warm.station_names)] == warm.station_names
    if not numbered_alike or not warm.frame.points.items() <= log.frame.points.items():
        raise InputError("read the log in the frame of the warm start: read_log(..., frame=earlier.frame)")
    if warm.time is not None and log.time is not None and warm.time.max() >= steps.time[0]:
        raise InputError(
            "the warm-start log does not end before the replayed one starts, so it shows the future"
        )


def _best_station(steps: Steps) -> tuple[int, float]:
    recorded = np.isfinite(steps.rewards)
    step = np.nonzero(recorded)[0]
    stations, column = np.unique(steps.contexts[recorded][:, STATION], return_inverse=True)
    if steps.propensity is None:
        at_random = np.nanmean(steps.rewards, axis=1)
        means = at_random.mean() + np.bincount(column, steps.rewards[recorded] - at_random[step]) / len(
            at_random
        )
    else:
        weights = 1 / steps.propensity[step]
        means = np.bincount(column, weights * steps.rewards[recorded]) / np.bincount(column, weights)
    return int(stations[means.argmax()]), float(means.max())


def _layout(frame: Frame) -> Floats:
    """``S × 2``: each station's metres east and north of the first."""
    points = frame.origins(frame.station_names)
    return geo.offsets_m(points[0], points, frame.geographic)


def _power_notices(outcomes: dict[str, ReplayOutcome], power: str | None, previous: bool) -> list[str]:
    shares = {name: outcome.measured_share for name, outcome in outcomes.items() if outcome.measured_share}
    if not shares:
        unused = "No policy was shown a power; give one a share, as in --option dk-ucb.measure_share=0.2."
        return [unused] if power is not None or previous else []
    scan = "the previous" if previous else "the same"
    notices = [
        f"{name} sees {_portion(share)} power in {scan} scan before it chooses."
        for name, share in shares.items()
    ]
    if power is not None and not previous:
        notices.append(
            f"If {power} was averaged while the reward was earned, it shows the future; use --previous-power."
        )
    return notices


def _portion(share: float) -> str:
    return "every heard cell's" if share == 1 else f"{share:.1%} of the heard cells'"


def _notices(steps: Steps, outcomes: dict[str, ReplayOutcome], params: Params | None) -> list[str]:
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
