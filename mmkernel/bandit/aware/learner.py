"""How stations learn. Those with the most news refit their fields together, and improve the shared model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from mmkernel.arrays import Floats, Ints
from mmkernel.bandit.aware.field import VARIANCE, Corners, Fields, as_contexts
from mmkernel.bandit.aware.radio import BEARING, COLUMNS, HIDDEN, RANGE, Radio
from mmkernel.bandit.aware.scale import RateScale
from mmkernel.bandit.aware.settings import STARTING_KERNEL, AwareSettings
from mmkernel.bandit.moments import Moments
from mmkernel.bandit.shell.monitor import Conversion
from mmkernel.bandit.shell.tuner import KernelTuner
from mmkernel.bandit.slots import SlotMap, column, owned_keys, split_keys
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.censored import below
from mmkernel.gp import Placement
from mmkernel.io import State
from mmkernel.ragged import distinct, earlier, groups, spans

_MOST_SAMPLES = 1 << 20  # of all stations together
_REWARDS_A_REFIT, _CALLS_A_REFIT = 48, 6  # a station is due after so many rewards, or so many calls' worth
_FIELD_COST, _WORK = 256, 500  # in samples: a refit beside its own, and a call's budget ÷ √(new rewards)
_CPU_BATCH = 8192  # samples at a time, which stay in the cache
LOG_PASSES, _MOST_STEPS, _REWARDS_A_STEP, _BATCH = 8, 8, 200, 512
_FIRST_RATE, _LEAST_RATE, _HANDOVER_STD = 0.1, 0.005, 0.03  # the last is a prior's; the curves' is 1 nat
_EAGER_UPDATES = 60  # after these, the shared model learns in every second one
_NOISE = 1.0  # the variance of the residuals in nats², until it is tuned
_TUNING_ROWS, _REWARDS_A_TUNING, _UPDATES_A_TUNING = 192, 100, 6
_NOTHING = 0.01  # of the mean reward
_DRIFT = 0.15  # of a scale's logarithm, before the grid's covariance is made again
# Standard deviations, beyond which a residual's gradient stops growing. A fair utility heeds the deep ones.
_HUBER = {False: 2.0, True: 4.0}


class Links(NamedTuple):
    """``n`` links in use, with all that is to explain their rewards."""

    seen: Tensor
    """``n × 6 × (1 + K)`` float32 observations."""
    changed: Floats
    unknown: Floats
    censored: Floats | float = 0.0
    """0 for a reward that was earned. Otherwise the reward is an upper bound, and this is its weight."""


class Samples(SlotMap):
    """Each station's newest links and their rewards, under its slot and their number."""

    seen: Tensor
    changed: Floats = column(0.0, np.float32)
    unknown: Floats = column(0.0, np.float32)
    censored: Floats = column(0.0, np.float32)
    reward: Floats = column(0.0)


class _Batch(NamedTuple):
    """``n`` samples on the device, as :meth:`Radio.forward` takes them, with their rewards in nats."""

    seen: Tensor
    corners: Corners
    field: Tensor
    target: Tensor
    changed: Tensor
    unknown: Tensor
    censored: Tensor | None


def blank_link(settings: AwareSettings, placement: Placement) -> Tensor:
    """One row of :attr:`Links.seen`."""
    return placement.like.new_zeros(COLUMNS, 1 + settings.interferers, dtype=torch.float32)


class Learner(Stateful):
    """The shared ``radio``, each station's field, and the samples from which both are learned."""

    _saved = saved(
        "samples", "moments", "lowest", "utility", "steps", "noise", lessons="updates", scales="_tuner"
    )

    @torch.inference_mode(False)
    def __init__(self, settings: AwareSettings, fields: Fields, placement: Placement) -> None:
        self.settings, self.fields, self._placement = settings, fields, placement
        self.radio = Radio().to(placement.like)
        shares = self.radio.handover, self.radio.time_sharing
        curves = [one for one in self.radio.parameters() if all(one is not share for share in shares)]
        parts = [{"params": curves}, *({"params": [share]} for share in shares)]
        self._optimiser = torch.optim.Adam(parts, betas=(0.8, 0.99), eps=1e-3, fused=True)
        self.utility = settings.utility
        self.samples = Samples(seen=column(blank_link(settings, placement)))
        self.moments, self.lowest, self.steps, self.updates = Moments(), math.inf, 0, 0
        self.noise, self._tuner = _NOISE, KernelTuner(STARTING_KERNEL, VARIANCE, _NOISE)
        self.unread: list[Tensor] = []
        """At most one table for :meth:`tune`, which waits for the device's next copy to the host."""

    @property
    def scale(self) -> RateScale:
        return RateScale.of(self.moments, self.lowest, self.utility)

    @property
    def nbytes(self) -> int:
        """A gradient, or the shared parameters, as stations pass them to each other in single precision."""
        return 4 * sum(one.numel() for one in self.radio.parameters())

    def gain(self, seen: Tensor, rows: Tensor) -> Tensor:
        """The gain of ``6 × n × K`` observations, at the stations whose fields are in ``n`` rows."""
        return self.radio.gain(seen) + Corners.around(seen).read(self.fields.mean, rows[:, None])

    def add(self, stations: Ints, links: Links, rewards: Floats) -> None:
        """Give ``n`` samples to the stations in these slots, which keep their newest."""
        fields, samples = self.fields, self.samples
        self.moments.add(rewards)
        self.lowest = min(self.lowest, float(rewards.min()))
        slots = samples.add(owned_keys(stations, fields.stored.take(stations) + earlier(stations)))
        samples.seen[self._placement.send(slots)], samples.reward[slots] = links.seen, rewards
        samples.changed[slots], samples.unknown[slots] = links.changed, links.unknown
        samples.censored[slots] = links.censored
        fields.paid[stations[rewards > _NOTHING * self.moments.mean]] = True
        for count in (fields.stored, fields.held, fields.fresh):
            np.add.at(count, stations, 1)
        self.keep(distinct(stations)[0], min(self.settings.window, _MOST_SAMPLES // len(fields)))

    def revived(self, stations: Ints, rewards: Floats) -> Ints:
        """Of ``n`` ids with new rewards, those that gave nothing so far and now give a fair rate.

        Its logarithm puts a dead station's field so low that new rewards would take long to lift it.
        """
        slots = self.fields.find(stations)
        dead = (self.fields.held.take(slots) > 0) & ~self.fields.paid.take(slots)
        return np.unique(stations[dead & (rewards > self.moments.mean / 2) & self.scale.fair])

    def convert(self, rewards: Conversion) -> None:
        """Put all rewards into another unit."""
        slots = self.samples.slots
        self.samples.reward[slots] = rewards(self.samples.reward[slots])
        self.moments = self.moments.converted(rewards.scale, rewards.offset)
        self.lowest = float(self.samples.reward[slots].min(initial=math.inf))

    def keep(self, stations: Ints, count: Ints | int) -> None:
        """Drop all but the newest ``count`` samples of the stations in these distinct slots."""
        held = self.fields.held.take(stations)
        if (excess := np.maximum(held - count, 0)).any():
            numbers = spans(self.fields.stored.take(stations) - held, excess)
            self.samples.forget(owned_keys(stations.repeat(excess), numbers))
            self.fields.held[stations] -= excess

    def learn(self, rewards: int) -> Ints:
        """One update, as long as so many new ``rewards`` pay for. Returns the stations that refitted."""
        self.updates += 1
        if self.updates < _EAGER_UPDATES or self.updates % 2 == 0:
            self.train(rewards)
        tunes = self.updates % min(1 + _REWARDS_A_TUNING // rewards, _UPDATES_A_TUNING) == 0
        self.refit(stations := self._due(rewards), tunes=tunes)
        return stations

    def _due(self, rewards: int) -> Ints:
        """The slots of the stations with the most news."""
        slots = self.fields.slots
        fresh, held = self.fields.fresh.take(slots), self.fields.held.take(slots)
        enough = min(_REWARDS_A_REFIT, _CALLS_A_REFIT * rewards + 1)
        news = fresh / np.minimum(enough, 1 + (held - fresh).clip(0) / 4)
        order = np.argsort(-news, kind="stable")[: np.count_nonzero(news >= 1)]
        work = held.take(order) + _FIELD_COST
        return slots.take(order[work.cumsum() - work < _WORK * rewards**0.5])

    def pretrain(self, tick: Callable[[], None] = lambda: None) -> int:
        """Let the stations go through all their samples several times, as after a log. Returns the refits."""
        stations = self.fields.slots[self.fields.held.take(self.fields.slots) > 0]
        for _ in range(LOG_PASSES):
            self.train(len(self.samples))
            self.refit(stations := np.roll(stations, 1), tunes=True)
            tick()
        return LOG_PASSES * len(stations)

    @torch.inference_mode(False)
    def train(self, rewards: int) -> None:
        """As many steps of Adam for the shared model as so many new ``rewards`` pay for.

        Each batch is drawn from all stations' samples. The prior enters as weight decay.
        """
        samples, (curves, handover, time_sharing) = self.samples, self._optimiser.param_groups
        for _ in range(min(1 + rewards // _REWARDS_A_STEP, _MOST_STEPS) if len(samples) else 0):
            drawn = np.random.default_rng(self.steps).choice(len(samples), min(len(samples), _BATCH), False)
            rates, residuals, precision = self._score(self._batch(samples.slots.take(drawn)))
            self._optimiser.zero_grad()
            rates.backward(precision * residuals / -len(drawn))
            rate = max(_FIRST_RATE / math.sqrt(1 + self.steps / 20), _LEAST_RATE)
            curves.update(lr=rate, weight_decay=1 / len(samples))
            handover.update(lr=rate / 10, weight_decay=1 / len(samples) / _HANDOVER_STD**2)
            time_sharing.update(lr=rate * (self.utility == "fair"), weight_decay=1 / len(samples))
            self._optimiser.step()
            self.radio.handover.data.clamp_(0.0, 0.99)
            self.radio.time_sharing.data.clamp_(0.0, 1.0)
            self.steps += 1

    def refit(self, stations: Ints, *, tunes: bool) -> None:
        """A Gauss-Newton step for the fields of the stations in these slots. The first may help to tune."""
        tunes = tunes and self.settings.self_tuning and self.fields.scales is not None
        if tunes and self.unread:  # no vehicle in this process has chosen since
            self.tune(*self._placement.read(*self.unread))
        work = (self.fields.held.take(stations) + _FIELD_COST).cumsum() // _CPU_BATCH * self._placement.on_cpu
        for part in np.unique(work) if self.fields.gp else ():
            self._refit(stations[work == part], tunes and not self.unread)
        self.fields.fresh[stations] = 0

    def _refit(self, stations: Ints, tunes: bool) -> None:
        (slots, counts), send = self.samples.owned_by(stations), self._placement.send
        self.radio.requires_grad_(False)
        with torch.inference_mode(False):
            batch = self._batch(slots)
            batch.field.requires_grad_()
            rates, residuals, precision = self._score(batch)
            (slopes,) = torch.autograd.grad(rates, batch.field, root := precision.sqrt())
        self.radio.requires_grad_(True)
        readings = batch.corners.readings(slopes, send(groups(counts)))
        self.fields.refit(send(stations), readings, root * residuals)
        if not tunes:
            return
        (earned,) = np.nonzero(self.samples.censored.take(slots[: counts[0]]) == 0)
        if len(earned):  # each reward is taken as a reading of the field at its own vehicle
            rows = send(earned[:: 1 + len(earned) // _TUNING_ROWS])
            own, slope = batch.seen[:, rows, 0], (slopes[rows, 0] / root[rows]).clamp_min(0.2)
            values, amplitude = batch.field[rows, 0] + residuals[rows] / slope, 1 + own[HIDDEN]
            self.unread = [torch.stack([own[BEARING], own[RANGE], values / amplitude, slope * amplitude])]

    def tune(self, table: Floats) -> None:
        """A step for the scales and variances, from one station's bearings, ranges, readings and slopes."""
        (bearings, ranges, values, slopes), fields, self.unread = table, self.fields, []
        values = values - values.mean()  # the station's level is not the kernel's to explain
        self._tuner.step(as_contexts(bearings, ranges, logarithmic=True), values, slopes**-2.0)
        (fields.prior_variance, self.noise), tuned = self._tuner.variances, self._tuner.scales
        if fields.scales and any(abs(math.log(tuned[name] / fields.scales[name])) > _DRIFT for name in tuned):
            fields.set_scales(fields.scales | tuned)

    def _batch(self, slots: Ints) -> _Batch:
        samples, send, (floor, unit, *_) = self.samples, self._placement.send, self.scale
        seen = samples.seen.index_select(0, send(slots)).transpose(0, 1).contiguous().to(self._placement.like)
        corners, rows = Corners.around(seen), send(split_keys(samples.keys.take(slots))[0])
        targets = (samples.reward.take(slots) - floor) / unit
        censored = samples.censored.take(slots)
        target, changed, unknown = send(np.array([targets, samples.changed[slots], samples.unknown[slots]]))
        field = corners.read(self.fields.mean, rows[:, None])
        bounds = send(censored) if censored.any() else None
        return _Batch(seen, corners, field, target, changed, unknown, bounds)

    def _score(self, batch: _Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The warped rates, their residuals, and the precision that Huber's loss gives each."""
        scale = self.scale
        rates = scale.warp(self.radio(batch.seen, batch.field, scale.level, batch.changed, batch.unknown))
        residuals, std = (scale.warp(batch.target) - rates.detach()).clamp(-50, 50), self.noise**0.5
        weights: Tensor | float = 1.0
        if batch.censored is not None:
            bounds, (residual, precision) = batch.censored > 0, below(residuals / std)
            residuals = torch.where(bounds, std * residual, residuals)
            weights = torch.where(bounds, batch.censored * precision + 1e-6, 1.0)
        excess = (residuals.abs() / (_HUBER[scale.fair] * std)).clamp_min(1.0)
        return rates, residuals, weights / (self.noise * excess)

    def state_dict(self) -> State:
        adam = [*self._optimiser.state_dict()["state"].values()]
        tensors = {"radio": dict(self.radio.state_dict()), "optimiser": adam, "unread": self.unread}
        return super().state_dict() | tree_map_only(Tensor, lambda one: one.cpu().numpy().copy(), tensors)

    @torch.inference_mode(False)
    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        radio, adam = tree_map_only(np.ndarray, torch.tensor, [state["radio"], state["optimiser"]])
        self.radio.load_state_dict(radio)
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": dict(enumerate(adam))})
        self.unread = [self._placement.send(np.array(table)) for table in state["unread"]]
