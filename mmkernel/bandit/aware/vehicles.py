"""What vehicles do: keep the quotes and prices that reach them, and weigh the two."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmkernel.arrays import Ints
from mmkernel.bandit.aware.radio import AIM_PRIOR, SERVED_HERE, TYPICAL, angle_between, read_aim
from mmkernel.bandit.aware.scale import KNEE
from mmkernel.bandit.aware.settings import AwareSettings
from mmkernel.bandit.network import Broadcast
from mmkernel.bandit.slots import Timed, column
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.gp import Placement
from mmkernel.hashing import pair_keys
from mmkernel.io import State
from mmkernel.ragged import earlier

_FAIR_PRICE_WEIGHT = 0.5  # at the full weight, vehicles give way into shadows, and the weakest lose


class Candidates(NamedTuple):
    """One period's ``V`` vehicles, on the device, with the ``V × C`` ids and bearings of their stations."""

    vehicles: Tensor
    stations: Tensor
    bearings: Tensor


class _Quoted(Timed):
    """The latest quote for each link, which stands in for one that is lost or late."""

    vehicle: Ints = column(-1)
    values: Tensor


class VehicleSide(Stateful):
    """All vehicles, computed together. Each uses only its own contexts and what it has been sent."""

    _saved = saved("_quoted", "_pattern")

    def __init__(self, settings: AwareSettings, placement: Placement) -> None:
        self.settings, self._send = settings, placement.send
        self._quoted = _Quoted(values=column(placement.like.new_full((2,), math.nan)))
        self._pattern = placement.send(np.array(AIM_PRIOR) - np.mean(AIM_PRIOR))
        self._typical: Tensor | None = None  # the mean reward, at which fair prices hold
        self._prices: list[list[Tensor]] = []  # of the latest round: stations, vehicles and values
        self._round = -math.inf, 0
        self._answer: Tensor | None = None

    def take_quotes(self, quotes: Broadcast, now: float, asked: Ints | None) -> None:
        """Keep quotes, unless they come at once, row for row with the links that were ``asked``."""
        self._begin(quotes, now)
        self._answer = quotes.values if quotes.ids is asked else None
        if self._answer is None:
            self._quoted.expire(now, self.settings.retention)
            slots = self._quoted.open(_quote_keys(quotes.ids, quotes.senders))
            self._quoted.values[self._send(slots)] = self._send(quotes.values)
            self._quoted.time[slots], self._quoted.vehicle[slots] = now, quotes.ids

    def take_prices(self, prices: Broadcast, now: float) -> None:
        self._begin(prices, now)
        self._prices.append([self._send(part) for part in (prices.senders, prices.ids, prices.values)])

    def take_pattern(self, pattern: Broadcast) -> None:
        if len(pattern.values) >= len(self._pattern):
            self._pattern = self._send(pattern.values)[: len(self._pattern), 0]
            self._typical = self._send(pattern.values)[-1, 0] if pattern.ids[-1] == TYPICAL else None

    def quotes(self, vehicles: Ints, stations: Ints) -> Tensor:
        """``L × 2``: the mean and standard deviation of each link; NaN if it has had no quote."""
        answer, self._answer = self._answer, None
        if answer is None:
            return self._quoted.values[self._send(self._quoted.find(_quote_keys(vehicles, stations)))]
        return answer

    def cost(self, candidates: Candidates, now: float) -> Tensor:
        """``V × C``: what other vehicles would lose by each link's use, up to a constant for each vehicle."""
        cost = torch.zeros_like(candidates.bearings)
        if self._prices and now - self._round[0] <= self.settings.beacon_life:
            senders, vehicles, values = map(torch.cat, zip(*self._prices, strict=True))
            ids, order = candidates.vehicles.sort()
            rows = order[torch.searchsorted(ids, vehicles).clamp_max_(len(ids) - 1)]
            prices, bearings = values[:, 0] * (candidates.vehicles[rows] == vehicles), values[:, 1:]
            aims = angle_between(candidates.bearings[rows], bearings)
            aims.masked_fill_(candidates.stations[rows] == senders[:, None], SERVED_HERE)
            cost.index_add_(0, rows, prices[:, None] * read_aim(self._pattern, aims))
        return cost if self._typical is None else _FAIR_PRICE_WEIGHT * cost

    def inverse_marginal_utility(self, means: Tensor) -> Tensor | float:
        """``V × 1``: the rate that a vehicle with ``V × C`` quoted means gives for a unit of utility.

        Under the fair utility, one that is starving gives next to nothing, to others or to exploration.
        """
        if self._typical is None:
            return 1.0
        return means.nan_to_num(0.0).amax(1, keepdim=True).clamp_min(0.0) / self._typical + KNEE

    def forget(self, vehicles: Ints) -> None:
        """Free vehicles that have left."""
        self._quoted.drop(self._quoted.having(self._quoted.vehicle, vehicles))

    def _begin(self, broadcast: Broadcast, now: float) -> None:
        if (now, broadcast.round) != self._round:
            self._round, self._prices = (now, broadcast.round), []

    def state_dict(self) -> State:
        prices = [[part.cpu().numpy().copy() for part in parts] for parts in self._prices]
        typical = None if self._typical is None else self._typical.item()
        return super().state_dict() | {"typical": typical, "prices": prices, "round": self._round}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._typical = self._send(np.array([state["typical"]]))[0] if state["typical"] else None
        self._prices = [[self._send(np.array(part)) for part in parts] for parts in state["prices"]]
        self._round = tuple(state["round"])


def _quote_keys(vehicles: Ints, stations: Ints) -> Ints:
    """A vehicle may list one station several times, as for several paths. Their quotes keep that order."""
    keys = pair_keys(vehicles, stations)
    return keys + (earlier(keys) << 54)
