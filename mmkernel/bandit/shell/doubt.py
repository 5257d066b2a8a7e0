"""Which links are worth measuring: those whose measurement is expected to raise a vehicle's utility most.

That expectation is the knowledge gradient. A link's index is taken to move from last period's by a normal
step, in nats of signal over interference. The step's size is learned, for each age of the last measurement.
The utility is −1 / √rate, so weak vehicles come first. It serves them better than the logarithm does.
"""

import math

import numpy as np

from mmkernel.bandit.shell.contacts import LearningContacts
from mmkernel.bandit.shell.period import FleetPeriod
from mmkernel.bandit.shell.rewards import Rewards
from mmkernel.bandit.shell.scale import RateScale
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints, joint_key
from mmkernel.context import DISTANCE, STATION

_AGES = np.array([2, 3, 5, 9, 17])  # periods since a measurement, at which the next class of ages begins
AGE_CLASSES = len(_AGES) + 1

_FIRST_STEP = 2.0  # nats, as in a city, until steps have been seen
_MEMORY = 2000.0  # steps of one class
_OUTCOMES = np.linspace(-4.0, 4.0, 17)  # of a step, in standard deviations
_CHANCES = np.exp(-(_OUTCOMES**2) / 2)
_MOST_NATS = 300.0  # so that the product of two ratios does not overflow
_KNEE = 0.01  # of the mean rate. A vehicle that stays below this is beyond help.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # the fractions of its multiples spread evenly


def age_classes(ages: Ints) -> Ints:
    """The class of each age of a measurement, which is counted in periods from 1."""
    return _AGES.searchsorted(ages, "right")


class Doubt(Stateful):
    """Each link's latest index, and how far measurements have moved such indices."""

    _saved = saved("_counts", "_squares", "_periods")

    def __init__(self, contacts: LearningContacts, rewards: Rewards) -> None:
        self._contacts = contacts
        self._rewards = rewards
        self._counts = np.ones(AGE_CLASSES)
        self._squares = np.full(AGE_CLASSES, _FIRST_STEP**2)
        self._periods = 0

    def note(self, period: FleetPeriod, index: Floats) -> None:
        """Keep a period's ``V × C`` index, and learn from the links that were measured."""
        index = index[period.mask]
        self._periods += 1
        self._contacts.unmeasured[period.contacts] += 1
        if period.measured is not None:
            fresh = np.isfinite(period.measured)
            self._learn(period.contacts[fresh], index[fresh])
            self._contacts.unmeasured[period.contacts[fresh]] = 0
        self._contacts.index[period.contacts] = index

    def choose(self, vehicles: Ints, contexts: Floats, mask: Bools, share: float) -> Bools:
        """The ``share`` of the ``V × C`` candidates that is most worth measuring.

        Of equals, the one measured longest ago comes first, then the nearest, and then lots are drawn.
        """
        if share == 1:
            return mask.copy()
        links = contexts[mask]
        contacts = self._contacts.lookup(
            vehicles.repeat(mask.sum(axis=1)), links[:, STATION].astype(np.int64)
        )
        ages = self._contacts.unmeasured.take(contacts) + 1
        worth = self._worth(self._contacts.index.take(contacts), ages, mask)
        lots = joint_key(self._periods, np.arange(len(links)))
        order = np.lexsort([lots, links[:, DISTANCE], -ages, -worth])

        count = int(share * len(order) + self._periods * _GOLDEN_RATIO % 1)
        chosen = np.zeros(mask.size, bool)
        chosen[np.flatnonzero(mask)[order[:count]]] = True
        return chosen.reshape(mask.shape)

    def _learn(self, contacts: Ints, index: Floats) -> None:
        scale = RateScale.of(self._rewards)
        before = self._contacts.index.take(contacts)
        known = np.isfinite(before) & np.isfinite(index)
        steps = scale.nats(index[known]) - scale.nats(before[known])
        classes = age_classes(self._contacts.unmeasured.take(contacts[known]))
        counts = np.bincount(classes, minlength=AGE_CLASSES)
        kept = np.exp(-counts / _MEMORY)
        self._counts = kept * self._counts + counts
        self._squares = kept * self._squares + np.bincount(classes, steps**2, AGE_CLASSES)

    def _worth(self, index: Floats, ages: Ints, mask: Bools) -> Floats:
        """For each of ``L`` links: by how much the better of it and its best rival is expected to rise."""
        scale = RateScale.of(self._rewards)
        known = np.isfinite(index)
        nats = np.zeros(len(index))  # a link that is new is taken to be as strong as its interference
        nats[known] = scale.nats(index[known])
        is_best, rival = _rivals(nats, mask)

        def utility(ratios: Floats) -> Floats:
            return -1 / np.sqrt(np.log1p(ratios) + _KNEE * max(scale.level, 1.0))

        std = np.sqrt(self._squares / self._counts)
        factors = _ratios(std[:, None] * _OUTCOMES)
        outcomes = _ratios(nats)[:, None] * factors[age_classes(ages)]
        leads = utility(outcomes) - utility(_ratios(rival))[:, None]
        upsets = np.maximum(np.where(is_best[:, None], -leads, leads), 0.0)
        return upsets @ _CHANCES


def _ratios(nats: Floats) -> Floats:
    return np.exp(np.minimum(nats, _MOST_NATS))


def _rivals(values: Floats, mask: Bools) -> tuple[Bools, Floats]:
    """For ``L`` links: whether each is its vehicle's best, and the best value of its others, or −∞."""
    table = np.full(mask.shape, -np.inf)
    table[mask] = values
    is_best = np.arange(mask.shape[1]) == table.argmax(axis=1)[:, None]
    best = table.max(axis=1, keepdims=True)
    second = np.where(is_best, -np.inf, table).max(axis=1, keepdims=True)
    return is_best[mask], np.where(is_best, second, best)[mask]
