"""What vehicles do: keep the quotes and prices that reach them, and weigh the two."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware.radio import AIM_PRIOR, SERVED_HERE, TYPICAL, angle_between, read_aim
from mmkernel.bandit.aware.settings import AwareSettings
from mmkernel.bandit.network import Broadcast
from mmkernel.bandit.shell.scale import DEAD
from mmkernel.bandit.slots import Timed, column
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Ints, earlier, pair_keys
from mmkernel.gp import Placement, add_at
from mmkernel.io import State

_FAIR_PRICE_WEIGHT = 0.5  # at the full weight, vehicles give way into shadows, and the weakest lose
_QUOTE_LIFE = 3  # periods. That covers a few losses in a row, and a vehicle has soon left the quoted place.


@dataclass(frozen=True, eq=False)
class Choosing:
    """One period's ``V`` vehicles and their ``L`` links, as the rounds of quotes need them."""

    time: float
    link_vehicle: Ints
    link_station: Ints
    """``L`` ids each."""
    links: Tensor
    """``L``: their places in a ``V × C`` table, flattened."""
    vehicles: Tensor
    """``V`` ids."""
    stations: Tensor
    bearings: Tensor
    retries: Tensor
    """``V × C`` each. The last is the bonus for a retry, in the rewards' unit."""


class _Quoted(Timed):
    """The latest quote for each link, which stands in for one that is lost or late."""

    vehicle: Ints = column(-1)
    station: Ints = column(-1)
    periods: Ints = column(0)
    """In how many the vehicle has asked for a new one."""
    values: Tensor


class VehicleSide(Stateful):
    """All vehicles, computed together. Each uses only its own contexts and what it has been sent.

    Args:
        direct: Whether there is no transport. Every beacon is then answered at once, so no quote is kept.
    """

    _saved = saved("_quoted", "_pattern")

    def __init__(self, settings: AwareSettings, placement: Placement, *, direct: bool) -> None:
        self.settings = settings
        self._send = placement.send
        self._direct = direct
        self._latest_quotes = placement.like.new_zeros(0, 2)
        self._quoted = _Quoted(values=column(placement.like.new_full((2,), math.nan)))
        self._pattern = placement.send(np.array(AIM_PRIOR) - np.mean(AIM_PRIOR))
        self._typical: Tensor | None = None  # the mean reward, at which fair prices hold
        self._prices: list[list[Tensor]] = []  # of the latest round: stations, vehicles and values
        self._round = -math.inf, 0  # its time and number

    def begin(self, choosing: Choosing) -> None:
        """Age the kept quotes by a period, and drop those that are no longer fresh."""
        if self._direct:
            return
        quoted = self._quoted
        quoted.expire(choosing.time, self.settings.retention)
        theirs = quoted.having(quoted.vehicle, choosing.link_vehicle)
        quoted.periods[theirs] += 1
        quoted.drop(theirs[quoted.periods.take(theirs) > _QUOTE_LIFE])

    def take_quotes(self, quotes: Broadcast, now: float) -> None:
        self._enter_round(quotes, now)
        if self._direct:
            self._latest_quotes = self._send(quotes.values)
            return
        slots = self._quoted.open(_quote_keys(quotes.ids, quotes.senders))
        self._quoted.values[self._send(slots)] = self._send(quotes.values)
        self._quoted.time[slots] = now
        self._quoted.periods[slots] = 0
        self._quoted.vehicle[slots] = quotes.ids
        self._quoted.station[slots] = quotes.senders

    def take_prices(self, prices: Broadcast, now: float) -> None:
        self._enter_round(prices, now)
        self._prices.append([self._send(part) for part in (prices.senders, prices.ids, prices.values)])

    def take_pattern(self, pattern: Broadcast) -> None:
        if len(pattern.values) >= len(self._pattern):
            values = self._send(pattern.values)[:, 0]
            self._pattern = values[: len(self._pattern)]
            self._typical = values[-1] if pattern.ids[-1] == TYPICAL else None

    def scores(self, choosing: Choosing) -> Tensor:
        """``3 × V × C``: the index, and the μ and σ that were quoted. A link with no quote has index −∞.

        index = μ + α σ + (retry bonus − courtesy · cost to others) / u′(the vehicle's best μ)
        """
        mean, std = self._quotes(choosing).to(choosing.retries).T
        scores = choosing.retries.new_full((3, *choosing.retries.shape), math.nan)
        scores.view(3, -1)[:, choosing.links] = torch.stack([mean + self.settings.alpha * std, mean, std])
        utility = choosing.retries - self.settings.courtesy * self._cost(choosing)
        scores[0] = (scores[0] + self._rate_for_a_utility(scores[1]) * utility).nan_to_num(-math.inf)
        return scores

    def forget_vehicles(self, vehicles: Ints) -> None:
        self._quoted.drop(self._quoted.having(self._quoted.vehicle, vehicles))

    def forget_stations(self, stations: Ints) -> None:
        self._quoted.drop(self._quoted.having(self._quoted.station, stations))
        self._prices = []

    def _quotes(self, choosing: Choosing) -> Tensor:
        """``L × 2``: the mean and standard deviation of each link; NaN if it has no fresh quote."""
        if self._direct:  # stations quote these links last, in their order
            return self._latest_quotes[-len(choosing.links) :]
        slots = self._quoted.find(_quote_keys(choosing.link_vehicle, choosing.link_station))
        return self._quoted.values[self._send(slots)]

    def _cost(self, choosing: Choosing) -> Tensor:
        """``V × C``: what other vehicles would lose by each link's use, up to a constant for each vehicle."""
        cost = torch.zeros_like(choosing.bearings)
        if self._prices and choosing.time - self._round[0] <= self.settings.beacon_life:
            senders, vehicles, values = map(torch.cat, zip(*self._prices, strict=True))
            ids, order = choosing.vehicles.sort()
            rows = order[torch.searchsorted(ids, vehicles).clamp_max_(len(ids) - 1)]
            prices = values[:, 0] * (choosing.vehicles[rows] == vehicles)
            aims = angle_between(choosing.bearings[rows], values[:, 1:])
            aims.masked_fill_(choosing.stations[rows] == senders[:, None], SERVED_HERE)
            add_at(cost, rows, prices[:, None] * read_aim(self._pattern, aims))
        return cost if self._typical is None else _FAIR_PRICE_WEIGHT * cost

    def _rate_for_a_utility(self, means: Tensor) -> Tensor | float:
        """``V × 1``: the rate that a vehicle with ``V × C`` quoted means gives for a unit of utility.

        Under the fair utility, one that is starving gives next to nothing, to others or to exploration.
        """
        if self._typical is None:
            return 1.0
        return means.nan_to_num(0.0).amax(1, keepdim=True).clamp_min(0.0) / self._typical + DEAD

    def _enter_round(self, broadcast: Broadcast, now: float) -> None:
        if (now, broadcast.round) != self._round:
            self._round = now, broadcast.round
            self._prices = []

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
