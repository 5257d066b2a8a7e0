"""Bring an agent that was trained in an environment into runs and sweeps."""

from abc import abstractmethod

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import ArrayLike

from mmkernel.bandit import Policy
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.envs.features import FEATURES, Features, Memory
from mmkernel.envs.spaces import ObservedArrays, checked_actions, choices, observation
from mmkernel.errors import InputError
from mmkernel.io import State


class AgentPolicy(Policy):
    """A policy that is shown an environment's observations. A subclass writes :meth:`act`.

    Give it the ``measure_share`` that it was trained with. It takes the candidates as a run offers them,
    nearest first. If a controller has fewer rows than there are vehicles, it is asked again for the rest.

    Args:
        observation_space: that of an ``AssociationEnv``, or of one agent of ``parallel_env``.
    """

    def __init__(self, observation_space: Space[ObservedArrays]) -> None:
        super().__init__()
        features = (
            observation_space.get("observation") if isinstance(observation_space, spaces.Dict) else None
        )
        shape: tuple[int, ...] = getattr(features, "shape", ())
        if len(shape) not in (2, 3) or shape[-1] != len(FEATURES):
            raise InputError(
                f"expected the observation space of one of mmkernel.envs, got {observation_space}"
            )
        self._shape = shape[:-1]
        self._memory = Memory()

    @abstractmethod
    def act(self, observation: ObservedArrays) -> ArrayLike:
        """Return the action for an observation, as you would pass it to the environment."""

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Floats:
        """Return 1 for the candidate that each vehicle's action chooses, and 0 for the others."""
        features = self._memory.features(vehicles, contexts, mask, self.given_measurements)
        chosen = choices(self._actions(features), mask)
        return (np.arange(mask.shape[1]) == chosen[:, None]).astype(float)

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        """Note each vehicle's station and its rate in bit/s, for the next observation."""
        self._memory.remember(vehicles, contexts, rewards)

    def remove_vehicles(self, vehicles: ArrayLike) -> None:
        super().remove_vehicles(vehicles)
        self._memory.forget(np.ravel(vehicles))

    def state_dict(self) -> State:
        """What the next observations depend on. The agent itself is taken not to change."""
        return {
            "vehicles": list(self._memory.stations),
            "stations": list(self._memory.stations.values()),
            "rates_bps": list(self._memory.rates_bps.values()),
        }

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`."""
        self._memory.stations = dict(zip(state["vehicles"], state["stations"], strict=True))
        self._memory.rates_bps = dict(zip(state["vehicles"], state["rates_bps"], strict=True))

    def _actions(self, features: Features) -> Ints:
        if len(self._shape) == 1:
            return np.array([self._ask(one_vehicle) for one_vehicle in features])
        rows = self._shape[0]
        groups = [features[first : first + rows] for first in range(0, len(features), rows)]
        return np.concatenate([self._ask(group) for group in groups])[: len(features)]

    def _ask(self, features: Features) -> Ints:
        action = self.act(observation(features, *self._shape))
        return checked_actions(action, self._shape[:-1], candidates=self._shape[-1])
