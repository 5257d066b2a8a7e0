"""The PettingZoo environment, in which each vehicle is an agent."""

from collections.abc import Mapping

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from mmkernel.basics import Ints
from mmkernel.envs.features import FEATURES, GBIT
from mmkernel.envs.spaces import ObservedArrays, checked_actions, observation, observation_space
from mmkernel.envs.stepper import Stepper
from mmkernel.errors import InputError
from mmkernel.sim import RunSettings
from mmkernel.sim.traffic import Traffic

Observations = dict[str, ObservedArrays]
Infos = dict[str, dict[str, object]]
Flags = dict[str, bool]

# Random trips are numbered as they arrive, so another seed's last id differs by a Poisson count's spread.
_SPARE_DEVIATIONS = 10  # seven of the difference between two such counts
_SPARE_ARRIVALS = 10  # for counts so small that their own root says little


def parallel_env(
    settings: RunSettings | None = None, *, measure_share: float = 0.0, max_candidates: int | None = None
) -> ParallelEnv:
    """Return an environment in which each vehicle chooses its station, and earns its rate in Gbit/s.

    An agent such as ``vehicle_7`` joins when it drives onto the map, and is terminated when it leaves.
    ``possible_agents`` is the same for all seeds, so an episode uses only some of them. Periods with empty
    roads are passed over.

    An observation has ``C × 10`` features under ``observation``, and ``C`` flags under ``action_mask``. An
    action is a candidate's index, where 0 is the nearest station. One that the mask forbids counts as 0.

    Args:
        settings: the world, and the periods after which an episode is truncated. Its policies and its
            warm start play no part. Default: those of ``mmkernel run``.
        measure_share: the share of the candidates whose power is measured, drawn by lot.
        max_candidates: ``C``. Only the nearest so many are shown. Default: as many as can be in range.
    """
    return _VehiclesEnv(Stepper(settings, measure_share, max_candidates))


class _VehiclesEnv(ParallelEnv):
    def __init__(self, stepper: Stepper) -> None:
        self.metadata = {"name": "mmkernel_vehicles_v0", "render_modes": []}
        self.render_mode = None
        self._stepper = stepper
        self.agents: list[str] = []
        self.possible_agents = _names(_possible_vehicles(stepper))
        self._observation_space = observation_space(stepper.candidates)
        self._action_spaces: dict[str, spaces.Discrete] = {}

    def observation_space(self, agent: str) -> spaces.Space[ObservedArrays]:
        return self._observation_space

    def action_space(self, agent: str) -> spaces.Discrete:
        """Each agent has its own, which it can seed."""
        if agent not in self._action_spaces:
            self._action_spaces[agent] = spaces.Discrete(self._stepper.candidates)
        return self._action_spaces[agent]

    def reset(self, seed: int | None = None, options: object = None) -> tuple[Observations, Infos]:
        """Begin the run that has this seed. With None, take the settings' at first, and later draw one."""
        self._stepper.reset(seed)
        self._pass_empty_roads()
        return self._observations(self.agents), {agent: {} for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[Observations, dict[str, float], Flags, Flags, Infos]:
        """Play one period. The results are for those who acted, and for newcomers, who have earned 0."""
        acted = self.agents
        rates_bps = self._stepper.step(self._in_order(actions))
        stayed = set(_names(self._stepper.turn.vehicles))
        self._pass_empty_roads()

        reported = list(dict.fromkeys([*acted, *self.agents]))
        rewards = dict.fromkeys(reported, 0.0)
        rewards.update(zip(acted, (rates_bps / GBIT).tolist(), strict=True))
        left = set(acted) - stayed
        terminations = {agent: agent in left for agent in reported}
        truncations = dict.fromkeys(reported, self._stepper.finished)
        return (
            self._observations(reported),
            rewards,
            terminations,
            truncations,
            {name: {} for name in reported},
        )

    def _in_order(self, actions: Mapping[str, ArrayLike]) -> Ints:
        indices = np.zeros(len(self.agents), np.int64)
        for row, agent in enumerate(self.agents):
            if agent not in actions:
                raise InputError(f"{agent} is on the road, and was given no action")
            indices[row] = checked_actions(actions[agent], (), self._stepper.candidates)
        return indices

    def _pass_empty_roads(self) -> None:
        """Move on to the next period with a vehicle, since PettingZoo takes no agents to mean the end."""
        stepper = self._stepper
        while not (stepper.finished or len(stepper.turn.vehicles)):
            stepper.step(np.empty(0, np.int64))
        self.agents = [] if stepper.finished else _names(stepper.turn.vehicles)

    def _observations(self, agents: list[str]) -> Observations:
        turn = self._stepper.turn
        features = dict(zip(_names(turn.vehicles), turn.features, strict=True))
        gone = np.zeros((0, len(FEATURES)), np.float32)
        return {agent: observation(features.get(agent, gone), self._stepper.candidates) for agent in agents}


def _possible_vehicles(stepper: Stepper) -> Ints:
    """Return the ids that any episode may have, since PettingZoo's list must not change with the seed."""
    world = stepper.world
    seen: set[int] = set()
    for index in range(stepper.periods):
        seen.update(world.traffic.fleet(index * world.settings.period_s).ids.tolist())
    if not isinstance(world.traffic, Traffic):  # a file's vehicles are the same in every episode
        return np.array(sorted(seen), np.int64)
    arrivals = max(seen, default=0) + _SPARE_ARRIVALS
    return np.arange(int(arrivals + _SPARE_DEVIATIONS * np.sqrt(arrivals)))


def _names(vehicles: Ints) -> list[str]:
    return [f"vehicle_{vehicle}" for vehicle in vehicles.tolist()]
