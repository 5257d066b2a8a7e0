"""The aware variant, from one period's beacons to its rewards. Every step runs for all vehicles at once."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.learner import Learner
from mmkernel.bandit.aware.logged import LoggedPeriods
from mmkernel.bandit.aware.settings import AwareSettings
from mmkernel.bandit.aware.stations import StationSide
from mmkernel.bandit.aware.vehicles import Candidates, VehicleSide
from mmkernel.bandit.network import Answers, Batch, Broadcast, Kind, Message, Tables, Transport, Uploads
from mmkernel.bandit.offline import OfflineLog
from mmkernel.bandit.policy import Choices, Decision, highest
from mmkernel.bandit.settings import RETENTION
from mmkernel.bandit.shell.agents import Agents, as_samples
from mmkernel.bandit.shell.contacts import LearningContacts, Vehicles
from mmkernel.bandit.shell.monitor import Conversion
from mmkernel.bandit.shell.tracking import Tracking
from mmkernel.bandit.stateful import saved
from mmkernel.bandit.staying import StayBonus
from mmkernel.context import ANGLE, DISTANCE, STATION
from mmkernel.gp import REWARD, Placement
from mmkernel.ragged import first_of_each

_FURTHEST_M, _LOGGED_ROWS = 1e7, 1024


class Aware(Agents[AwareSettings, LearningContacts, Fields]):
    """Vehicles ask, stations quote, vehicles choose, stations learn."""

    kinds = (Kind.REQUEST, Kind.RECEIPT, *(kind for kind in Kind if kind.is_broadcast))

    _saved = Agents._saved | saved("station_side", "vehicle_side", "_periods")

    def __init__(
        self, settings: AwareSettings, fields: Fields, placement: Placement, transport: Transport | None
    ) -> None:
        contacts = LearningContacts(Vehicles())
        super().__init__(settings, contacts, fields, placement, transport, max(settings.retention, RETENTION))
        self.station_side = StationSide(settings, fields, placement)
        self.vehicle_side = VehicleSide(settings, placement)
        self.staying, self._periods = StayBonus(settings.stay_bonus, remembers=True), 0
        self.logged_rows = min(settings.window, _LOGGED_ROWS)
        self._asked: Ints | None = None
        self._news = 0  # rewards that stations have not yet learned from

    def select(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Choices:
        """1. Vehicles broadcast beacons, which the stations answer with quotes and prices."""
        contacts, _ = self.candidates(vehicles, contexts[..., STATION], mask)
        contexts, serving = _as_sent(contexts), self.staying.serving(vehicles)[:, None]
        stations, bearings = contexts[..., STATION].astype(np.int64), contexts[..., ANGLE]
        distances = np.where(mask, contexts[..., DISTANCE], np.inf)
        changed = np.where(serving < 0, -1.0, stations != serving)
        self._asked = vehicles.take(mask.nonzero()[0])
        values = np.array([bearings[mask], distances[mask], changed[mask]], self.placement.dtype).T
        self.network.broadcast(beacons := Broadcast(Kind.BEACON, 0, self._asked, stations[mask], values))

        # 2. They weigh the two, and say what they intend. The stations answer again.
        send, wide = self.placement.send, self.placement.wide.send
        candidates = Candidates(send(vehicles), send(stations), send(bearings))
        bonus = wide(self.staying.favour(vehicles, contexts[..., STATION], np.zeros(mask.shape)))
        retries = np.zeros(mask.shape)
        retries[mask] = self.optimism(contacts) * self.vehicles.scale(self.contacts.owner.take(contacts))
        optimism, links = wide(retries), send(np.flatnonzero(mask))
        served = send(np.count_nonzero(mask, axis=1) > 0)
        choice = send((distances + 1e8 * (changed > 0)).argmin(axis=1))  # as the stations presume
        scores = bonus.new_zeros(3, *mask.shape)
        for round_ in range(self.settings.rounds):
            # Two vehicles that both dodge each other collide again, so only half think again at a time.
            free = send(((vehicles + self._periods + 1 + round_) % 2 == 0) | (round_ == 0))
            scores = torch.where(free[:, None], self._scores(beacons, links, candidates, optimism), scores)
            before, choice = choice, highest(scores[0] + bonus, wide(distances), torch)
            if round_ + 1 < self.settings.rounds:
                station, bearing = (one.gather(1, choice[:, None]) for one in candidates[1:])
                intents = vehicles, station[:, 0], bearing, served & (choice != before)
                self.network.broadcast(Broadcast(Kind.INTENT, round_, *intents))
        chosen, tables = self._read(choice, scores)
        return Choices(chosen.astype(np.int64), *tables)

    def _scores(self, beacons: Broadcast, links: Tensor, candidates: Candidates, optimism: Tensor) -> Tensor:
        """``3 × V × C``: the index, and the μ and σ that were quoted for these ``links``.

        index = μ + α σ + (optimism − weight · interference cost) / u′(the vehicle's best μ)
        """
        mean, std = self.vehicle_side.quotes(beacons.senders, beacons.ids).to(optimism).T
        scores = optimism.new_full((3, *optimism.shape), math.nan)
        scores.view(3, -1)[:, links] = torch.stack([mean + self.settings.alpha * std, mean, std])
        cost = self.settings.courtesy * self.vehicle_side.cost(candidates, self.now)
        per_utility = self.vehicle_side.inverse_marginal_utility(scores[1])
        scores[0] = (scores[0] + per_utility * (optimism - cost)).nan_to_num(-math.inf)
        return scores

    def _read(self, *results: Tensor) -> list[Floats]:
        """The period's one copy to the host, which also brings whatever else has waited for it."""
        learner, uncounted = self.station_side.learner, self.network.uncounted
        unread = learner.unread
        parts = self.placement.read(*results, *unread, *uncounted)
        self.network.totals.bytes_shared += int(sum(parts[len(results) + len(unread) :]))
        uncounted.clear()
        if unread:
            learner.tune(parts[len(results)])
        return parts[: len(results)]

    def commit(self, vehicles: Ints, decision: Decision) -> None:
        """3. Each vehicle announces its choice."""
        self._periods += 1
        if (served := decision.choice >= 0).any():
            bearings = _as_sent(decision.context[served])[:, ANGLE, None].astype(self.placement.dtype)
            choices = vehicles[served], decision.station[served], bearings
            self.network.broadcast(Broadcast(Kind.CHOICE, 0, *choices))

    def hear(self, broadcast: Broadcast) -> list[Broadcast]:
        """Hand a broadcast to the side that it is meant for."""
        stations, vehicles, now = self.station_side, self.vehicle_side, self.network.station_clock.now
        match broadcast.kind:
            case Kind.BEACON:
                return stations.hear(broadcast, now)
            case Kind.INTENT:
                return stations.reconsider(broadcast)
            case Kind.CHOICE:
                stations.settle(broadcast, now)
            case Kind.QUOTE:
                vehicles.take_quotes(broadcast, self.now, self._asked)
            case Kind.PRICE:
                vehicles.take_prices(broadcast, self.now)
            case Kind.PATTERN:
                vehicles.take_pattern(broadcast)
        return []

    def observe(self, vehicles: Ints, contexts: Floats, rewards: Floats, time: float) -> None:
        """4. Vehicles report every reward at once, with any that its station has not yet acknowledged."""
        contacts = self.contacts.earned(vehicles, contexts[:, STATION], rewards, self.now)
        self.contacts.queue(contacts, as_samples(_as_sent(contexts), rewards, time))
        self.network.sync(first_of_each(contacts))
        self._learn()

    def answer(self, requests: Batch, uploads: Uploads) -> Answers:
        """5. Stations match each reward with the interferers of its link."""
        if len(uploads.samples):
            vehicles, stations = (ids.repeat(uploads.counts) for ids in (requests.vehicle, requests.station))
            revived = self.station_side.learner.revived(stations, uploads.samples[:, REWARD])
            if self.settings.adaptive and len(revived):
                self.restart(revived)
            self.station_side.report(vehicles, stations, uploads.samples, self.network.station_clock.now)
            self._news += len(vehicles)
        none = np.zeros(len(requests), np.int64)
        return Answers(none, Tables.end_to_end(requests.tables.rows[:0], none))

    def _learn(self) -> None:
        """6. Those with the most news learn, and pass on what all share."""
        learner, news, self._news = self.station_side.learner, self._news, 0
        if news and len(due := learner.learn(news)):
            self.network.totals.bytes_shared += (1 + len(due)) * learner.nbytes
            self.network.broadcast(self.station_side.pattern(self.stations.keys[due[0]]))

    def deliver(self, messages: list[Message]) -> None:
        super().deliver(messages)
        self._learn()

    def receive(self, contacts: Ints, replies: Batch) -> int:
        return 0

    def decode(self, data: Any) -> list[Message]:
        if isinstance(data, bytes | bytearray | memoryview) and bytes(data[:2]) == b"MA":
            from mmkernel.compat import read_datagram

            return read_datagram(bytes(data), self.network.incidents)
        return super().decode(data)

    def warm_start(self, stations: Ints, samples: Floats) -> None:
        if len(samples):
            nobody, now = np.full(len(samples), -1), self.network.station_clock.now
            self.station_side.report(nobody, stations, samples, now)
            self.station_side.learner.pretrain()

    def pretrain(self, log: OfflineLog, tick: Callable[[], None]) -> OfflineLog:
        return super().pretrain(log.among(*self.station_side.geometry.station_map.layout), tick)

    def met(self) -> Ints:
        placed = self.station_side.geometry.station_map
        return np.r_[super().met(), placed.keys[placed.slots]]

    def take_in(self, log: OfflineLog, rows: Ints, tick: Callable[[], None]) -> None:
        """Each link comes with its interferers. One that was passed over stays a bound."""
        side, slots = self.station_side, self.stations.open(log.stations[rows])
        links = LoggedPeriods(log, side.geometry, self.placement).links(rows, side.learner)
        side.learner.add(slots, links, log.links.rewards[rows])
        self.stations.logged[slots] = self.stations.stored[slots]
        self._pretrain(tick)

    def convert(self, rewards: Conversion) -> None:
        self.station_side.convert(rewards)
        if rewards.offset:  # a factor alone changes nothing in nats
            self._pretrain()

    def _pretrain(self, tick: Callable[[], None] = lambda: None) -> None:
        learner = self.station_side.learner
        self.network.totals.bytes_shared += (1 + learner.pretrain(tick)) * learner.nbytes
        timed = math.isfinite(self.network.station_clock.now)
        if self.network.transport is None or timed:  # bytes need a time
            self.network.broadcast(self.station_side.pattern(self.stations.keys[self.stations.slots[0]]))

    def discount_log(self, stations: Ints) -> None:
        slots = self.stations.open(stations)
        self.station_side.learner.keep(slots, self.stations.stored[slots] - self.stations.logged[slots])
        self.stations.fresh[slots] = self.stations.held[slots]

    def restart(self, stations: Ints) -> None:
        slots = self.stations.find(stations)
        self.station_side.learner.keep(slots := slots[slots >= 0], 0)
        self.stations.reset(slots)

    def misjudged(self, size: float) -> None:
        """It was one of the very first, so little else is lost by starting afresh."""
        super().misjudged(size)
        self.stations.reset(self.stations.slots)
        settings = replace(self.settings, utility=self.station_side.learner.utility)
        self.station_side.learner = Learner(settings, self.stations, self.placement)
        self.station_side.tracking = Tracking(self.placement)

    def remove_vehicles(self, vehicles: Ints) -> None:
        super().remove_vehicles(vehicles)
        if len(vehicles):
            self.vehicle_side.forget(vehicles)
            self.station_side.forget_vehicles(vehicles)

    def remove_stations(self, stations: Ints) -> None:
        self.restart(stations)
        self.station_side.forget_stations(stations)
        super().remove_stations(stations)


def _as_sent(contexts: Floats) -> Floats:
    """Contexts with bearings from 0 to 2π, and distances that a station can place."""
    sent = contexts.copy()
    sent[..., ANGLE] %= math.tau
    sent[..., DISTANCE] = sent[..., DISTANCE].clip(0, _FURTHEST_M)
    return sent
