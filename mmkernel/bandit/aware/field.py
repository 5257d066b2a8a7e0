"""Each station's own part of the gain: a GP over bearing and distance, kept at the nodes of a polar grid."""

import math
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mmkernel.bandit.aware.radio import BEARING, HIDDEN, RANGE
from mmkernel.bandit.aware.settings import STARTING_KERNEL
from mmkernel.bandit.network import Stations
from mmkernel.bandit.slots import column
from mmkernel.basics import Floats, Ints
from mmkernel.context import ANGLE, COLUMNS, DISTANCE
from mmkernel.gp import GridGP, Placement, Readings
from mmkernel.io import State
from mmkernel.kernels import MmWaveKernel

# The grid's nodes are 6.5 m apart across a line of 100 m and 20 m along it, which resolves a street.
BEARINGS = 96
RINGS = 32
_INNERMOST = -2.5  # log(distance / 100 m): 8 m
_OUTERMOST = 3.5  # 3.3 km
VARIANCE = 0.6
"""Of a field, in nats², until it is tuned. That is 3.4 dB of shadowing on a clear line."""
_LEVEL = 0.5  # the variance of a station's own level, as a share of the field's
_STEEPEST = 4  # vehicles of a sample that teach the field. The nearest interferers drown the others.


def as_contexts(bearings: Floats, ranges: Floats, *, logarithmic: bool) -> Floats:
    """``… × 5`` rows for the kernel, with station, Doppler and count at 0.

    Distance is in metres, or if ``logarithmic`` is the logarithm of its ratio to the innermost ring's.
    """
    rows = np.zeros((*np.broadcast_shapes(bearings.shape, ranges.shape), len(COLUMNS)))
    rows[..., ANGLE] = np.where(bearings < math.pi, bearings, bearings - math.tau)
    rows[..., DISTANCE] = ranges - _INNERMOST if logarithmic else 100 * np.exp(ranges)
    return rows


def grid_contexts(logarithmic: bool) -> Tensor:
    """``bearings × rings × 5``: the nodes as the kernel sees them."""
    bearings = np.arange(BEARINGS) * math.tau / BEARINGS
    ranges = np.linspace(_INNERMOST, _OUTERMOST, RINGS)
    return torch.from_numpy(as_contexts(bearings[:, None], ranges, logarithmic=logarithmic))


def cells_of(seen: Floats) -> Ints:
    """A number for the square of the grid that holds each of ``6 × n`` observations.

    A square that has both clear and blocked lines has a number for each.
    """
    spoke = (seen[BEARING] * (BEARINGS / math.tau)).astype(np.int64)
    out = (seen[RANGE] - _INNERMOST) / (_OUTERMOST - _INNERMOST)
    ring = (out.clip(0, 1) * (RINGS - 1)).astype(np.int64)
    return 2 * (spoke * RINGS + ring) + (seen[HIDDEN] > 0.5)


class Corners(NamedTuple):
    """``4 × …``: the nodes around observations, and the weights that interpolate them.

    A blocked line may get a strong reflection or nothing, so there the weights amplify the field.
    """

    nodes: Tensor
    weights: Tensor

    @classmethod
    def around(cls, seen: Tensor) -> "Corners":
        turn = seen[BEARING] * (BEARINGS / math.tau)
        out = ((seen[RANGE] - _INNERMOST) / (_OUTERMOST - _INNERMOST)).clamp_(0, 0.9999) * (RINGS - 1)
        spokes = torch.stack([turn, turn + 1]).long() % BEARINGS
        rings = torch.stack([out.long(), out.long() + 1])
        by_spoke = torch.stack([1 - turn.frac(), turn.frac()]) * (1 + seen[HIDDEN])
        by_ring = torch.stack([1 - out.frac(), out.frac()])
        nodes = (spokes * RINGS)[:, None] + rings
        weights = by_spoke[:, None] * by_ring
        return cls(nodes.flatten(0, 1), weights.flatten(0, 1))

    def read(self, grids: Tensor, which: Tensor) -> Tensor:
        """Interpolate, for each observation, ``which`` of ``g × …`` grids."""
        places = (self.nodes + which * grids[0].numel()).view(-1)
        return (grids.view(-1).index_select(0, places).view_as(self.weights) * self.weights).sum(0)

    def readings(self, slopes: Tensor, which: Tensor) -> Readings:
        """Sums of ``n × K`` observations times their ``slopes``, each in ``which`` of some grids.

        Only the steepest few of each sum are kept.
        """
        steepest = slopes.abs().topk(min(_STEEPEST, slopes.shape[1]), sorted=False).indices
        corners = steepest.expand(4, -1, -1)
        nodes = self.nodes.gather(2, corners) + which[:, None] * (BEARINGS * RINGS)
        weights = self.weights.gather(2, corners) * slopes.gather(1, steepest)
        return Readings(
            nodes.transpose(0, 1).contiguous().flatten(1), weights.transpose(0, 1).contiguous().flatten(1)
        )


class Fields(Stations):
    """The posterior of every station's field. With no ``kernel`` the fields stay zero.

    Args:
        scales: The options of the default kernel, which sees log distance. None for a user's kernel.
    """

    mean: Tensor
    weights: Tensor
    """The mean is the prior's covariance times these."""
    variance: Tensor
    """In squares of four nodes, as a share of the prior's."""
    efficiency: Tensor
    """In nats: how much more a measured power earns here than at the usual station."""
    stored: Ints = column(0)
    """How many samples the station has been given."""
    held: Ints = column(0)
    """How many of them it keeps."""
    fresh: Ints = column(0)
    """How many it has not yet learned from."""
    measured: Ints = column(0)
    """How many measurements it has not yet learned from."""

    def __init__(self, kernel: Kernel | None, scales: State | None, placement: Placement) -> None:
        like = placement.like
        grid = like.new_zeros(BEARINGS, RINGS)
        squares = like.new_ones(BEARINGS // 2, RINGS // 2)
        super().__init__(
            mean=column(grid),
            weights=column(grid),
            variance=column(squares),
            efficiency=column(like.new_zeros(())),
        )
        self._send = placement.send
        self.prior_variance = VARIANCE
        self.scales = scales
        self.starting_scales = scales or STARTING_KERNEL
        self.gp = None if kernel is None else GridGP(kernel, grid_contexts(bool(scales)), _LEVEL, like)
        spoke, ring = np.divmod(np.arange(BEARINGS * RINGS), RINGS)
        self._squares = placement.send(spoke // 2 * (RINGS // 2) + ring // 2)

    def set_scales(self, scales: State) -> None:
        """Give the default kernel these options. Each field follows at its next refit."""
        self.scales = scales
        self.gp = self.gp and GridGP(MmWaveKernel(**scales), grid_contexts(True), _LEVEL, self.mean)

    def fix_kernel(self, kernel: Kernel) -> None:
        """Use a kernel in metres in place of the default one."""
        self.scales = None
        self.gp = self.gp and GridGP(kernel, grid_contexts(False), _LEVEL, self.mean)

    def rows(self, stations: Ints) -> Tensor:
        """Where these ids' grids are. One that has had no sample gets the prior's."""
        return self._send(self.find(stations) % len(self.mean))

    def at(self, rows: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation at observations, in nats."""
        corners = Corners.around(seen)
        share = Corners(self._squares[corners.nodes], corners.weights).read(self.variance, rows)
        return corners.read(self.mean, rows), (self.prior_variance * share * (1 + seen[HIDDEN])).sqrt()

    def centre_efficiencies(self) -> None:
        """Keep their mean at 0 over the stations with samples, so that one without is the usual station."""
        slots = self.slots
        used = self._send(slots[self.held.take(slots) > 0])
        self.efficiency[used] -= self.efficiency[used].mean()

    def refit(self, rows: Tensor, readings: Readings, residuals: Tensor) -> None:
        """A Gauss-Newton step towards the most probable fields in these rows.

        The ``readings`` are the rates, linearised at the present fields. They and their ``residuals`` are in
        standard deviations of the noise.
        """
        if self.gp is not None:
            mean = self.mean[rows]
            std = self.prior_variance**0.5  # the GP's own prior has variance 1
            values = std * (readings.read(mean) + residuals)
            readings = readings._replace(slopes=std * readings.slopes)
            self.weights[rows], self.mean[rows] = self.gp.improve(self.weights[rows], readings, values)
            self.variance[rows] = self.gp.variance(readings, mean)

    def state_dict(self) -> State:
        return super().state_dict() | {"scales": self.scales, "prior_variance": self.prior_variance}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.prior_variance = state["prior_variance"]
        if state["scales"] and state["scales"] != self.scales:
            self.set_scales(state["scales"])
