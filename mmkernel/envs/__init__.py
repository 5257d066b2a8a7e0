"""The simulator as environments for reinforcement learning. They need the extra ``rl``.

Both environments step through ``sim.Episode``, as a run does, so the same choices earn the same in each.
Names load on first use, so either library is enough for its own environment.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.envs.agent import AgentPolicy as AgentPolicy
    from mmkernel.envs.central import AssociationEnv as AssociationEnv
    from mmkernel.envs.parallel import parallel_env as parallel_env

open_door(__name__, extras={"gymnasium": "rl", "pettingzoo": "rl"})
