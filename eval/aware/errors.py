"""Policies that are given a wrong map, or wrong positions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from shapely.affinity import translate

from mmkernel.bandit.aware import AwareUCB
from mmkernel.bandit.policy import Policy
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import ANGLE, DISTANCE, STATION

ERROR_M, MISSING = 3.0, 0.1


class WrongMap(AwareUCB):
    """Each footprint is moved 3 m in a direction of its own, and a tenth are missing."""

    def set_layout(self, stations_m: Any, footprints: Any = None) -> None:
        generator = np.random.default_rng(0)
        shifts = ERROR_M * np.exp(2j * np.pi * generator.random(len(footprints)))
        moved = [
            translate(one, shift.real, shift.imag) for one, shift in zip(footprints, shifts, strict=True)
        ]
        super().set_layout(stations_m, [one for one in moved if generator.random() >= MISSING])


class WrongPositions(Policy):
    """Shows ``policy`` each vehicle 3 m from where it is or, if ``old``, from where it was a period ago."""

    def __init__(self, policy: Policy, *, old: bool) -> None:
        super().__init__()
        self._policy, self._old, self.communication = policy, old, policy.communication
        self._generator = np.random.default_rng(0)
        self._places: dict[int, complex] = {}
        self._shown: dict[int, Floats] = {}

    def set_layout(self, stations_m: Floats, footprints: Any = None) -> None:
        self._masts = stations_m[:, 0] + 1j * stations_m[:, 1]
        if isinstance(self._policy, AwareUCB):
            self._policy.set_layout(stations_m, footprints)

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Floats:
        masts, ids = self._masts[contexts[..., STATION].astype(int)], vehicles.tolist()
        places = masts[:, 0] + contexts[:, 0, DISTANCE] * np.exp(1j * contexts[:, 0, ANGLE])
        before = self._places if self._old else {}
        believed = np.array([before.get(vehicle, place) for vehicle, place in zip(ids, places, strict=True)])
        believed += ERROR_M * np.exp(2j * np.pi * self._generator.random(len(ids)))
        self._places = {ids[row]: places[row] for row in np.flatnonzero(mask[:, 0])}
        shown = contexts.copy()
        shown[..., ANGLE], shown[..., DISTANCE] = (
            np.angle(believed[:, None] - masts),
            abs(believed[:, None] - masts),
        )
        decision = self._policy.select(vehicles, shown, mask)
        self._shown = dict(zip(ids, decision.context, strict=True))
        return (np.arange(mask.shape[1]) == decision.choice[:, None]).astype(float)

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        self._policy.update(vehicles, [self._shown[vehicle] for vehicle in vehicles.tolist()], rewards)

    def remove_vehicles(self, vehicles: ArrayLike) -> None:
        self._policy.remove_vehicles(vehicles)
