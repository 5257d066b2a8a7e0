"""What stations do: listen to beacons, quote rewards and prices, and match rewards with who stood around."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware.awaited import Awaited
from mmkernel.bandit.aware.crowd import Beacons, Uses
from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.geometry import Geometry
from mmkernel.bandit.aware.learner import Learner
from mmkernel.bandit.aware.quoting import LinkRates, Quoting, prepare_quoting
from mmkernel.bandit.aware.radio import BEARING, TYPICAL
from mmkernel.bandit.aware.samples import UsedLinks
from mmkernel.bandit.aware.settings import AwareSettings
from mmkernel.bandit.network import Broadcast, Kind
from mmkernel.bandit.shell.rewards import Rewards
from mmkernel.bandit.shell.tracking import Tracking
from mmkernel.bandit.slots import Timed, column
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints, Points, distinct, find, least_of_each
from mmkernel.geo import Depths
from mmkernel.gp import REWARD, TIME, Placement
from mmkernel.io import State

_LEAST_PRICE = 0.02  # nats for a nat; a smaller price is not worth its bytes


class _Heard(Timed):
    """The vehicles whose beacons are fresh."""

    place: Points = column(0j)
    station: Ints = column(-1)
    """The id of the one that it uses, as far as is known."""
    bearing: Floats = column(0.0)
    """From that station."""


@dataclass(frozen=True, eq=False)
class _OpenPeriod:
    """A period in which some vehicles have yet to choose."""

    quoting: Quoting
    residuals: Tensor
    """``L``: what tracking expects of each link."""
    uses: Uses
    waiting: Bools
    """``L``: the links of those vehicles."""

    @property
    def links(self) -> Beacons:
        return self.quoting.crowd.links.take(self.waiting)


def presumed_links(distances: Floats, changed: Floats) -> Floats:
    """Until it says otherwise, a vehicle is taken to use the link that is least by this measure.

    That is its last station or, failing that, the nearest.
    """
    return distances + 1e8 * (changed > 0)


class StationSide(Stateful):
    """All stations, computed together. Each uses only what it has heard and what the stations share."""

    _saved = saved("learner", "tracking", "_heard", "_awaited", surroundings="geometry")

    def __init__(
        self, settings: AwareSettings, fields: Fields, rewards: Rewards, placement: Placement
    ) -> None:
        self.settings = settings
        self._placement = placement
        self._send = placement.send
        self.learner = Learner(settings, fields, rewards, placement)
        self.tracking = Tracking(placement)
        self.geometry = Geometry(placement, tracks=settings.open_ground)
        self._heard = _Heard()
        self._awaited = Awaited(settings.beacon_life, placement)
        self._open: _OpenPeriod | None = None

    # Quoting.

    def hear(self, beacons: Broadcast, sent: float, now: float) -> list[Broadcast]:
        """Begin a period: place the vehicles, pick out each station's loudest, and quote."""
        self._heard.expire(now, self.settings.beacon_life)
        self._awaited.expire(now, self.settings.retention)
        _, _, changed, *_ = beacons.values.T
        renewed = beacons.senders[changed < 0]  # a new vehicle may have an old one's id
        self.tracking.forget_vehicles(renewed)
        self.learner.powers.forget_vehicles(renewed)
        links = Beacons.announced(beacons, sent)
        waiting = self._still_choosing(links.vehicle)
        everyone = waiting.joined(links)
        announced = slice(len(waiting.vehicle), None)
        offsets = everyone.offset
        self._place(links, offsets[announced], now)
        seen = self.geometry.observe(everyone.station, offsets)
        self.learner.add_powers(links, seen[:, announced], now)
        self._open = self._opened(everyone, seen, now)
        return self._quote(self._open, 0, None)

    def reconsider(self, intents: Broadcast) -> list[Broadcast]:
        """Take in the stations that vehicles now mean to use, and quote again if any has changed its mind."""
        if self._open is None:
            return []
        self._open = self._with_uses(self._open, intents)
        moved = None if intents.sent is None else intents.sent.any()
        return self._quote(self._open, intents.round + 1, moved)

    def settle(self, choices: Broadcast) -> None:
        """Note what vehicles have chosen, and keep their period until their rewards come."""
        self._note_uses(choices.senders, choices.ids, choices.values[:, 0].astype(float) % math.tau)
        if (period := self._open) is None:
            return
        crowd = period.quoting.crowd
        theirs = period.waiting & (find(choices.senders, crowd.links.vehicle) >= 0)
        if theirs.any():
            heard = self._heard.slots
            settled = crowd if theirs.all() else crowd.take(np.flatnonzero(theirs), self._placement)
            self._awaited.add(settled, self._heard.station[heard], self._heard.bearing[heard])
        waiting = period.waiting & ~theirs
        self._open = replace(self._with_uses(period, choices), waiting=waiting) if waiting.any() else None

    def pattern(self, station: int) -> Broadcast:
        """The curve by which vehicles reckon prices, about its mean. Fair prices go with the mean reward."""
        heights = self.learner.radio.aim.heights
        knots = np.arange(len(heights))
        values = heights - heights.mean()
        scale = self.learner.scale
        if scale.fair:
            knots = np.append(knots, TYPICAL)
            values = torch.cat([values, self._send(np.array([scale.mean_reward]))])
        return Broadcast(Kind.PATTERN, 0, np.full(len(knots), station), knots, values[:, None])

    def _place(self, links: Beacons, offsets: Points, now: float) -> None:
        vehicles, vehicle = distinct(links.vehicle)
        slots = self._heard.open(vehicles)
        self._heard.place[slots] = self.geometry.locate(vehicle, links.station, offsets)
        self._heard.time[slots] = now
        presumed = least_of_each(vehicle, presumed_links(links.distance, links.changed))
        self._note_uses(vehicles, links.station[presumed], links.bearing[presumed])

    def _still_choosing(self, announced: Ints) -> Beacons:
        """The open links of other processes' vehicles: those still heard, but not just ``announced``."""
        if self._open is None:
            return Beacons(*np.empty((2, 0), np.int64), *np.empty((5, 0)))
        links = self._open.links
        return links.take((self._heard.find(links.vehicle) >= 0) & ~np.isin(links.vehicle, announced))

    def _opened(self, links: Beacons, seen: Tensor, now: float) -> _OpenPeriod:
        heard = self._heard
        slots = heard.slots
        return _OpenPeriod(
            quoting=prepare_quoting(
                links, seen, heard.keys[slots], heard.place[slots], self.geometry, self.learner
            ),
            residuals=self.tracking.expect(links.vehicle, links.station, now),
            uses=Uses(self._send(heard.station[slots]), self._send(heard.bearing[slots])),
            waiting=np.ones(len(links.vehicle), bool),
        )

    def _with_uses(self, period: _OpenPeriod, said: Broadcast) -> _OpenPeriod:
        rows = find(period.quoting.crowd.vehicles, said.senders)
        known = self._send(np.flatnonzero(rows >= 0))
        station = self._send(said.ids)[known]
        bearing = self._send(said.values[:, 0])[known]
        return replace(period, uses=period.uses.changed(self._send(rows[rows >= 0]), station, bearing))

    def _note_uses(self, vehicles: Ints, stations: Ints, bearings: Floats) -> None:
        slots = self._heard.find(vehicles)
        known = slots >= 0
        self._heard.station[slots[known]] = stations[known]
        self._heard.bearing[slots[known]] = bearings[known]

    def _quote(self, period: _OpenPeriod, round_: int, wanted: Tensor | None) -> list[Broadcast]:
        """The quotes and the prices under the present intents. They are sent only if ``wanted``."""
        links = period.quoting.crowd.links
        rates = period.quoting.rates(period.uses)
        values = period.quoting.quotes(rates, period.residuals)
        sent = None if wanted is None else wanted.expand(len(values))
        quotes = Broadcast(Kind.QUOTE, round_, links.station, links.vehicle, values, sent)
        return [quotes, self._prices(period, rates, round_, wanted)] if self.settings.courtesy else [quotes]

    def _prices(self, period: _OpenPeriod, rates: LinkRates, round_: int, wanted: Tensor | None) -> Broadcast:
        crowd = period.quoting.crowd
        prices = period.quoting.prices(rates, period.uses)
        sent = prices > _LEAST_PRICE
        values = torch.stack([period.quoting.scale.unit * prices * sent, crowd.loud[BEARING].view(-1)], 1)
        senders = crowd.stations.repeat(crowd.loud.shape[2])
        vehicles = self._send(crowd.vehicles)[crowd.loud_vehicle.view(-1)]
        return Broadcast(
            Kind.PRICE, round_, senders, vehicles, values, sent if wanted is None else sent & wanted
        )

    # Rewards.

    def report(self, vehicles: Ints, stations: Ints, samples: Floats) -> None:
        """Take in ``n × 6`` samples, each among the crowd of its period. Some periods may be unknown."""
        count = len(samples)
        reports = Beacons(
            vehicle=vehicles,
            station=stations,
            bearing=samples[:, 0],
            distance=samples[:, 1],
            changed=np.zeros(count),
            time=samples[:, TIME],
            power_db=np.full(count, np.nan),
        )
        links = self._in_their_crowds(reports)
        rewards = samples[:, REWARD]
        (known,) = np.nonzero(links.unknown == 0)
        if self.settings.tracking and len(known) and self.learner.rewards.tally.count:
            residuals = self.learner.residuals(
                stations[known], links.take(known, self._placement), rewards[known]
            )
            self.tracking.note(vehicles[known], stations[known], residuals, reports.time[known])
        self.learner.add(stations, links, rewards)

    def alone(self, stations: Ints, offsets: Points) -> UsedLinks:
        """Links of which nothing is known but the vehicles' offsets from their stations."""
        self.geometry.mark(stations, offsets)
        return UsedLinks.alone(self.geometry.observe(stations, offsets), self.settings.interferers)

    def _in_their_crowds(self, reports: Beacons) -> UsedLinks:
        """The links of these reports, in their order."""
        parts = []
        rows = []
        is_matched = np.zeros(len(reports.time), bool)
        for match in self._awaited.answer(reports):
            changed = match.links.changed * self.settings.weigh_handovers
            parts.append(UsedLinks.in_crowds(match.seen, changed, match.evidence))
            rows.append(match.reports)
            is_matched[match.reports] = True
            self._note_latest_uses(match.links)
        (unmatched,) = np.nonzero(~is_matched)
        if len(unmatched):
            parts.append(self.alone(reports.station[unmatched], reports.offset[unmatched]))
            rows.append(unmatched)
        if len(parts) == 1:
            return parts[0]
        return UsedLinks.joined(parts).take(np.concatenate(rows).argsort(), self._placement)

    def _note_latest_uses(self, links: Beacons) -> None:
        latest = links.take(links.time >= self._heard.time.take(self._heard.find(links.vehicle)))
        self._note_uses(latest.vehicle, latest.station, latest.bearing)

    # What comes and goes.

    def set_layout(self, stations: Ints, places: Points, buildings: Depths | None) -> None:
        """Take in known positions, which start a new frame."""
        self.geometry.set_layout(stations, places, buildings)
        self._heard.drop(self._heard.slots)
        self._open = None

    def forget_vehicles(self, vehicles: Ints) -> None:
        """Stop counting these vehicles as interferers."""
        self._heard.forget(vehicles)
        self.tracking.forget_vehicles(vehicles)
        self.learner.powers.forget_vehicles(vehicles)
        self._open = None

    def forget(self, stations: Ints) -> None:
        """Drop what these stations have learned."""
        self.learner.forget(stations)
        self.tracking.forget_stations(stations)

    def forget_scale(self) -> None:
        """Drop the residuals, and the shared model too if no sample is left to account for it."""
        self.tracking = Tracking(self._placement)
        if not len(self.learner.samples):
            self.learner = Learner(self.settings, self.learner.fields, self.learner.rewards, self._placement)

    def remove_stations(self, stations: Ints) -> None:
        """Forget where these stations stand, who uses them, and the rewards that they await."""
        self.geometry.station_map.forget(stations)
        self._heard.station[self._heard.having(self._heard.station, stations)] = -1
        self._awaited.forget_stations(stations)
        self._open = None

    def state_dict(self) -> State:
        return super().state_dict() | {"open": None if self._open is None else list(self._open.links)}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._open = None
        if state["open"] is not None:  # their choices were lost, or are on their way
            links = Beacons(*map(np.array, state["open"]))
            seen = self.geometry.observe(links.station, links.offset)
            self._open = self._opened(links, seen, self._heard.time[self._heard.slots].max())
