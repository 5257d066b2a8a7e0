"""The rate model at work: from a period's crowd and its vehicles' intents to quotes and prices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware.crowd import Beacons, Crowd, Uses, pick
from mmkernel.bandit.aware.geometry import Geometry
from mmkernel.bandit.aware.learner import Learner
from mmkernel.bandit.aware.meter import Meter
from mmkernel.bandit.aware.radio import COLUMNS, HIDDEN, Radio, directions_of, power, served_here
from mmkernel.bandit.shell.scale import RateScale
from mmkernel.bandit.staying import MOST_HANDOVER_SHARE
from mmkernel.basics import Ints, Points, distinct
from mmkernel.gp import Placement, add_at

_MOST_HEARD = 64  # a station weighs only its nearest vehicles, which keeps its work flat as the fleet grows
_LINKS_AT_ONCE = 4096  # on a CPU, so that they stay in the cache


class LinkRates(NamedTuple):
    """The rates of ``L`` links under some intents, in nats and before any loss to a handover."""

    rate: Tensor
    slope: Tensor
    """The derivative of the rate by the logarithm of the signal."""
    shares: Tensor
    """``L × K``: each interferer's part of interference and noise."""
    aimed: Tensor
    """``L × K``: exp(aim) of each interferer."""


@dataclass(frozen=True, eq=False)
class Quoting:
    """All that holds for a whole period. It is computed once, so that each round of quotes is cheap."""

    crowd: Crowd
    radio: Radio
    meter: Meter
    scale: RateScale
    placement: Placement
    interferers: Tensor
    """``L × K``, as :meth:`Crowd.interferers` gives them."""
    link_vehicle: Tensor
    """``L``: an index into the crowd's vehicles."""
    signal: Tensor
    """``L`` nats above the noise."""
    signal_std: Tensor
    coupled: Tensor
    """``L × K``: the power of each interferer in the link's beam, before its aim."""
    handover: Tensor
    """``L``: the share of the reward that a change of station would lose."""

    def rates(self, uses: Uses) -> LinkRates:
        """As the learner fits them."""
        aims = self.crowd.aims(uses, self.placement)
        aimed = pick(self.radio.aimed(aims), self.interferers)
        time_share = self.radio.time_share(pick(served_here(aims), self.interferers))
        powers = self.coupled * aimed
        total = 1 + powers.sum(1)
        ratio = self.signal - total.log()
        shares = powers.div_(total[:, None])
        rate = time_share * self.meter.rate(ratio, self.scale.level)
        slope = time_share * self.meter.slope(ratio, self.scale.level)
        return LinkRates(rate, slope, shares, aimed)

    def quotes(self, rates: LinkRates, residuals: Tensor) -> Tensor:
        """``L × 2``: the mean and standard deviation of each link's reward, given the residuals to expect."""
        kept = 1 - self.handover.clamp(max=MOST_HANDOVER_SHARE)
        forecasts = self.scale.rewards((rates.rate * kept).to(residuals))
        mean = self.scale.shifted(forecasts, residuals)
        std = self.scale.unit * self._slope(rates) * self.signal_std
        return torch.stack([mean.to(std), std], 1)

    def prices(self, rates: LinkRates, uses: Uses) -> Tensor:
        """Of each loud vehicle, in nats: Σ u′(rate) · slope · its share, over the links in use that hear it.

        Its share of a link's interference is that under a middling aim, whatever its present one.
        """
        middling = rates.shares * self.radio.aim.heights.mean().exp() / rates.aimed.clamp_min(1e-20)
        in_use = uses.station[self.link_vehicle] == self.placement.send(self.crowd.links.station)
        worth = in_use * self._slope(rates) * self.scale.marginal(rates.rate)
        losses = worth[:, None] * middling / (1 - rates.shares + middling).clamp_min(1e-6)
        prices = losses.new_zeros(self.crowd.loud_vehicle.numel())
        return add_at(prices, self.interferers.view(-1), losses.view(-1))

    def _slope(self, rates: LinkRates) -> Tensor:
        return rates.slope * (1 - self.handover)


def prepare_quoting(
    links: Beacons, own: Tensor, vehicles: Ints, places: Points, geometry: Geometry, learner: Learner
) -> Quoting:
    """The period of these ``links``, whose ``6 × L`` observations are ``own``.

    The stations hear ``H`` sorted vehicle ids at these ``places``.
    """
    placement = learner.placement
    stations, link_station = distinct(links.station)
    rows = learner.fields.rows(stations)
    loud, loud_gain, loud_vehicle = _loudest(stations, rows, places, geometry, learner)

    # A link's interferers are its station's loudest, less its own vehicle or else the faintest.
    at = placement.send(link_station)
    link_vehicle = placement.send(vehicles.searchsorted(links.vehicle))
    skipped = (loud_vehicle[at, :-1] == link_vehicle[:, None]).cumsum(1)
    ranks = torch.arange(learner.settings.interferers, device=at.device) + skipped

    radio = learner.radio
    meter = learner.meter
    scale = learner.scale
    field, gain_std = learner.fields.at(rows[at], own)
    gain = radio.gain(own) + field
    evidence = None
    if meter.in_use:
        evidence = learner.powers.latest.evidence(links, gain)
        trust = meter.trust(evidence, own[HIDDEN])
        gain = meter.gain(gain, evidence, trust) + meter.proof * learner.fields.efficiency[rows[at]]
        gain_std = gain_std * (1 - trust)
    crowd = Crowd(links, link_station, own, ranks, stations, loud, loud_vehicle, vehicles, evidence)
    interferers = crowd.interferers(placement)
    return Quoting(
        crowd,
        radio,
        meter,
        scale,
        placement,
        interferers,
        link_vehicle,
        signal=scale.level + gain,
        signal_std=gain_std,
        coupled=_coupled(radio, crowd, loud_gain, interferers),
        handover=radio.handover * placement.send(links.changed * learner.settings.weigh_handovers),
    )


def _loudest(
    stations: Ints, rows: Tensor, places: Points, geometry: Geometry, learner: Learner
) -> tuple[Tensor, Tensor, Tensor]:
    """Of the vehicles nearest to each station, the loudest: their observations, gains and indices."""
    send = learner.placement.send
    kept = 1 + learner.settings.interferers
    heard = max(min(_MOST_HEARD, len(places)), kept)
    nearest, offsets = geometry.nearest(stations, places, heard, learner.settings.earshot_m)
    seen = geometry.observe(stations[:, None], offsets)
    gain = learner.gain(seen, rows)
    vehicle = send(np.asarray(nearest))
    order = gain.masked_fill(vehicle < 0, -math.inf).topk(kept).indices
    return seen.gather(2, order.expand(COLUMNS, -1, -1)), gain.gather(1, order), vehicle.gather(1, order)


def _coupled(radio: Radio, crowd: Crowd, loud_gain: Tensor, interferers: Tensor) -> Tensor:
    size = _LINKS_AT_ONCE if interferers.is_cpu else len(interferers)
    loud = directions_of(crowd.loud)
    parts = []
    for own, others in zip(directions_of(crowd.own).split(size, 1), interferers.split(size), strict=True):
        overlap = radio.overlap(own[..., None], pick(loud, others))
        parts.append(power(pick(loud_gain, others) + overlap))
    return torch.cat(parts)
