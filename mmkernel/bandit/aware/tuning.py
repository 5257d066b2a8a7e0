"""The default kernel's scales, the fields' variance and the noise, as they follow the marginal likelihood."""

import math

import numpy as np
import torch
from torch import Tensor

from mmkernel.bandit.aware.field import VARIANCE, Fields, as_contexts
from mmkernel.bandit.aware.radio import BEARING, HIDDEN, RANGE
from mmkernel.bandit.shell.tuner import KernelTuner
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Floats
from mmkernel.gp import Placement
from mmkernel.io import State

TUNING_ROWS = 192
"""At most so many of one station's samples make a step, which then takes a few milliseconds."""

_NOISE = 1.0  # nats², until it is tuned
_LEAST_SLOPE = 0.2  # a rate that the signal moves less says too little of it
_REBUILD = 0.15  # of a scale's logarithm. The grid's covariance is costly, and is made again only after this.


class FieldTuner(Stateful):
    """It steps on the host. Its readings wait on the device until something else is copied from there."""

    _saved = saved("noise", "_tuner")

    def __init__(self, fields: Fields, placement: Placement) -> None:
        self._fields = fields
        self._placement = placement
        self._tuner = KernelTuner(fields.starting_scales, VARIANCE, _NOISE)
        self.noise = _NOISE
        """The variance of the residuals, in nats²."""
        self.unread: list[Tensor] = []
        """No table, or the one that waits to be given to :meth:`step`."""

    def offer(self, own: Tensor, field: Tensor, residuals: Tensor, slopes: Tensor) -> None:
        """Take each of one station's ``n`` rewards as a reading of its field at the link's own vehicle.

        Args:
            own: ``6 × n`` observations of those vehicles, with the present ``field`` there.
            slopes: Of each rate by that field.
        """
        slopes = slopes.clamp_min(_LEAST_SLOPE)
        amplitude = 1 + own[HIDDEN]
        readings = (field + residuals / slopes) / amplitude
        self.unread = [torch.stack([own[BEARING], own[RANGE], readings, slopes * amplitude])]

    def step(self, tables: list[Floats]) -> None:
        """Take one step on the :attr:`unread` table, if there is one, now that it is on the host."""
        self.unread = []
        for bearings, ranges, readings, slopes in tables:
            contexts = as_contexts(bearings, ranges, logarithmic=True)
            self._tuner.step(contexts, readings - readings.mean(), slopes**-2.0)  # the level is apart
            self._fields.prior_variance, self.noise = self._tuner.variances
            self._follow(self._tuner.scales)

    def _follow(self, tuned: dict[str, float]) -> None:
        scales = self._fields.scales
        if scales and any(abs(math.log(tuned[name] / scales[name])) > _REBUILD for name in tuned):
            self._fields.set_scales(scales | tuned)

    def state_dict(self) -> State:
        return super().state_dict() | {"unread": [table.cpu().numpy().copy() for table in self.unread]}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.unread = [self._placement.send(np.array(table)) for table in state["unread"]]
