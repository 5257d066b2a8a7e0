"""The simulator as environments for reinforcement learning. They need the extra ``rl``.

Both environments step through ``sim.Episode``, as a run does, so the same choices earn the same in each.
Names load on first use, so either library is enough for its own environment.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import on_first_use

if TYPE_CHECKING:
    from mmkernel.envs.agent import AgentPolicy
    from mmkernel.envs.central import AssociationEnv
    from mmkernel.envs.parallel import parallel_env
else:
    _find, __dir__ = on_first_use(
        __name__, {"agent": ["AgentPolicy"], "central": ["AssociationEnv"], "parallel": ["parallel_env"]}
    )

    def __getattr__(name: str) -> object:
        try:
            return _find(name)
        except ModuleNotFoundError as error:
            if error.name not in ("gymnasium", "pettingzoo"):
                raise
            message = f"{name} needs {error.name}; install mmkernel with its extra named rl"
            raise ModuleNotFoundError(message, name=error.name) from None


__all__ = ["AgentPolicy", "AssociationEnv", "parallel_env"]
