"""The physical model, which all stations share. For vehicle v at a station that also hears vehicles u:

    ratio = exp(level + gain(v)) / (1 + Σ exp(gain(u) + overlap(v, u) + aim(u)))
    rate = kept · log(1 + ratio) / N^γ

- *gain* is the station's own field, plus curves in distance, in bearing, and in what lies along the line.
- *overlap* is how much of u the beam on v takes in: curves in their bearings and elevations.
- *aim* is how much u sends this way: a curve in the angle between this station and the one that u uses.
- *kept* is 1, less a share after a handover. The moments of the rewards set *level*.
- *N* vehicles use the station. γ comes out as 1 where they take turns, and 0 where all have the whole band.

All terms are in nats. The curves start from a rough prior for any radio, and are learned from rewards.
``meter.py`` says how a measured power changes v's gain and the rate.
"""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from mmkernel.gp import look_up

COLUMNS = 6
BEARING, RANGE, DEPTH, GAP, HIDDEN, AIM = range(COLUMNS)
"""The first dimension of *observations*, which are vehicles as a station sees them.

They hold the bearing from 0 to 2π; log(distance / 100 m); the depth of buildings and the gap in the tracks
along the line, and how surely it is blocked, each from 0 to 1; and the aim in radians.
"""
SERVED_HERE = -math.pi / 6
NOBODY = -1.0
"""Values of :data:`AIM`: for a vehicle that sends to this very station, and for an absent interferer."""
AIM_PRIOR = [0.7, 0.5, 0.2, 0.0, -0.3, -0.3, -0.3, -0.3]
TYPICAL = 255
"""In a pattern, the id of the row that has the mean reward, at which fair prices hold."""

_SECTORS = 24  # of bearing, each with side lobes of its own, since those depend on where a panel steers
_NEAR = 0.3  # radians; it parts two curves, and is no beam's width
_LAST = 0.9999  # the end of a curve, short of its last knot


class Curves(nn.Module):
    """A sum of piecewise-linear functions on [0, 1]. The parameters are the knots' offsets from their priors.

    Args:
        priors: The heights of each function's knots. Several rows of them are alternatives.
    """

    prior: Tensor
    knots: Tensor
    starts: Tensor

    def __init__(self, **priors: ArrayLike) -> None:
        super().__init__()
        tables = [torch.tensor(np.array(prior, float)) for prior in priors.values()]
        knots, sizes = torch.tensor([(one.shape[-1], one.numel()) for one in tables]).T.double()
        self.register_buffer("prior", torch.cat([one.view(-1) for one in tables]), persistent=False)
        self.register_buffer("knots", knots[:, None], persistent=False)
        self.register_buffer("starts", (sizes.cumsum(0) - sizes)[:, None], persistent=False)
        self.offsets = nn.Parameter(torch.zeros_like(self.prior))

    @property
    def heights(self) -> Tensor:
        return self.prior + self.offsets

    def forward(self, shares: list[Tensor], rows: list[Tensor] | None = None) -> Tensor:
        """Read each function at a share of the way along one of its rows. All have the result's shape."""
        places = torch.stack(shares).flatten(1).clamp_(0.0, _LAST).mul_(self.knots - 1).add_(self.starts)
        if rows is not None:
            places.addcmul_(torch.stack(rows).flatten(1), self.knots)
        return interpolate(self.heights, places).sum(0).view_as(shares[0])


def interpolate(heights: Tensor, places: Tensor) -> Tensor:
    """Heights, read between their indices."""
    below = places.long().reshape(-1)
    start = look_up(heights, below).view(places.shape)
    rise = look_up(heights.diff(), below).view(places.shape)
    return torch.addcmul(start, rise, places.frac())


def read_aim(heights: Tensor, aims: Tensor) -> Tensor:
    """The aim's curve at these aims."""
    shares = (aims - SERVED_HERE).div_(math.pi - SERVED_HERE).clamp_(0.0, _LAST)
    return interpolate(heights, shares.mul_(len(heights) - 1))


def angle_between(a: Tensor, b: Tensor) -> Tensor:
    """From 0 to π, for bearings from 0 to 2π."""
    return math.pi - ((a - b).abs() - math.pi).abs()


class Radio(nn.Module):
    """The curves, the share of a reward that a handover loses, and γ. Each parameter's prior mean is 0."""

    def __init__(self) -> None:
        super().__init__()
        self.path = Curves(
            distance=[4.0, 3.5, 2.0, 0.0, -2.0, -4.0, -6.0, -8.0],
            bearing=[0.0] * 13,
            depth=[1.5, 1.5, 0.5, 0.0, -1.0, -2.5, -4.0],
            gap=[0.5, 0.5, 0.0, -0.5, -1.0, -1.5],
        )
        self.beam = Curves(
            azimuth=[
                [5.0, 4.5, 3.5, 2.0, 1.0, 0.5, 0.0, 0.0, -0.5],  # both lines are clear
                [4.0, 3.5, 3.0, 2.0, 1.5, 1.0, 0.5, 0.0, 0.0],
            ],
            elevation=[np.linspace(0.0, -1.5, 10)] * 2,  # near in bearing, and far
            side_lobes=np.zeros((_SECTORS, 17)),  # from left to right, for each sector that v may be in
        )
        self.victim = Curves(bearing=[0.0] * 13, hidden=[0.0] * 3)
        self.aim = Curves(aim=AIM_PRIOR)
        self.unknown_load, self.handover, self.time_sharing = (
            nn.Parameter(self.aim.prior.new_zeros(())) for _ in range(3)
        )

    def forward(
        self, seen: Tensor, field: Tensor, changed: Tensor, unknown: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For ``n`` links: the gain, the nats that other vehicles take from it, and the share that is kept.

        Args:
            seen: ``6 × n × (1 + K)`` observations: each link's own vehicle, then ``K`` interferers.
            field: ``n × (1 + K)``: the station's field at each.
            changed: ``n``: 1 after a handover, else 0.
            unknown: ``n``: 1 where nothing is known of the other vehicles, as in a log.
        """
        gain = self.gain(seen) + field
        directions = directions_of(seen)
        aims = seen[AIM, :, 1:]
        powers = power(gain[:, 1:] + self.overlap(directions[..., :1], directions[..., 1:])) * self.aimed(
            aims
        )
        interference = powers.sum(1).log1p() - self.unknown_load * unknown
        kept = (1 - self.handover * changed) * self.time_share(served_here(aims))
        return gain[:, 0], interference, kept

    def gain(self, seen: Tensor) -> Tensor:
        """The shared part of the gain of ``6 × …`` observations."""
        return self.path([(seen[RANGE] + 3) / 7, seen[BEARING] / math.tau, seen[DEPTH], seen[GAP]])

    def overlap(self, own: Tensor, others: Tensor) -> Tensor:
        """``n × K``, from the ``3 × n × 1`` and ``3 × n × K`` that :func:`directions_of` gives."""
        own_bearing, own_dip, own_hidden = own
        bearing, dip, hidden = others
        sector = own_bearing / math.tau
        turns = (bearing - own_bearing) / math.tau
        turns = turns - turns.round()
        apart = math.tau * turns.abs()
        azimuth = (1 + apart / 0.1).log2() / math.log2(1 + math.pi / 0.1)
        elevation = _sqrt((own_dip - dip).abs() / 0.8)
        side = 0.5 + _sqrt(apart / (2 * math.tau)).copysign(turns)
        either_hidden = torch.maximum(own_hidden, hidden).round()
        rows = [either_hidden, apart > _NEAR, ((sector * _SECTORS).floor() % _SECTORS).expand_as(apart)]
        return self.beam([azimuth, elevation, side], rows) + self.victim([sector, own_hidden])

    def aimed(self, aims: Tensor) -> Tensor:
        """exp(aim), and 0 for an absent interferer."""
        return power(read_aim(self.aim.heights, aims)) * (aims > NOBODY)

    def time_share(self, served: Tensor) -> Tensor:
        """N^−γ, from ``n × K`` flags of the interferers that use the same station."""
        return power(-self.time_sharing * served.sum(1, dtype=self.time_sharing.dtype).log1p())


def directions_of(seen: Tensor) -> Tensor:
    """``3 × …``: what a beam tells apart of observations. That is the bearing, the dip and the blockage.

    The dip is the sine of the angle down from a mast of 10 m. That height only spaces the knots.
    """
    dip = (1 + 100 * power(2 * seen[RANGE])).rsqrt()
    return torch.stack([seen[BEARING], dip, seen[HIDDEN]])


def served_here(aims: Tensor) -> Tensor:
    """Which of these aims are :data:`SERVED_HERE`, at any precision."""
    return (aims < 0) & (aims > NOBODY)


def power(nats: Tensor) -> Tensor:
    """exp, kept within the range of a float32. On a CPU, exp2 is the faster."""
    return (nats.clamp(-40, 40) * (1 / math.log(2))).exp2()


def _sqrt(values: Tensor) -> Tensor:
    return values.rsqrt().reciprocal_()  # faster than sqrt on a CPU
