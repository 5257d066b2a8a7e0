"""Take one policy through the periods of a world."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mmkernel.bandit import ChannelPolicy, Communication, Links, Policy, measuring_share
from mmkernel.basics import Ints
from mmkernel.errors import InputError
from mmkernel.io import State
from mmkernel.sim.episode import Episode, Observation, Outcome, is_choice
from mmkernel.sim.measuring import MeasuredLinks
from mmkernel.sim.scene import Scene
from mmkernel.sim.world import Period, WorldWarning

Stopwatch = Callable[[], float]
T = TypeVar("T")


class Player:
    """Lets a policy observe, measure and act in each period of an ``Episode``, and times it.

    Args:
        policy: What chooses.
        stations: How many the world has.
        clock: What the policy's seconds are measured with.
        period_s: The length of a period. Default: the world's.
        handover_s: How much of it a vehicle loses when it changes station. Default: the world's.
    """

    def __init__(
        self,
        policy: Policy | ChannelPolicy,
        stations: int,
        clock: Stopwatch = time.perf_counter,
        *,
        period_s: float | None = None,
        handover_s: float | None = None,
    ) -> None:
        measuring_share(policy)  # refuses a policy that cannot measure as it is asked to
        self.policy = policy
        self._episode = Episode(stations, period_s=period_s, handover_s=handover_s)
        self._clock = clock
        self._seconds = 0.0
        self._begun = False

    @property
    def communication(self) -> Communication:
        """A copy of the policy's totals; zeros for a baseline that is shown the channel."""
        return replace(self.policy.communication) if isinstance(self.policy, Policy) else Communication()

    @property
    def measured_share(self) -> float | None:
        """The share of all candidates so far whose power the policy was shown; None before the first."""
        episode = self._episode
        return episode.measurements / episode.candidates if episode.candidates else None

    def begin(self, scene: Scene) -> None:
        """Tell a policy that has ``set_layout`` where things stand. The first :meth:`step` does so too."""
        self._begun = True
        if hasattr(self.policy, "set_layout"):
            self.policy.set_layout(scene.stations_m, scene.buildings)

    def step(self, period: Period) -> Outcome:
        """Let the policy choose, and tell it the rates that it earned."""
        if not self._begun:
            self._begin_in(period)
        self._seconds = 0.0
        seen = self._episode.observe(period)
        if isinstance(self.policy, Policy):
            outcome = self._learn(self.policy, period, seen)
        else:
            outcome = self._episode.act(period, self._associate(self.policy, period, seen))
        return replace(outcome, seconds=self._seconds)

    def state_dict(self) -> State:
        """All that later periods depend on."""
        state = self._episode.state_dict()
        if hasattr(self.policy, "state_dict"):  # a channel baseline without one is taken to have no state
            state["policy"] = self.policy.state_dict()
        return {**state, "communication": vars(self.communication)}

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`."""
        self._episode.load_state_dict(state)
        if hasattr(self.policy, "load_state_dict"):
            self.policy.load_state_dict(state["policy"])
        if isinstance(self.policy, Policy):
            vars(self.policy.communication).update(state["communication"])

    def _begin_in(self, period: Period) -> None:
        """Do for a loop of the user's own what a run does before its first period, or say that it is not."""
        self._begun = True
        if period.scene is not None and not getattr(self.policy, "has_layout", False):
            self.begin(period.scene)
        if period.warm_start is not None and isinstance(self.policy, Policy):
            warnings.warn(
                f"the settings start from {period.warm_start}, which a Run teaches its policies and a Player "
                "does not; call the policy's warm_start yourself",
                WorldWarning,
                stacklevel=3,
            )

    def _learn(self, policy: Policy, period: Period, seen: Observation) -> Outcome:
        if len(seen.departed):
            self._timed(policy.remove_vehicles, seen.departed)
        if not seen.mask.any():
            return self._episode.act(period, np.full(len(seen.vehicles), -1))
        outcome = self._episode.act(period, self._select(policy, period, seen))
        self._timed(policy.update, outcome.vehicles.copy(), outcome.contexts.copy(), outcome.rates_bps.copy())
        return outcome

    def _select(self, policy: Policy, period: Period, seen: Observation) -> Ints:
        candidates = seen.vehicles, seen.contexts, seen.mask
        share = measuring_share(policy)
        if share == 0:
            return self._timed(policy.select, *candidates).choice
        wanted = self._timed(policy.to_measure, *candidates, share)
        measured_dbm = self._episode.measure(period, wanted)
        return self._timed(policy.select, *candidates, measured=measured_dbm).choice

    def _associate(self, policy: ChannelPolicy, period: Period, seen: Observation) -> Ints:
        if hasattr(policy, "begin_period"):
            self._timed(policy.begin_period, seen.vehicles, self._episode.length_s(period))
        if not seen.mask.any():
            return np.full(len(seen.vehicles), -1)
        choice = np.asarray(self._timed(policy.associate, self._shown_links(policy, period)))
        if not is_choice(choice, period):
            name = type(policy).__name__
            raise InputError(f"{name}.associate must return a candidate's index, or -1, for each vehicle")
        return choice

    def _shown_links(self, policy: ChannelPolicy, period: Period) -> Links:
        """The true links; or, for a baseline that says what to measure, what it then measured of them."""
        if not hasattr(policy, "to_measure"):
            self._episode.measure(period, period.mask)
            return period.links
        wanted = self._timed(policy.to_measure, period.candidates, measuring_share(policy))
        measured_dbm = self._episode.measure(period, wanted)
        if np.isnan(measured_dbm[period.mask]).any() or np.any(period.measurement_errors_db):
            return MeasuredLinks(period.links, measured_dbm)
        return period.links

    def _timed(self, call: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        start = self._clock()
        result = call(*arguments, **keywords)
        self._seconds += self._clock() - start
        return result
