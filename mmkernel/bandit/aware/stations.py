"""What stations do: listen to beacons, quote rewards and prices, and match rewards with who stood around."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmkernel.arrays import Bools, Floats, Ints, Points
from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.geometry import Geometry
from mmkernel.bandit.aware.interference import Beacons, Forecast, Interference
from mmkernel.bandit.aware.learner import Learner, Links, blank_link
from mmkernel.bandit.aware.logged import see_again
from mmkernel.bandit.aware.radio import BEARING, COLUMNS, NOBODY, SERVED_HERE, TYPICAL, angle_between
from mmkernel.bandit.aware.settings import AwareSettings
from mmkernel.bandit.network import Broadcast, Kind
from mmkernel.bandit.shell.monitor import Conversion
from mmkernel.bandit.shell.tracking import Tracking
from mmkernel.bandit.slots import Timed, column
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.geo import Depths
from mmkernel.gp import REWARD, Placement
from mmkernel.hashing import pair_keys
from mmkernel.io import State
from mmkernel.ragged import distinct, least_of_each

_MOST_HEARD = 64  # a station weighs only its nearest vehicles, which keeps its work flat as the fleet grows
_LEAST_PRICE = 0.02  # nats for a nat; a smaller price is not worth its bytes
# A handover is paid for once and pays back over several periods, so a quote counts no more of its cost.
_MOST_HANDOVER_SHARE = 0.15


class _Heard(Timed):
    """The vehicles whose beacons are fresh."""

    place: Points = column(0j)
    station: Tensor
    """The id of the one that it uses or means to use."""
    bearing: Tensor
    """From that station."""


class _Awaited(Timed):
    """The links in use whose rewards may yet be reported."""

    seen: Tensor
    forecast: Tensor
    scaled: Bools = column(True)
    """False if the forecast came before any reward had shown the unit."""
    changed: Floats = column(0.0)
    answered: Bools = column(False)


class StationSide(Stateful):
    """All stations, computed together. Each uses only what it has heard and what the stations share."""

    _saved = saved("learner", "tracking", "_heard", "_awaited", surroundings="geometry")

    def __init__(self, settings: AwareSettings, fields: Fields, placement: Placement) -> None:
        self.settings, self._placement, self._send = settings, placement, placement.send
        self.learner, self.tracking = Learner(settings, fields, placement), Tracking(placement)
        self.geometry = Geometry(settings.open_ground)
        self._heard = _Heard(station=column(placement.send(np.array([-1]))[0]), bearing=_scalar(placement))
        seen = column(blank_link(settings, placement))
        self._awaited = _Awaited(seen=seen, forecast=_scalar(placement.wide))
        self._close()

    def set_layout(self, stations: Ints, places: Points, buildings: Depths | None) -> None:
        """Take in known positions, which start a new frame."""
        self.geometry.set_layout(stations, places, buildings)
        if self.learner.fields.logged[self.learner.fields.slots].any():
            see_again(self.learner, self.geometry, self._placement, buildings is not None)
        self._heard.drop(self._heard.slots)
        self._close()

    def hear(self, broadcast: Broadcast, now: float) -> list[Broadcast]:
        """Begin a period: place the vehicles, pick out each station's loudest, and quote."""
        heard, awaited, life = self._heard, self._awaited, self.settings.beacon_life
        heard.expire(now, life)
        awaited.expire(now, self.settings.retention)
        awaited.drop(awaited.slots[awaited.answered.take(awaited.slots)])
        bearing, distance, changed = broadcast.values.astype(float).T
        self.tracking.forget_vehicles(broadcast.senders[changed < 0])
        changed, times = (changed > 0).astype(float), np.full(len(changed), now)
        links = Beacons(broadcast.senders, broadcast.ids, bearing % math.tau, distance, changed, times)

        vehicles, vehicle = distinct(links.vehicle)
        slots = heard.open(vehicles)
        heard.place[slots] = self.geometry.locate(vehicle, links.station, links.offset)
        heard.time[slots] = now
        # Until it says otherwise, a vehicle is taken to use its last station, or failing that the nearest.
        presumed = least_of_each(vehicle, distance + 1e8 * changed)
        self._note(vehicles, links.station[presumed], links.bearing[presumed])

        # Vehicles of other processes may still be choosing.
        if (waiting := self._open & (now - self._links.time <= life)).any():
            links = self._links.take(waiting & ~np.isin(self._links.vehicle, vehicles)).joined(links)
        self._set_interference(links, now)
        return self._quote(0, None)

    def reconsider(self, intents: Broadcast) -> list[Broadcast]:
        """Take in the stations that vehicles now mean to use, and quote again if any has changed its mind."""
        self._note(intents.senders, intents.ids, intents.values[:, 0])
        moved = None if intents.sent is None else intents.sent.any()
        return self._quote(intents.round + 1, moved) if self._open.any() else []

    def settle(self, choices: Broadcast, now: float) -> None:
        """Remember the interferers of each link that will be used, until its reward comes."""
        vehicles, stations = choices.senders, choices.ids
        bearings = choices.values[:, 0].astype(float) % math.tau
        self._note(vehicles, stations, bearings)
        order, links = vehicles.argsort(), self._links
        theirs = order.take(vehicles.searchsorted(links.vehicle, sorter=order), mode="clip")
        asked = self._open & (vehicles.take(theirs) == links.vehicle)
        chosen = asked & (stations.take(theirs) == links.station) & (bearings.take(theirs) == links.bearing)
        if len(rows := np.flatnonzero(chosen)):
            self._aim()
            used, awaited, index = links.take(rows), self._awaited, self._send(rows)
            slots = awaited.open(_link_keys(used.vehicle, used.station, used.bearing, used.distance))
            rate = self._interference.forecast(index).rate * (
                1 - self.learner.radio.handover * self._changed[index]
            )
            awaited.seen[self._send(slots)] = self._interference.seen(index).float()
            awaited.forecast[self._send(slots)] = self._in_rewards(rate)
            awaited.changed[slots] = used.changed * self.settings.weigh_handovers
            awaited.time[slots], awaited.answered[slots] = now, False
            awaited.scaled[slots] = self.learner.moments.count > 0
        self._open &= ~asked

    def report(self, vehicles: Ints, stations: Ints, samples: Floats, now: float) -> None:
        """Take in ``n × 6`` samples. One that answers no choice here had unknown interferers."""
        awaited, rewards, (bearing, distance) = self._awaited, samples[:, REWARD], samples[:, :2].T
        slots = awaited.find(_link_keys(vehicles, stations, bearing, distance))
        (known,), (unknown,) = (slots >= 0).nonzero(), (slots < 0).nonzero()
        awaited.answered[slots[known]], seen = True, awaited.seen[self._send(slots)]
        if self.settings.tracking and len(known := known[awaited.scaled[slots[known]]]):
            residuals = self.learner.scale.residuals(
                self._placement.wide.send(rewards[known]), awaited.forecast[self._send(slots[known])]
            )
            self.tracking.note(vehicles[known], stations[known], residuals, now)
        if len(unknown):
            lines = stations[unknown], (distance * np.exp(1j * bearing))[unknown]
            self.geometry.mark(*lines)
            seen[self._send(unknown)] = self._observe(*lines).T[..., None].float()
        links = Links(seen, awaited.changed.take(slots), (slots < 0).astype(float))
        self.learner.add(self.learner.fields.open(stations), links, rewards)

    def pattern(self, station: int) -> Broadcast:
        """The curve by which vehicles reckon prices, about its mean. Fair prices go with the mean reward."""
        heights, scale = self.learner.radio.aim.heights, self.learner.scale
        knots, values = np.arange(len(heights)), heights - heights.mean()
        if scale.fair:
            typical = self._send(np.array([scale.unit * scale.level]))
            knots, values = np.r_[knots, TYPICAL], torch.cat([values, typical])
        return Broadcast(Kind.PATTERN, 0, np.full(len(knots), station), knots, values[:, None])

    def convert(self, rewards: Conversion) -> None:
        """Put the samples into another unit. Forecasts that were made in the old one no longer count."""
        self.learner.convert(rewards)
        self.tracking, self._awaited.scaled[self._awaited.slots] = Tracking(self._placement), False

    def forget_vehicles(self, vehicles: Ints) -> None:
        """Stop counting these vehicles as interferers."""
        self._heard.forget(vehicles)
        self.tracking.forget_vehicles(vehicles)
        if self._open.any():
            self._close()

    def forget_stations(self, stations: Ints) -> None:
        """Forget where these stations stand."""
        self.geometry.station_map.forget(stations)
        self._close()

    def _set_interference(self, links: Beacons, now: float) -> None:
        radio, fields, kept = self.learner.radio, self.learner.fields, 1 + self.settings.interferers
        (stations, which), own = distinct(links.station), self._observe(links.station, links.offset)
        rows, at = fields.rows(stations), self._send(which)
        field, self._field_std = fields.at(rows[at], own)

        # Of the vehicles nearest to it, a station keeps the loudest.
        heard, count = self._heard.slots, max(min(_MOST_HEARD, len(self._heard)), kept)
        places, range_m = self._heard.place[heard], self.settings.earshot_m
        found, offsets = self.geometry.nearest(stations, places, count, range_m)
        slots, seen = self._send(np.append(heard, -1).take(found)), self._observe(stations[:, None], offsets)
        gain = self.learner.gain(seen, rows)
        order = gain.masked_fill(slots < 0, -math.inf).topk(kept).indices
        self._loud, loud = slots.gather(1, order), seen.gather(2, order.expand(COLUMNS, -1, -1))
        self._loud_ids = self._send(self._heard.keys)[self._loud]

        # A link's interferers are the loudest, less its own vehicle or else the faintest.
        self._own = self._send(self._heard.find(links.vehicle))
        skipped = (self._loud[at, :-1] == self._own[:, None]).cumsum(1)
        others = at[:, None] * kept + torch.arange(kept - 1, device=at.device) + skipped
        signal = self.learner.scale.level + radio.gain(own) + field
        self._interference = Interference(radio, own, signal, loud, gain.gather(1, order), others)
        self._links, self._open, self._stations = links, np.ones(len(at), bool), stations
        self._changed = self._send(links.changed * self.settings.weigh_handovers)
        self._expected = self.tracking.expect(links.vehicle, links.station, now)

    def _observe(self, stations: Ints, offsets: Points) -> Tensor:
        return self._send(self.geometry.observe(stations, offsets, self._placement.dtype))

    def _note(self, vehicles: Ints, stations: Ints | Tensor, bearings: Floats | Tensor) -> None:
        slots = self._heard.find(vehicles)
        rows, index = self._send(np.flatnonzero(slots >= 0)), self._send(slots[slots >= 0])
        self._heard.station[index] = self._send(stations)[rows]
        self._heard.bearing[index] = self._send(bearings)[rows]

    def _aim(self) -> None:
        """Write into the interference where each loud vehicle now aims."""
        loud, heard = self._interference.loud, self._heard
        aims = angle_between(loud[BEARING], heard.bearing[self._loud])
        aims.masked_fill_(heard.station[self._loud] == self._send(self._stations)[:, None], SERVED_HERE)
        self._interference.aim(aims.masked_fill_(self._loud < 0, NOBODY))

    def _quote(self, round_: int, wanted: Tensor | None) -> list[Broadcast]:
        """The quotes and the prices, given all vehicles' present intents."""
        self._aim()
        links, scale, forecast = self._links, self.learner.scale, self._interference.forecast()
        handover = self.learner.radio.handover * self._changed
        slope = forecast.slope * (1 - handover)
        kept = 1 - handover.clamp(max=_MOST_HANDOVER_SHARE)
        mean = scale.shifted(self._in_rewards(forecast.rate * kept), self._expected)
        values = torch.stack([mean.to(slope), scale.unit * slope * self._field_std], 1)
        sent = None if wanted is None else wanted.expand(len(values))
        quotes = Broadcast(Kind.QUOTE, round_, links.station, links.vehicle, values, sent)
        if not self.settings.courtesy:
            return [quotes]
        prices = self._prices(forecast._replace(slope=slope))
        sent = prices > _LEAST_PRICE
        values = torch.stack([scale.unit * prices * sent, self._interference.loud[BEARING].view(-1)], 1)
        senders = self._stations.repeat(self._loud.shape[1])
        sent = sent if wanted is None else sent & wanted
        return [quotes, Broadcast(Kind.PRICE, round_, senders, self._loud_ids.view(-1), values, sent)]

    def _prices(self, forecast: Forecast) -> Tensor:
        """Of each loud vehicle: Σ u′(rate) · slope · its share, over the links in use that hear it.

        Its share of a link's interference is that under a middling aim, whatever its present one.
        """
        (rate, slope, shares), interference = forecast, self._interference
        middling = shares * self.learner.radio.aim.heights.mean().exp() / interference.aimed.clamp_min(1e-20)
        used = self._heard.station[self._own] == self._send(self._links.station)
        worth = used * slope * self.learner.scale.marginal(rate)
        losses = worth[:, None] * middling / (1 - shares + middling).clamp_min(1e-6)
        prices = losses.new_zeros(self._loud.numel())
        return prices.scatter_add_(0, interference.others.view(-1), losses.view(-1))

    def _in_rewards(self, rates: Tensor) -> Tensor:
        return self.learner.scale.rewards(rates.to(self._placement.wide.like))

    def _close(self) -> None:
        self._links, self._open = Beacons(*np.empty((2, 0), np.int64), *np.empty((4, 0))), np.empty(0, bool)

    def state_dict(self) -> State:
        return super().state_dict() | {"open": list(self._links.take(self._open))}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._close()
        if len((links := Beacons(*map(np.array, state["open"]))).time):
            self._set_interference(links, links.time.max())  # their choices were lost, or are on their way


def _scalar(placement: Placement) -> Any:
    return column(placement.like.new_zeros(()))


def _link_keys(vehicles: Ints, stations: Ints, bearings: Floats, distances: Floats) -> Ints:
    """A reward finds its link by the vehicle, the station and the very spot."""
    bearing, distance = np.array([bearings, distances], np.float32).view(np.int32).astype(np.int64)
    return pair_keys(pair_keys(pair_keys(vehicles, stations), bearing), distance)
