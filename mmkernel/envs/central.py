"""The Gymnasium environment, in which one controller chooses for all vehicles."""

import warnings

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from mmkernel.basics import Bools, Ints, check_range
from mmkernel.envs.features import GBIT
from mmkernel.envs.spaces import ObservedArrays, checked_actions, observation, observation_space
from mmkernel.envs.stepper import Stepper
from mmkernel.sim import RunSettings

Info = dict[str, object]

_SPARE_ROWS = 2  # a small fleet has a longer tail than the world's estimate of its peak allows for


class AssociationEnv(gymnasium.Env[ObservedArrays, Ints]):
    """One controller chooses a station for each vehicle, and earns the sum of their rates in Gbit/s.

    An observation has ``V × C × 10`` features under ``observation``, and a ``V × C`` ``action_mask``. Its
    rows are the vehicles on the road, oldest first, and then zeros. An action is a candidate's index for
    each row, where 0 is the nearest station. One that the mask forbids counts as 0.

    The info has ``vehicles``, the id in each row or -1, and the episode's ``seed``. After a step it also has
    ``rates_bps``, for the rows that were acted on.

    Args:
        settings: the world, and the periods after which an episode is truncated. Its policies and its
            warm start play no part. Default: those of ``mmkernel run``.
        measure_share: the share of the candidates whose power is measured, drawn by lot.
        max_vehicles: ``V``. Further vehicles use their nearest station, with a warning. Default: a size
            that the fleet hardly ever exceeds.
        max_candidates: ``C``. Only the nearest so many are shown. Default: as many as can be in range.
    """

    def __init__(
        self,
        settings: RunSettings | None = None,
        *,
        measure_share: float = 0.0,
        max_vehicles: int | None = None,
        max_candidates: int | None = None,
    ) -> None:
        if max_vehicles is not None:
            check_range("max_vehicles", max_vehicles, 1, whole=True)
        self._stepper = Stepper(settings, measure_share, max_candidates)
        self._rows = max_vehicles or int(self._stepper.world.size.vehicles) + _SPARE_ROWS
        self._warned = False
        self.observation_space = observation_space(self._rows, self._stepper.candidates)
        self.action_space = gymnasium.spaces.MultiDiscrete(np.full(self._rows, self._stepper.candidates))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[ObservedArrays, Info]:
        """Begin the run that has this seed. With None, take the settings' at first, and later draw one."""
        self._stepper.reset(seed)
        super().reset(seed=None if seed is None else int(seed))
        return self._observation(), self._info()

    def step(self, action: ArrayLike) -> tuple[ObservedArrays, float, bool, bool, Info]:
        """Play one period. An episode is never terminated, and is truncated after its last period."""
        actions = checked_actions(action, (self._rows,), self._stepper.candidates)
        vehicles = len(self._stepper.turn.vehicles)
        if vehicles > self._rows:
            self._warn_of_overflow(vehicles)
        rates_bps = self._stepper.step(_resized(actions, vehicles))
        info = {**self._info(), "rates_bps": _resized(rates_bps, self._rows)}
        return self._observation(), float(rates_bps.sum() / GBIT), False, self._stepper.finished, info

    def action_masks(self) -> Bools:
        """Return the present ``action_mask`` in one row of ``V · C``, as sb3-contrib's maskable PPO asks."""
        return self._observation()["action_mask"].astype(bool).ravel()

    def _observation(self) -> ObservedArrays:
        return observation(self._stepper.turn.features, self._rows, self._stepper.candidates)

    def _info(self) -> Info:
        vehicles = _resized(self._stepper.turn.vehicles, self._rows, fill=-1)
        return {"vehicles": vehicles, "seed": self._stepper.world.settings.seed}

    def _warn_of_overflow(self, vehicles: int) -> None:
        if not self._warned:
            warnings.warn(
                f"{vehicles} vehicles are on the road, and an observation has rows for {self._rows}. The "
                "newest use their nearest station; raise max_vehicles to choose for them too",
                stacklevel=3,
            )
        self._warned = True


def _resized(values: np.ndarray, length: int, fill: int = 0) -> np.ndarray:
    kept = values[:length]
    return np.concatenate([kept, np.full(length - len(kept), fill, values.dtype)])
