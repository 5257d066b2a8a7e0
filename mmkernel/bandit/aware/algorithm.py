"""The aware variant, from one period's beacons to its rewards. Every step runs for all vehicles at once."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.logged import LoggedPeriods, see_again
from mmkernel.bandit.aware.samples import UsedLinks
from mmkernel.bandit.aware.settings import AwareSettings
from mmkernel.bandit.aware.stations import StationSide, presumed_links
from mmkernel.bandit.aware.vehicles import Choosing, VehicleSide
from mmkernel.bandit.network import (
    NOT_MEASURED,
    Answers,
    Batch,
    Broadcast,
    Kind,
    Message,
    Tables,
    Transport,
    Uploads,
)
from mmkernel.bandit.offline import OfflineLog
from mmkernel.bandit.policy import Decision, highest
from mmkernel.bandit.settings import RETENTION
from mmkernel.bandit.shell.algorithm import Algorithm
from mmkernel.bandit.shell.contacts import LearningContacts, Vehicles
from mmkernel.bandit.shell.lesson import Lesson
from mmkernel.bandit.shell.period import Earned, FleetPeriod, Scores, as_samples
from mmkernel.bandit.shell.supervisor import Tick
from mmkernel.bandit.stateful import saved
from mmkernel.bandit.staying import StayBonus
from mmkernel.basics import Floats, Ints, Points, first_of_each
from mmkernel.context import ANGLE, DISTANCE, STATION, offsets
from mmkernel.geo import Depths
from mmkernel.gp import Placement

_FURTHEST_M = 1e7  # a distance that a station can still place
_LOGGED_ROWS = 1024  # of one station; more gained nothing


class Aware(Algorithm[AwareSettings, LearningContacts, Fields]):
    """Vehicles ask, stations quote, vehicles choose, stations learn."""

    kinds = (Kind.REQUEST, Kind.RECEIPT, *(kind for kind in Kind if kind.is_broadcast))
    learns_utilities = False

    _saved = Algorithm._saved | saved("station_side", "vehicle_side", "_periods")

    def __init__(
        self, settings: AwareSettings, fields: Fields, placement: Placement, transport: Transport | None
    ) -> None:
        contacts = LearningContacts(Vehicles())
        super().__init__(settings, contacts, fields, placement, transport, max(settings.retention, RETENTION))
        self.station_side = StationSide(settings, fields, self.rewards, placement)
        self.vehicle_side = VehicleSide(settings, placement, direct=transport is None)
        self.staying = StayBonus(settings.stay_bonus, remembers=True)
        self.logged_rows = min(settings.window, _LOGGED_ROWS)
        self._periods = 0

    # From contexts to a choice.

    def score(self, period: FleetPeriod) -> Scores:
        """Vehicles ask for quotes, and negotiate. The host then reads the device, for the only time."""
        period = replace(period, contexts=_as_sent(period.contexts))
        choosing = self._choosing(period)
        changed = self._handovers(period)
        self._send_beacons(period, choosing, changed)
        scores = self._negotiate(period, choosing, changed)

        tuner = self.station_side.learner.tuner
        powers = self.station_side.learner.powers
        (tabled,), tables, observations, sizes = self.placement.read_groups(
            [scores], tuner.unread, powers.unread, self.network.uncounted
        )
        tuner.step(tables)
        powers.fill_cells(observations)
        self.network.count(sizes)
        return Scores(*tabled)

    def _send_beacons(self, period: FleetPeriod, choosing: Choosing, changed: Floats) -> None:
        """1. Vehicles broadcast beacons, which the stations answer with quotes and prices."""
        self.vehicle_side.begin(choosing)
        self.vehicles.unanswered[period.owners] += period.mask.any(axis=1)
        links = period.contexts[period.mask]
        values = np.column_stack([links[:, ANGLE], links[:, DISTANCE], changed[period.mask]])
        address = choosing.link_vehicle, choosing.link_station
        kind = Kind.BEACON
        if period.measured is not None:
            kind = Kind.MEASURED
            values = np.column_stack([values, np.nan_to_num(period.measured, nan=NOT_MEASURED)])
        self.network.broadcast(Broadcast(kind, 0, *address, values.astype(self.placement.dtype)))

    def _negotiate(self, period: FleetPeriod, choosing: Choosing, changed: Floats) -> Tensor:
        """2. They weigh the two and say what they intend. Stations answer again. Returns the last scores."""
        send = self.placement.wide.send
        staying = send(self.staying.favour(period.vehicles, period.contexts[..., STATION], 0.0 * changed))
        distances = send(period.distances)
        served = send(period.mask.sum(axis=1) > 0)
        intent = send(presumed_links(period.distances, changed).argmin(axis=1))
        scores = self.vehicle_side.scores(choosing)
        for round_ in range(self.settings.rounds - 1):
            before = intent
            intent = highest(scores[0] + staying, distances, torch)
            station = choosing.stations.gather(1, intent[:, None])[:, 0]
            bearing = choosing.bearings.gather(1, intent[:, None])
            moved = served & (intent != before)
            self.network.broadcast(Broadcast(Kind.INTENT, round_, period.vehicles, station, bearing, moved))
            # Two vehicles that both dodge each other collide again, so only half think again at a time.
            thinks_again = send((period.vehicles + self._periods + round_) % 2 == 0)
            scores = torch.where(thinks_again[:, None], self.vehicle_side.scores(choosing), scores)
        return scores

    def announce(self, vehicles: Ints, decision: Decision) -> None:
        """3. Each vehicle announces its choice."""
        self._periods += 1
        served = decision.choice >= 0
        bearings = _as_sent(decision.context[served])[:, ANGLE, None].astype(self.placement.dtype)
        self.network.broadcast(
            Broadcast(Kind.CHOICE, 0, vehicles[served], decision.station[served], bearings)
        )

    def hear(self, broadcast: Broadcast, time: float) -> list[Broadcast]:
        """Hand a broadcast to the side that it is meant for."""
        match broadcast.kind:
            case Kind.BEACON | Kind.MEASURED:
                quotes = self.station_side.hear(broadcast, time, self.network.station_clock.now)
                if self.network.transport is not None:  # the host must wait to encode the quotes anyway
                    self._fill_cells()
                return quotes
            case Kind.INTENT:
                return self.station_side.reconsider(broadcast)
            case Kind.CHOICE:
                self.station_side.settle(broadcast)
            case Kind.QUOTE:
                self.vehicles.unanswered[self.vehicles.find(broadcast.ids)] = 0
                self.vehicle_side.take_quotes(broadcast, self.now)
            case Kind.PRICE:
                self.vehicle_side.take_prices(broadcast, self.now)
            case Kind.PATTERN:
                self.vehicle_side.take_pattern(broadcast)
        return []

    def _choosing(self, period: FleetPeriod) -> Choosing:
        send = self.placement.send
        stations = period.contexts[..., STATION].astype(np.int64)
        scales = self.vehicles.scale(self.contacts.owner.take(period.contacts))
        return Choosing(
            time=period.time,
            link_vehicle=period.vehicles.repeat(period.mask.sum(axis=1)),
            link_station=stations[period.mask],
            links=send(np.flatnonzero(period.mask)),
            vehicles=send(period.vehicles),
            stations=send(stations),
            bearings=send(period.contexts[..., ANGLE]),
            retries=self.placement.wide.send(period.table(self.retry_bonus(period.contacts) * scales)),
        )

    def _handovers(self, period: FleetPeriod) -> Floats:
        """``V × C``: 1 where a link would be a handover, 0 where not, and −1 for a vehicle that is new."""
        serving = self.staying.serving(period.vehicles)[:, None]
        return np.where(serving < 0, -1.0, period.contexts[..., STATION] != serving)

    # From rewards to the posteriors.

    def observe(self, earned: Earned) -> None:
        """4. Vehicles report every reward at once, with any that its station has not yet acknowledged."""
        contacts = self.contacts.note_rewards(earned, self.now)
        self.contacts.queue(contacts, as_samples(_as_sent(earned.contexts), earned.rewards, earned.time))
        self.network.sync(first_of_each(contacts))
        self._learn()

    def answer(self, requests: Batch, uploads: Uploads) -> Answers:
        """5. Stations match each reward with the interferers of its link, and send a receipt."""
        if len(uploads.samples):
            vehicles = requests.vehicle.repeat(uploads.counts)
            stations = requests.station.repeat(uploads.counts)
            self.station_side.report(vehicles, stations, uploads.samples)
        none = np.zeros(len(requests), np.int64)
        return Answers(none, Tables.end_to_end(requests.tables.rows[:0], none))

    def _learn(self) -> None:
        """6. Those with the most news learn, and pass on what all share."""
        refitted = self.station_side.learner.learn()
        if len(refitted):
            self._share_model(len(refitted), refitted[0])

    def _share_model(self, refits: int, sender: int) -> None:
        """Each refit sends a gradient, and the station in the slot ``sender`` broadcasts the outcome."""
        self.network.totals.bytes_shared += (1 + refits) * self.station_side.learner.trainer.nbytes
        timed = math.isfinite(self.network.station_clock.now)
        if self.network.transport is None or timed:  # bytes need a time
            self.network.broadcast(self.station_side.pattern(self.stations.keys[sender]))

    def receive(self, contacts: Ints, replies: Batch) -> int:
        return 0

    def deliver(self, messages: list[Message]) -> None:
        super().deliver(messages)
        self._fill_cells()
        self._learn()

    def _fill_cells(self) -> None:
        powers = self.station_side.learner.powers
        if powers.unread:
            powers.fill_cells(self.placement.read(*powers.unread))

    def decode(self, data: bytes) -> list[Message]:
        if isinstance(data, bytes | bytearray | memoryview) and bytes(data[:2]) == b"MA":
            return self._decode_datagram(bytes(data))
        return super().decode(data)

    def _decode_datagram(self, data: bytes) -> list[Message]:
        """Release 0.2's report of rewards, as today's requests."""
        from mmkernel.compat import read_datagram

        reports = read_datagram(data)
        if reports is None:
            self.incidents.drop("stale", 1)
            return []
        return [
            Message(Kind.REQUEST, vehicle, station, session, time, 0, 0, 0.0, 0.0, samples)
            for vehicle, station, session, time, samples in reports
        ]

    # Logs and layouts.

    def known_stations(self) -> Ints:
        placed = self.station_side.geometry.station_map
        return np.r_[super().known_stations(), placed.keys[placed.slots]]

    def layout(self) -> tuple[Ints, Points]:
        return self.station_side.geometry.station_map.layout

    def set_layout(self, stations: Ints, places: Points, buildings: Depths | None) -> None:
        """Take in known positions. Samples that came before are seen again in their frame."""
        self.station_side.set_layout(stations, places, buildings)
        if len(self.station_side.learner.samples):
            see_again(self.station_side.learner, self.station_side.geometry)
            if buildings is not None:
                self.station_side.learner.pretrain(lambda: None)

    def lesson(self, log: OfflineLog, rows: Ints) -> Lesson:
        """Each link comes with its interferers."""
        links = LoggedPeriods(log, self.station_side.geometry, self.station_side.learner).links(rows)
        details = links._asdict() | {"seen": links.seen.cpu().numpy()}
        del details["evidence"]
        return replace(super().lesson(log, rows), details=details)

    def teach(self, lesson: Lesson, tick: Tick, *, provisional: bool) -> None:
        """A link that was passed over stays a bound. Plain rows have unknown interferers."""
        side = self.station_side
        if details := lesson.details:
            seen = self.placement.send(details["seen"]).float()
            links = UsedLinks(seen, details["changed"], details["unknown"], details["censored"])
        else:
            links = side.alone(lesson.stations, offsets(lesson.contexts))
        side.learner.add(lesson.stations, links, lesson.rewards, provisional=provisional)
        if lesson.details and side.geometry.has_buildings:  # they may have come after the log
            see_again(side.learner, side.geometry)
        refits = side.learner.pretrain(tick)
        if lesson.details:
            self._share_model(refits, self.stations.slots[0])

    # Forgetting.

    def forget(self, stations: Ints) -> None:
        self.station_side.forget(stations)

    def forget_scale(self) -> None:
        self.station_side.forget_scale()
        self.vehicles.clear(self.vehicles.slots)

    def remove_vehicles(self, vehicles: Ints) -> None:
        super().remove_vehicles(vehicles)
        if len(vehicles):
            self.vehicle_side.forget_vehicles(vehicles)
            self.station_side.forget_vehicles(vehicles)

    def remove_stations(self, stations: Ints) -> None:
        super().remove_stations(stations)
        self.vehicle_side.forget_stations(stations)
        self.station_side.remove_stations(stations)


def _as_sent(contexts: Floats) -> Floats:
    """Contexts with bearings from 0 to 2π, and distances that a station can place."""
    sent = contexts.copy()
    sent[..., ANGLE] %= math.tau
    sent[..., DISTANCE] = sent[..., DISTANCE].clip(0, _FURTHEST_M)
    return sent
