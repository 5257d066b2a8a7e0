"""The compact variant with its kernel's scales, noise and tracking learned from rewards as it runs."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mmkernel.bandit.dkucb.compact import Compact
from mmkernel.bandit.network import Transport
from mmkernel.bandit.settings import CompactSettings
from mmkernel.bandit.shell.period import Earned
from mmkernel.bandit.shell.tracking import Tracking
from mmkernel.bandit.shell.tuner import KernelTuner
from mmkernel.basics import Floats, Ints
from mmkernel.context import DISTANCE, STATION, log_distance
from mmkernel.gp import Placement, least_squares_slope
from mmkernel.io import State
from mmkernel.kernels import FastKernel, MmWaveKernel, freeze, grid_scales

_KEPT = 384  # of a station's samples, so that a step takes a few milliseconds
_FEWEST = 32  # fewer say too little of the scales
_STRIDE = 2  # every other one is used, since those that follow each other share their errors
_CALLS_A_STEP = 5  # so that tuning costs less than scoring
_CALLS_A_CHANGE = 50  # since every summary is then factorised again


class SelfTuning(Compact):
    """The vehicles of one process tune together, on the host. Stations keep the starting kernel's grid."""

    def __init__(
        self,
        settings: CompactSettings,
        kernel: FastKernel,
        placement: Placement,
        transport: Transport | None,
        options: dict[str, Any],
    ) -> None:
        super().__init__(settings, kernel, placement, transport, grid_scales(options))
        self._options = options
        self.contacts.summaries.keeps_cells = True
        self._tuner = KernelTuner(options, 1 / (1 + settings.noise), 1 - 1 / (1 + settings.noise))
        self._tracking = Tracking(Placement.named("cpu", "float64"))
        self._samples: dict[int, deque[Floats]] = {}
        self._calls = 0
        self._tuned: dict[str, Any] = {}  # the latest values of all that has been tuned

    def track(self, contacts: Ints, earned: Earned, means: Floats) -> None:
        super().track(contacts, earned, means)
        stations = earned.contexts[:, STATION].astype(np.int64)
        with torch.inference_mode(False):
            residuals = torch.from_numpy(earned.rewards - means)
            self._tracking.note(earned.vehicles, stations, residuals, earned.time)
        rows = np.column_stack([earned.contexts, earned.rewards])
        for station, row in zip(stations.tolist(), rows, strict=True):
            self._samples.setdefault(station, deque(maxlen=_KEPT)).append(row)
        self._calls += 1
        if not self._calls % _CALLS_A_STEP:
            self._step(np.array(self._samples[stations[self._calls // _CALLS_A_STEP % len(stations)]]))
        if not self._calls % _CALLS_A_CHANGE:
            gain, fading = self._tracking.best
            variance, noise = self._tuner.variances
            settings = {"noise": noise / variance, "tracking_gain": gain, "tracking_time": fading}
            self._adopt(self._tuner.scales | settings)

    def forget(self, stations: Ints) -> None:
        super().forget(stations)
        self._tracking.forget_stations(stations)
        for station in stations.tolist():
            self._samples.pop(station, None)

    def _step(self, samples: Floats) -> None:
        """Fit the kernel to what a line in log distance leaves of one station's rewards."""
        if len(samples) < _FEWEST:
            return
        contexts = samples[::_STRIDE, :-1]
        rewards = samples[::_STRIDE, -1]
        x, y = (values - values.mean() for values in (log_distance(contexts[:, DISTANCE]), rewards))
        residuals = y - min(least_squares_slope(x, y, ridge=1.0), 0.0) * x
        if residuals.std() > 0:
            self._tuner.step(contexts, residuals / residuals.std())

    def _adopt(self, tuned: dict[str, Any]) -> None:
        scales = {name: value for name, value in tuned.items() if name in self._options}
        self.settings = replace(
            self.first_settings, **{name: tuned[name] for name in tuned.keys() - scales.keys()}
        )
        kernel = freeze(MmWaveKernel(**self._options | scales), self.placement.like, one_station=True)
        self.contacts.summaries.set_model(kernel, self.settings.noise)
        self._tuned = tuned

    def state_dict(self) -> State:
        samples = [(station, np.array(rows)) for station, rows in self._samples.items()]
        parts = {"scales": self._tuner.state_dict(), "tracking": self._tracking.state_dict()}
        tuner = parts | {"samples": samples, "calls": self._calls}
        return super().state_dict() | {"tuner": tuner, "tuned": dict(self._tuned)}

    def load_state_dict(self, state: State) -> None:
        self._adopt(dict(state["tuned"]))
        super().load_state_dict(state)
        tuner = state["tuner"]
        self._tuner.load_state_dict(tuner["scales"])
        self._tracking.load_state_dict(tuner["tracking"])
        self._samples = {station: deque(rows, _KEPT) for station, rows in tuner["samples"]}
        self._calls = tuner["calls"]
