"""How stations learn: by Adam for the radio that they share, and by Gauss-Newton for their fields."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware import pacing
from mmkernel.bandit.aware.crowd import Beacons
from mmkernel.bandit.aware.field import Corners, Fields
from mmkernel.bandit.aware.meter import Meter
from mmkernel.bandit.aware.powers import Powers
from mmkernel.bandit.aware.radio import COLUMNS, HIDDEN, Radio
from mmkernel.bandit.aware.samples import Samples, UsedLinks
from mmkernel.bandit.aware.settings import AwareSettings
from mmkernel.bandit.aware.training import RadioTrainer
from mmkernel.bandit.aware.tuning import TUNING_ROWS, FieldTuner
from mmkernel.bandit.shell.rewards import Rewards
from mmkernel.bandit.shell.scale import RateScale
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Floats, Ints, groups
from mmkernel.gp import Placement, Readings, add_at, below

_BATCH = 512  # samples in a step of Adam. A smaller one costs as much, being all overhead.
_CELL_BATCH = 128  # measured cells in that step. Each is a mean, so fewer are needed.
_CPU_WORK = 8192  # samples that are refitted at a time, which stay in the cache
# Standard deviations, beyond which a residual's gradient stops growing. The fair utility heeds deep outages.
_HUBER = 2.0
_FAIR_HUBER = 4.0
_POWER_PRECISION = 1.5  # 1 / nats² of a power as a reading of the map, which is an error of 3.5 dB
# The powers of one cell share the shadowing that the grid cannot resolve, so they count as a few at most.
_MOST_IN_A_CELL = 4.0
_CELL_HUBER = 3.0  # nats
_EFFICIENCY_PRECISION = 4.0  # 1 / nats², of its prior. That is a standard deviation of about 2 dB.


class _Inputs(NamedTuple):
    """``n`` links on the device, as :meth:`Radio.forward` takes them."""

    seen: Tensor
    corners: Corners
    field: Tensor
    changed: Tensor
    unknown: Tensor
    evidence: Tensor | None
    efficiency: Tensor | None


class _Fit(NamedTuple):
    """How the model fits ``n`` samples, or the powers in ``n`` cells."""

    rates: Tensor
    """Warped. For cells, the gains."""
    residuals: Tensor
    precisions: Tensor
    """What Huber's loss and the censoring leave of the noise's."""


class _Slopes(NamedTuple):
    """The derivatives of ``n`` samples' rates."""

    field: Tensor
    """``n × (1 + K)``: by the field at each vehicle."""
    efficiency: Tensor | None


class Learner(Stateful):
    """The shared radio, each station's field, and the samples from which both are learned."""

    _saved = saved("samples", "powers", "trainer", "tuner", "_updates", "_news")

    def __init__(
        self, settings: AwareSettings, fields: Fields, rewards: Rewards, placement: Placement
    ) -> None:
        self.settings = settings
        self.fields = fields
        self.rewards = rewards
        self.placement = placement
        self.samples = Samples(fields, settings.window, settings.interferers, placement)
        self.powers = Powers(fields, placement)
        self.trainer = RadioTrainer(placement)
        self.tuner = FieldTuner(fields, placement)
        self._updates = 0
        self._news = 0  # rewards since the last of those

    @property
    def radio(self) -> Radio:
        return self.trainer.radio

    @property
    def meter(self) -> Meter:
        return self.trainer.meter

    @property
    def scale(self) -> RateScale:
        return RateScale.of(self.rewards)

    def gain(self, seen: Tensor, rows: Tensor) -> Tensor:
        """The gain of ``6 × n × K`` observations, at the stations whose fields are in ``n`` rows."""
        return self.radio.gain(seen) + Corners.around(seen).read(self.fields.mean, rows[:, None])

    def residuals(self, stations: Ints, links: UsedLinks, rewards: Floats) -> Tensor:
        """How far the rewards of ``n`` links, at ``n`` station ids, lay above their forecasts."""
        scale = self.scale
        rates = self._rates(self._inputs(self.fields.rows(stations), links), scale)
        earned = self.placement.wide.send(rewards)
        return scale.residuals(earned, scale.rewards(rates.to(earned)))

    def add(self, stations: Ints, links: UsedLinks, rewards: Floats, *, provisional: bool = False) -> None:
        """Give ``n`` samples to ``n`` station ids. :meth:`learn` or :meth:`pretrain` learns from them."""
        self.rewards.note(rewards, provisional=provisional)
        self.samples.store(self.fields.open(stations), links, rewards)
        self._news += len(rewards)

    def add_powers(self, links: Beacons, seen: Tensor, now: float) -> None:
        """Take in any measurements that come with a period's links, which have these observations."""
        self.meter.usual.note(links.vehicle, links.power_db)
        if self.meter.in_use:
            self.powers.note(links, seen, now, self.settings.retention)

    def forget(self, stations: Ints) -> None:
        """Drop the samples, the measurements and the fields of these station ids."""
        slots = self.fields.find(stations)
        self.samples.keep(slots[slots >= 0], 0)
        self.powers.forget_stations(stations)
        self.fields.reset(slots[slots >= 0])

    def learn(self) -> Ints:
        """One update, as long as the new rewards pay for. Returns the slots of the stations that refitted."""
        news = self._news
        if not news:
            return np.empty(0, np.int64)
        self._news = 0
        self._updates += 1
        if pacing.trains(self._updates):
            self._train(pacing.adam_steps(news, self._updates))
        stations = pacing.due(self.fields, self.powers.cells, news)
        self._refit(stations, tunes=pacing.tunes(self._updates, news))
        return stations

    def pretrain(self, tick: Callable[[], None]) -> int:
        """Let the stations go through all their samples several times, as after a log. Returns the refits."""
        self._news = 0
        stations = self.fields.slots[self.fields.held.take(self.fields.slots) > 0]
        for _ in range(pacing.LOG_PASSES):
            stations = np.roll(stations, 1)  # so that each pass tunes on another
            self._train(pacing.adam_steps(len(self.samples)))
            self._refit(stations, tunes=True)
            tick()
        return pacing.LOG_PASSES * len(stations)

    @torch.inference_mode(False)
    def _train(self, steps: int) -> None:
        """Steps of Adam for the shared radio. Each batch is drawn from all stations' data."""
        count = len(self.samples)
        cells = self.powers.cells.slots
        for _ in range(steps if count else 0):
            generator = np.random.default_rng(self.trainer.steps)
            slots = self.samples.slots.take(generator.choice(count, min(count, _BATCH), replace=False))
            fit = self._fit(slots, self._stored_inputs(slots))
            outputs = fit.rates
            gradients = fit.precisions * fit.residuals / -len(slots)
            if len(cells):
                drawn = cells.take(generator.choice(len(cells), min(len(cells), _CELL_BATCH), replace=False))
                _, fit = self._fit_cells(drawn)
                weight = len(cells) / len(drawn) / count  # so that each cell counts once, as each sample does
                outputs = torch.cat([outputs, fit.rates])
                gradients = torch.cat([gradients, fit.precisions * fit.residuals * -weight])
            self.trainer.step(outputs, gradients, count, time_sharing=self.rewards.utility == "fair")

    def _refit(self, stations: Ints, *, tunes: bool) -> None:
        """A Gauss-Newton step for the fields of the stations in these slots. The first may help to tune."""
        tunes = tunes and self.settings.self_tuning and self.fields.scales is not None
        if tunes and self.tuner.unread:  # no vehicle in this process has chosen since
            self.tuner.step(self.placement.read(*self.tuner.unread))
        if self.fields.gp is not None:
            work = pacing.refit_work(self.fields, self.powers.cells, stations).cumsum()
            parts = work // _CPU_WORK if self.placement.on_cpu else np.zeros_like(work)
            for part in np.unique(parts):
                self._refit_together(stations[parts == part], tunes=tunes and not self.tuner.unread)
        self.fields.fresh[stations] = 0
        self.fields.measured[stations] = 0

    def _refit_together(self, stations: Ints, *, tunes: bool) -> None:
        send = self.placement.send
        slots, counts = self.samples.owned_by(stations)
        inputs, fit, slopes = self._linearised(slots)
        which = send(groups(counts))
        root = fit.precisions.sqrt()
        readings = inputs.corners.readings(root[:, None] * slopes.field, which)
        residuals = root * fit.residuals
        if slopes.efficiency is not None:
            self._refit_efficiencies(send(stations), which, fit, slopes.efficiency)
            self.fields.centre_efficiencies()
        if len(self.powers.cells):
            direct, direct_residuals = self._cell_readings(stations)
            readings = readings.joined(direct)
            residuals = torch.cat([residuals, direct_residuals])
        self.fields.refit(send(stations), readings, residuals)

        (earned,) = np.nonzero(self.samples.censored.take(slots[: counts[0]]) == 0)
        if tunes and len(earned):
            rows = send(earned[:: 1 + len(earned) // TUNING_ROWS])
            self.tuner.offer(
                inputs.seen[:, rows, 0], inputs.field[rows, 0], fit.residuals[rows], slopes.field[rows, 0]
            )

    def _refit_efficiencies(self, rows: Tensor, which: Tensor, fit: _Fit, slopes: Tensor) -> None:
        """Half a Gauss-Newton step for the stations in these rows, whose fields heed the same errors."""
        present = self.fields.efficiency[rows]
        weights = fit.precisions * slopes
        gradient = add_at(-_EFFICIENCY_PRECISION * present, which, weights * fit.residuals)
        curvature = add_at(torch.full_like(present, _EFFICIENCY_PRECISION), which, weights * slopes)
        self.fields.efficiency[rows] = present + gradient / curvature / 2

    @torch.inference_mode(False)
    def _linearised(self, slots: Ints) -> tuple[_Inputs, _Fit, _Slopes]:
        """Samples, their fit, and its slopes."""
        with self.trainer.frozen():
            inputs = self._stored_inputs(slots)
            variables = [one.requires_grad_() for one in (inputs.field, inputs.efficiency) if one is not None]
            fit = self._fit(slots, inputs)
            by_field, *by_efficiency = torch.autograd.grad(fit.rates.sum(), variables)
        return inputs, fit, _Slopes(by_field, by_efficiency[0] if by_efficiency else None)

    def _stored_inputs(self, slots: Ints) -> _Inputs:
        links = self.samples.links(slots, measured=self.meter.in_use)
        return self._inputs(self.placement.send(self.samples.stations(slots)), links)

    def _inputs(self, rows: Tensor, links: UsedLinks) -> _Inputs:
        seen = links.seen.transpose(0, 1).contiguous().to(self.placement.like)
        corners = Corners.around(seen)
        changed, unknown = self.placement.send(np.array([links.changed, links.unknown]))
        field = corners.read(self.fields.mean, rows[:, None])
        evidence = None if links.evidence is None else links.evidence.T.to(seen)
        efficiency = self.fields.efficiency[rows] if self.meter.in_use else None
        return _Inputs(seen, corners, field, changed, unknown, evidence, efficiency)

    def _rates(self, inputs: _Inputs, scale: RateScale) -> Tensor:
        gain, interference, kept = self.radio(inputs.seen, inputs.field, inputs.changed, inputs.unknown)
        if inputs.evidence is not None:
            trust = self.meter.trust(inputs.evidence, inputs.seen[HIDDEN, :, 0])
            gain = self.meter.gain(gain, inputs.evidence, trust)
        if inputs.efficiency is not None:
            gain = gain + self.meter.proof * inputs.efficiency
        return kept * self.meter.rate(scale.level + gain - interference, scale.level)

    def _fit(self, slots: Ints, inputs: _Inputs) -> _Fit:
        scale = self.scale
        rates = scale.warp(self._rates(inputs, scale))
        targets = scale.warp(self.placement.send(scale.rates(self.samples.reward.take(slots))))
        residuals = (targets - rates.detach()).clamp(-50, 50)
        std = self.tuner.noise**0.5

        weights: Tensor | float = 1.0
        censored = self.samples.censored.take(slots)
        if censored.any():
            bound_weights = self.placement.send(censored)
            bound_residuals, bound_precisions = below(residuals / std)
            residuals = torch.where(bound_weights > 0, std * bound_residuals, residuals)
            weights = torch.where(bound_weights > 0, bound_weights * bound_precisions + 1e-6, 1.0)

        huber = _FAIR_HUBER if scale.fair else _HUBER
        excess = (residuals.abs() / (huber * std)).clamp_min(1.0)
        return _Fit(rates, residuals, weights / (self.tuner.noise * excess))

    def _cell_readings(self, stations: Ints) -> tuple[Readings, Tensor]:
        """The measured cells of the stations in these slots, as :meth:`Fields.refit` takes readings."""
        cells, counts = self.powers.cells.owned_by(stations)
        corners, fit = self._fit_cells(cells)
        root = fit.precisions.sqrt()
        return corners.readings(root[:, None], self.placement.send(groups(counts))), root * fit.residuals

    def _fit_cells(self, slots: Ints) -> tuple[Corners, _Fit]:
        """A cell's mean power is a direct reading of the gain there. It counts once powers are trusted.

        No gradient reaches the meter, which could otherwise fit the map by ignoring the powers.
        """
        cells = self.powers.cells
        count = cells.count.take(slots)
        table = self.placement.send(np.vstack([cells.means[slots].T, count / (1 + count / _MOST_IN_A_CELL)]))
        seen = table[:COLUMNS, :, None]
        powers_db, weights = table[COLUMNS:]
        corners = Corners.around(seen)
        rows = self.placement.send(cells.stations(slots))
        gains = (self.radio.gain(seen) + corners.read(self.fields.mean, rows[:, None]))[:, 0]
        with torch.no_grad():
            residuals = self.meter.nats(powers_db) - gains
            excess = (residuals.abs() / _CELL_HUBER).clamp_min(1.0)
            precisions = _POWER_PRECISION * weights * self.meter.proof / excess
        return corners, _Fit(gains, residuals, precisions)
