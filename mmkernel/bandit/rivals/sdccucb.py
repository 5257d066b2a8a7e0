"""Our reconstruction of SD-CC-UCB (He, Huang and Li, arXiv 2410.05785).

docs/policies.md separates what the authors describe from what is assumed here.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.bandit.moments import Moments
from mmkernel.bandit.options import PolicySettings
from mmkernel.bandit.policy import Policy, checked_ids
from mmkernel.bandit.rivals.tables import KeyedRows
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Between, Bools, Floats, Ints, joint_key
from mmkernel.context import ANGLE, DISTANCE, DOPPLER, STATION
from mmkernel.io import State

_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3)))
_OWN_CELL = len(_NEIGHBOURS) // 2
_QUERY_BYTES, _ANSWER_BYTES, _REPORT_BYTES = 16, 12, 8  # position and velocity; id, mean, std; id, reward


@dataclass(frozen=True)
class SDCCUCBSettings(PolicySettings):
    alpha: Annotated[float, Between(0)] = 0.248
    """Standard deviations of optimism."""
    cell_m: Annotated[float, Between(1e-3)] = 21.7
    """Side of a grid cell."""
    cell_hz: Annotated[float, Between(1e-3, math.inf)] = 2000.0
    """Depth of a cell along the Doppler axis; infinite ignores velocity."""
    correlation: Annotated[float, Between(0, 1)] = 0.367
    """Weight of a sample in a cell whose centre is one cell away; 0 makes cells independent."""
    prior_weight: Annotated[float, Between(1e-3)] = 1.11
    """How many samples the prior mean is worth."""
    distance_prior: bool = True
    """Take the prior mean from all cells at the same distance from their station, not from all cells."""
    memory: Annotated[float, Between(0, 1)] = 0.291
    """Share of a vehicle's own record of a station that survives each of its later rewards."""
    thompson: Annotated[float, Between(0)] = 0.0565
    """Spread of a vehicle's Thompson draws, as a share of the rewards' standard deviation."""
    stay_bonus: Annotated[float, Between(0)] = 0.0
    """Added to the index of a vehicle's present station, in standard deviations of its rewards."""


class SDCCUCB(Stateful, Policy):
    """A central table over gridded contexts names the competitive stations; each vehicle draws among them."""

    Settings = SDCCUCBSettings

    _saved = saved("_rng", "_rewards", "communication", "staying")

    def __init__(self, settings: SDCCUCBSettings | None = None, *, seed: int = 0) -> None:
        self.settings = settings or SDCCUCBSettings()
        super().__init__(self.settings.stay_bonus)
        self._rng = np.random.default_rng(seed)
        self._rewards = Moments()
        self._cells = KeyedRows(2)  # samples, sum of rewards
        self._rings = KeyedRows(2)  # the same by distance, over all stations
        self._own = KeyedRows(3)  # for a vehicle and station: samples, sum of residuals, the vehicle's id

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> tuple[Floats, Floats, Floats]:
        mean, std = np.full(mask.shape, -np.inf), np.zeros(mask.shape)
        mean[mask], std[mask] = self._estimate(contexts[mask])
        index = mean + self.settings.alpha * std
        favoured = self.staying.favour(vehicles, contexts[..., STATION], index)  # or it could not stay
        competitive = mask & (favoured >= mean.max(axis=1, keepdims=True))
        index[competitive] += self._draw(vehicles[competitive.nonzero()[0]], contexts[competitive])
        asking = int(mask.any(axis=1).sum())
        self.communication.syncs += asking
        self.communication.bytes_shared += asking * _QUERY_BYTES + int(competitive.sum()) * _ANSWER_BYTES
        return np.where(competitive, index, -np.inf), mean, std

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        samples = np.column_stack([np.ones_like(rewards), rewards])
        self._rewards.add(rewards)
        self._rings.add(self._ring(contexts), samples)
        self._cells.add(joint_key(contexts[:, STATION], *np.rint(self._position(contexts)).T), samples)
        present = vehicles >= 0  # a warm start belongs to no vehicle
        self._remember(vehicles[present], contexts[present], rewards[present])
        self.communication.bytes_shared += int(present.sum()) * _REPORT_BYTES

    def remove_vehicles(self, vehicles: ArrayLike) -> None:
        super().remove_vehicles(vehicles)
        self._own.drop(np.isin(self._own.rows[:, 2], checked_ids(vehicles, "vehicle")))

    def state_dict(self) -> State:
        tables = [table.state_dict() for table in (self._cells, self._rings, self._own)]
        return super().state_dict() | {"tables": tables}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        for table, rows in zip((self._cells, self._rings, self._own), state["tables"], strict=True):
            table.load_state_dict(rows)

    def _position(self, contexts: Floats) -> Floats:
        """``n × 3``: east and north of the station, and Doppler, in cells."""
        reach, angle = contexts[:, DISTANCE] / self.settings.cell_m, contexts[:, ANGLE]
        doppler = contexts[:, DOPPLER] / self.settings.cell_hz
        return np.column_stack([reach * np.cos(angle), reach * np.sin(angle), doppler])

    def _ring(self, contexts: Floats) -> Ints:
        return (contexts[:, DISTANCE] // self.settings.cell_m).astype(np.int64)

    def _estimate(self, contexts: Floats) -> tuple[Floats, Floats]:
        """The table's mean and standard deviation for ``n`` contexts, from the 27 cells around each."""
        s, position = self.settings, self._position(contexts)[:, None]
        cells = np.rint(position) + _NEIGHBOURS
        weights = s.correlation ** np.square(cells - position).sum(axis=2)
        weights[:, _OWN_CELL] = 1.0
        rows = self._cells.get(joint_key(contexts[:, [STATION]], *np.moveaxis(cells, 2, 0)))
        samples, total = np.einsum("nc,ncs->sn", weights, rows)
        prior = np.full(len(contexts), self._rewards.mean)
        if s.distance_prior:
            ring_samples, ring_total = self._rings.get(self._ring(contexts)).T
            prior = (ring_total + prior) / (ring_samples + 1)
        evidence = samples + s.prior_weight
        std = self._rewards.std * np.sqrt(s.prior_weight / evidence)
        return (total + s.prior_weight * prior) / evidence, std

    def _draw(self, vehicles: Ints, contexts: Floats) -> Floats:
        """Thompson draws of how far each vehicle's own rate lies above the table's."""
        samples, residual, _ = self._own.get(joint_key(vehicles, contexts[:, STATION])).T
        spread = self.settings.thompson * self._rewards.std / np.sqrt(samples + 1)
        return residual / (samples + 1) + spread * self._rng.standard_normal(len(vehicles))

    def _remember(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        places = self._own.places(joint_key(vehicles, contexts[:, STATION]))
        rows = self._own.rows
        rows[places, 2] = vehicles
        np.add.at(rows[:, 0], places, 1.0)
        np.add.at(rows[:, 1], places, rewards - self._estimate(contexts)[0])
        rows[np.isin(rows[:, 2], vehicles), :2] *= self.settings.memory
