"""LinUCB with one ridge regression for each station, on features that suit street geometry."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from mmkernel.bandit.moments import Moments
from mmkernel.bandit.options import PolicySettings
from mmkernel.bandit.policy import Policy
from mmkernel.bandit.rivals.tables import KeyedRows
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Between, Bools, Floats, Ints
from mmkernel.context import ANGLE, COUNT, DISTANCE, DOPPLER, STATION

_TREND = 4  # leading features, whose weights all stations also fit together
_QUERY_BYTES, _ANSWER_BYTES, _REPORT_BYTES = 20, 8, 24  # a context; a mean and a std; a context and a reward


@dataclass(frozen=True)
class LinUCBSettings(PolicySettings):
    alpha: Annotated[float, Between(0)] = 0.153
    """Standard deviations of optimism."""
    ridge: Annotated[float, Between(1e-6)] = 0.571
    """Penalty on a station's departure from the common trend."""
    harmonics: Annotated[int, Between(0, 64)] = 8
    """Orders of the bearing's sine and cosine."""
    distance_scale: Annotated[float, Between(1e-6)] = 93.3
    """Metres at which the log-distance feature is zero."""
    doppler_scale: Annotated[float, Between(1e-6)] = 8600.0
    """Hertz in one unit of the Doppler feature."""
    count_scale: Annotated[float, Between(1e-6)] = 5.57
    """Users in one unit of the count feature."""
    stay_bonus: Annotated[float, Between(0)] = 0.0
    """Added to the index of a vehicle's present station, in standard deviations of its rewards."""


class LinUCB(Stateful, Policy):
    """A central learner that sees every sample at once: a common trend plus each station's departure."""

    Settings = LinUCBSettings

    _saved = saved("_sums", "_rewards", "communication", "staying")

    def __init__(self, settings: LinUCBSettings | None = None) -> None:
        self.settings = settings or LinUCBSettings()
        super().__init__(self.settings.stay_bonus)
        self._size = _TREND + 4 * self.settings.harmonics
        self._sums = KeyedRows(self._size * (self._size + 1))  # a station's [XᵀX | Xᵀy]
        self._rewards = Moments()

    def features(self, contexts: Floats) -> Floats:
        """``n × d``: 1, log distance, |Doppler|, count, and bearing harmonics alone and × log distance."""
        s = self.settings
        reach = np.log(np.maximum(contexts[:, [DISTANCE]], 1.0) / s.distance_scale)
        phases = contexts[:, [ANGLE]] * np.arange(1, s.harmonics + 1)
        waves = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(max(s.harmonics, 1))
        motion, load = np.abs(contexts[:, [DOPPLER]]) / s.doppler_scale, contexts[:, [COUNT]] / s.count_scale
        return np.hstack([np.ones_like(reach), reach, motion, load, waves, waves * reach])

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> tuple[Floats, Floats, Floats]:
        x = self.features(contexts[mask])
        stations, which = np.unique(contexts[mask][:, STATION].astype(np.int64), return_inverse=True)
        gram, target = self._centred(self._sums.get(stations))
        trend = self._trend()
        inverse = np.linalg.inv(gram + self.settings.ridge * np.eye(self._size))
        residual = target - gram[..., :_TREND] @ trend
        gain = (inverse[which] @ x[..., None])[..., 0]
        mean, std = np.zeros(mask.shape), np.zeros(mask.shape)
        mean[mask] = self._rewards.mean + x[:, :_TREND] @ trend + (gain * residual[which]).sum(axis=1)
        std[mask] = self._rewards.std * np.sqrt(np.maximum((gain * x).sum(axis=1), 0))
        self.communication.syncs += int(mask.any(axis=1).sum())
        self.communication.bytes_shared += len(x) * (_QUERY_BYTES + _ANSWER_BYTES)
        return mean + self.settings.alpha * std, mean, std

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        x, stations = self.features(contexts), contexts[:, STATION].astype(np.int64)
        samples, places = np.column_stack([x, rewards]), self._sums.places(stations)
        for place in np.unique(places):
            rows = places == place
            self._sums.rows[place] += (x[rows].T @ samples[rows]).ravel()
        self._rewards.add(rewards)
        self.communication.bytes_shared += int((vehicles >= 0).sum()) * _REPORT_BYTES

    def _centred(self, rows: Floats) -> tuple[Floats, Floats]:
        """XᵀX and Xᵀ(y − ȳ). The first feature is 1, so the first column of XᵀX is the sum of x."""
        sums = rows.reshape(-1, self._size, self._size + 1)
        return sums[..., :-1], sums[..., -1] - self._rewards.mean * sums[..., 0]

    def _trend(self) -> Floats:
        gram, target = self._centred(self._sums.rows.sum(axis=0))
        return np.linalg.solve(gram[0, :_TREND, :_TREND] + np.eye(_TREND), target[0, :_TREND]).astype(float)
