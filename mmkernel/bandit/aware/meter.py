"""What measured powers mean, which all stations share. For a link whose map gives the gain g:

    gain = g + trust · (curve(power) + change − g) + efficiency
    rate = stretch · (softplus(ratio) − cap · softplus(ratio − knee))

- *curve* turns the link's latest measurement from decibels into the model's nats.
- *change* is how far the map has moved along the vehicle's path since that measurement.
- *trust* lies between 0 and 1. It depends on the measurement's age, on how far the vehicle has moved since,
  and on whether the line is blocked, since the map knows a blocked line less well.
- *efficiency* is the station's own, since the same power earns less in a narrower or a busier band.
- *stretch* and *cap* shape the rate. A map alone can absorb these last three, but a measured signal cannot.
  They count once the measurements have earned some trust.

All are learned from rewards alone, so measurements that say nothing of the rewards lose their trust.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from mmkernel.bandit.aware.radio import Curves
from mmkernel.bandit.moments import UsualPower

EVIDENCE = 4
POWER, AGE, MOVED, CHANGE = range(EVIDENCE)
"""The first dimension of *evidence*, which is the latest measurement of each link.

It holds the power in dB; 1 + the periods since then, or 0 for a link that has none; the metres that the
vehicle has moved; and the change of the map, in nats.
"""

_NATS_A_DB = math.log(10) / 10
_SPAN_DB = 120.0  # of the curve's knots, about the usual power. Beyond them it is straight.
_OLDEST = 32.0  # periods, at the last knot of the trust
_FURTHEST_M = 64.0  # likewise
_KNEE = 2.0  # nats above the mean rate, where the search for a cap starts
_USUAL_GAIN = 2.0  # nats: where the usual power starts, which is the gain of a clear line of 100 m
_USUAL_PLACE = 2 / 3  # of the way along the curve, since most powers are weaker than the usual
_MOST_CAP = 0.95  # so that a stronger link is still a little better
# Trust is proved above a bar, which starts just over the first trust, and sinks once useless powers have had
# the time to lose theirs. Those end near 0.01, and powers with errors of 6 dB near 0.4.
_FIRST_BAR = 0.35
_LAST_BAR = 0.1
_SINKING_STEPS = 50
_WHOLE_PROOF = 0.25  # above the bar
_STRIDE = 3.0  # nats in a unit of the offset and the knee, which have further to go than a knot
# Logits by age: a third when fresh, and half that a period later. With more, useless powers did lasting harm.
_FIRST_TRUST = -0.7 - np.arange(6.0)


class Meter(nn.Module):
    """The curve, the trust and the cap. Each parameter's prior mean is 0."""

    fresh_trust: Tensor
    """Of a measurement that has just been made, on a line that may or may not be blocked."""
    proof: Tensor
    """From 0 to 1: how far that trust has been earned. Without it, powers teach the maps nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.curve = Curves(power=np.zeros(9))
        self.confidence = Curves(age=_FIRST_TRUST, moved=np.zeros(5), hidden=np.zeros(2))
        zero = self.curve.prior.new_zeros(())
        self.offset = nn.Parameter(zero.clone())
        self.log_slope = nn.Parameter(zero.clone())
        self.log_stretch = nn.Parameter(zero.clone())
        self.cap = nn.Parameter(zero.clone())
        self.knee = nn.Parameter(zero.clone())
        self.usual = UsualPower()
        self.register_buffer("fresh_trust", zero.clone())
        self.register_buffer("proof", zero.clone())
        self.settle(steps=0)

    @property
    def factors(self) -> list[nn.Parameter]:
        """The parameters that multiply a whole rate or gain, so that a small step moves it far."""
        return [self.log_slope, self.log_stretch, self.cap]

    @property
    def in_use(self) -> bool:
        """Whether anything has been measured. Until then the meter changes nothing."""
        return self.usual.count > 0

    def nats(self, powers_db: Tensor) -> Tensor:
        """The gains that these powers stand for."""
        relative_db = (powers_db - self.usual.mean).clamp_(self.usual.LOWEST_DB, self.usual.HIGHEST_DB)
        intercept = _USUAL_GAIN + _STRIDE * self.offset
        line = torch.addcmul(intercept, relative_db, self.log_slope.exp(), value=_NATS_A_DB)
        return line + self.curve([relative_db / _SPAN_DB + _USUAL_PLACE])

    def trust(self, evidence: Tensor, hidden: Tensor) -> Tensor:
        """From 0 to 1, for ``4 × n`` evidence on lines that are this surely blocked."""
        age = evidence[AGE].clamp_min(1.0).log2() / math.log2(_OLDEST)
        moved = (evidence[MOVED] / _FURTHEST_M).sqrt()
        return self.confidence([age, moved, hidden]).sigmoid() * evidence[AGE].sign()

    @torch.no_grad()
    def settle(self, steps: int) -> None:
        """After so many ``steps`` of learning: keep the cap within its range, and update the proof."""
        self.cap.clamp_(0.0, _MOST_CAP)
        zero = self.offset.new_zeros(1)
        self.fresh_trust = self.confidence([zero, zero, zero + 0.5]).sigmoid()[0]
        bar = _LAST_BAR + (_FIRST_BAR - _LAST_BAR) * math.exp(-steps / _SINKING_STEPS)
        self.proof = ((self.fresh_trust - bar) / _WHOLE_PROOF).clamp_(0.0, 1.0)

    def gain(self, mapped: Tensor, evidence: Tensor, trust: Tensor) -> Tensor:
        """The gains of ``n`` links, from those on the map and their ``4 × n`` evidence."""
        return torch.lerp(mapped, self.nats(evidence[POWER]) + evidence[CHANGE], trust)

    def rate(self, ratio: Tensor, level: float) -> Tensor:
        """The rates at these logarithms of signal over interference and noise."""
        if not self.in_use:
            return softplus(ratio)
        stretch, ratio, excess = self._shape(ratio, level)
        return stretch * (softplus(ratio) - self.proof * self.cap * softplus(excess))

    def slope(self, ratio: Tensor, level: float) -> Tensor:
        """The derivative of :meth:`rate`."""
        if not self.in_use:
            return ratio.sigmoid()
        stretch, ratio, excess = self._shape(ratio, level)
        return stretch * (ratio.sigmoid() - self.proof * self.cap * excess.sigmoid())

    def _shape(self, ratio: Tensor, level: float) -> tuple[Tensor, Tensor, Tensor]:
        """The stretch; the ratio, moved to keep the mean rate; and how far the ratio is past the knee."""
        stretch = (self.proof * self.log_stretch).exp()
        above_mean = ratio - level
        return stretch, above_mean + level / stretch, above_mean - (_KNEE + _STRIDE * self.knee)
