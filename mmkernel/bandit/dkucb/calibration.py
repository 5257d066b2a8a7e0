"""What a measured power says of a link's reward, beyond what the posterior says. It is learned from rewards.

All is in nats of signal over interference, in which a rate is nearly straight in the power. With x the
posterior's forecast, two least-squares fits predict the reward:

    without a measurement:  line(x)
    with a fresh one:       another line(x) + curve(power)

Their difference is the measurement's *innovation*. It is nothing if powers say nothing of the rewards, and
small if they are noisy. The curve is piecewise linear, so it finds a cap. A third fit finds how much of an
innovation still holds at each age. The first two also have a term for what a handover loses.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mmkernel.bandit.moments import UsualPower
from mmkernel.bandit.shell.doubt import AGE_CLASSES, age_classes
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.bandit.staying import MOST_HANDOVER_SHARE
from mmkernel.basics import Floats, Ints
from mmkernel.io import State

_KNOTS_DB = np.arange(-60.0, 21.0, 10.0)  # about the usual power of a vehicle's strongest link
_DB_A_TERM = 10.0
_ONE, _FORECAST, _HANDOVER, _POWER = range(4)  # the terms, before those that bend the curve at each knot
_MEMORY = 10_000.0  # rewards
# The precision of each weight's prior, where a reward has 1. A line is believed after a few rewards, and a
# handover's cost after some dozens. The bends are stiffer than the line, lest they follow a few weak links.
_RIDGE = np.array([1.0, 20.0, 1000.0, 1.0, *np.full(len(_KNOTS_DB), 20.0)])
_BY_CHANCE = 8.0  # rewards whose variance the curve would explain if it were fitted to noise, at the most
_AGE_RIDGE = 20.0  # nats², or about five innovations
_LEAST_SLOPE = 0.1  # of the line, so that the order of the forecasts is never turned round
USEFUL = 0.1
"""Measurements that explain less than this share of the errors' variance count for less."""


class Evidence(NamedTuple):
    """What is known of ``n`` links as they are scored."""

    forecast: Floats
    """The posterior's, in nats."""
    power_db: Floats
    """What has just been measured, or NaN."""
    innovation: Floats
    """Of the latest measurement before this period; 0 if there was none."""
    age: Ints
    """The periods since that one."""
    changed: Floats
    """1 if using the link would be a handover."""

    def take(self, rows: Ints) -> "Evidence":
        return Evidence._make(values[rows] for values in self)


class Calibrated(NamedTuple):
    """What the evidence says of ``n`` links."""

    nats: Floats
    innovation: Floats
    """Of the latest measurement, this period's included."""
    trust: Floats
    """From 0 to 1: the share of the errors' variance that this measurement explains."""
    kept: Floats
    """The share of the reward that is left after any handover."""
    worth: float
    """From 0 to 1: how far measurements have proved to be of any use."""


class _Regression(Stateful):
    """The sums of a ridge regression whose old rows fade."""

    _saved = saved("_gram", "_moment", "_squares")

    def __init__(self, ridge: Floats) -> None:
        self._ridge = np.diag(ridge)
        self._gram = np.zeros_like(self._ridge)
        self._moment = np.zeros(len(ridge))
        self._squares = 0.0
        self._solved: dict[int | None, Floats] = {}

    def add(self, terms: Floats, targets: Floats) -> None:
        kept = np.exp(-len(targets) / _MEMORY)
        self._gram = kept * self._gram + terms.T @ terms
        self._moment = kept * self._moment + terms.T @ targets
        self._squares = float(kept * self._squares + targets @ targets)
        self._solved = {}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._solved = {}

    def weights(self, terms: int | None = None) -> Floats:
        """The best weights, if there were only the first so many ``terms``."""
        if terms not in self._solved:
            precision = (self._gram + self._ridge)[:terms, :terms]
            self._solved[terms] = np.linalg.solve(precision, self._moment[:terms]).astype(float)
        return self._solved[terms]

    def explained_beyond(self, terms: int) -> float:
        """What the other terms explain, beyond chance, of the variance that the first so many leave."""
        before = self._squares - self.weights(terms) @ self._moment[:terms]
        after = self._squares - self.weights() @ self._moment
        rows = self._gram[_ONE, _ONE]
        if before <= 0 or rows <= _BY_CHANCE:
            return 0.0
        return max(1 - after / before * rows / (rows - _BY_CHANCE), 0.0)


class Calibration(Stateful):
    """The three fits. The vehicles of one process share them."""

    _saved = saved("usual", "_all", "_fresh", "_stale")

    def __init__(self) -> None:
        self.usual = UsualPower()
        self._all = _Regression(_RIDGE[:_POWER])
        self._fresh = _Regression(_RIDGE)
        self._stale = _Regression(np.full(AGE_CLASSES, _AGE_RIDGE))

    def __call__(self, evidence: Evidence) -> Calibrated:
        line = self._all.weights()
        informed = self._fresh.weights()
        difference = informed.copy()
        difference[:_POWER] -= self._fresh.weights(_POWER)  # of measured links alone, which are not typical

        (fresh,) = np.nonzero(np.isfinite(evidence.power_db))
        innovation = evidence.innovation.copy()
        innovation[fresh] = self._terms(evidence.take(fresh), handovers=0.0) @ difference
        holds = self._stale.weights().clip(0, 1).take(age_classes(evidence.age))
        holds[fresh] = 1.0

        slope = max(1 + line[_FORECAST], _LEAST_SLOPE)
        # A change of station also follows a forecast that was too high, so each fit overstates its cost.
        handover = np.clip(-max(line[_HANDOVER], informed[_HANDOVER]), 0, MOST_HANDOVER_SHARE)
        explained = self._fresh.explained_beyond(_POWER)
        return Calibrated(
            nats=line[_ONE] + slope * evidence.forecast + holds * innovation,
            innovation=innovation,
            trust=explained * holds * (innovation != 0),
            kept=1 - handover * evidence.changed,
            worth=min(explained / USEFUL, 1.0),
        )

    def learn(self, evidence: Evidence, nats: Floats) -> None:
        """Take in the rewards of ``n`` links, in nats."""
        expected = np.maximum(self(evidence).nats, nats.min())
        # A handover loses a share of the rate. This is the rate over its slope, which turns that into nats.
        handovers = evidence.changed * np.logaddexp(0.0, expected) / expit(expected)
        terms = self._terms(evidence, handovers)
        residuals = nats - evidence.forecast
        fresh = np.isfinite(evidence.power_db)
        self._all.add(terms[:, :_POWER], residuals)
        self._fresh.add(terms[fresh], residuals[fresh])

        unexplained = residuals - terms[:, :_POWER] @ self._all.weights()
        by_age = evidence.innovation[:, None] * (age_classes(evidence.age)[:, None] == np.arange(AGE_CLASSES))
        self._stale.add(by_age[~fresh], unexplained[~fresh])

    def _terms(self, evidence: Evidence, handovers: Floats | float) -> Floats:
        relative_db = np.clip(
            evidence.power_db - self.usual.mean, self.usual.LOWEST_DB, self.usual.HIGHEST_DB
        )
        terms = np.ones((len(relative_db), len(_RIDGE)))
        terms[:, _FORECAST] = evidence.forecast
        terms[:, _HANDOVER] = handovers
        terms[:, _POWER] = relative_db / _DB_A_TERM
        # Each bend points away from the usual power, so that where no reward has been, the curve runs on.
        outward = np.where(_KNOTS_DB < 0, -1.0, 1.0)
        terms[:, _POWER + 1 :] = np.maximum(outward * (relative_db[:, None] - _KNOTS_DB), 0) / _DB_A_TERM
        return terms
