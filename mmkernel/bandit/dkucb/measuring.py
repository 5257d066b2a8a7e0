"""How the exact and compact variants use measured powers. The paper has none."""

from collections import deque
from typing import NamedTuple

import numpy as np

from mmkernel.bandit.dkucb.calibration import USEFUL, Calibrated, Calibration, Evidence
from mmkernel.bandit.dkucb.contacts import ScoredContacts
from mmkernel.bandit.shell.period import Earned, FleetPeriod
from mmkernel.bandit.shell.rewards import Rewards
from mmkernel.bandit.shell.scale import RateScale
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints, find, hashed_rows, pair_keys
from mmkernel.context import STATION
from mmkernel.io import State

_KEPT_PERIODS = 16  # A reward that comes later still teaches the posterior, but not the calibration.
_STAND_INS = 0.125  # for each reward. Four times as many gain nothing more, and each costs as a reward does.


class LinkScores(NamedTuple):
    """``L`` each."""

    ucb: Floats
    bonus: Floats
    """The part of the index that is for exploration."""
    mean: Floats
    std: Floats


class StandIns(NamedTuple):
    """``n`` measurements of links that were not chosen, as the rewards that they promise."""

    vehicles: Ints
    contexts: Floats
    rewards: Floats
    spots: Ints
    """A key for each vehicle and whole context."""

    def take(self, rows: Ints | Bools | slice) -> "StandIns":
        return StandIns._make(values[rows] for values in self)


class _Scored(NamedTuple):
    """The ``L`` links of a past period."""

    pairs: Ints
    """A key for each vehicle and station."""
    spots: Ints
    """A key for each vehicle and whole context."""
    evidence: Evidence


class Measuring(Stateful):
    """Moves scores to where measurements put them, and keeps their evidence until the rewards come."""

    _saved = saved("_calibration", "_credit")

    def __init__(self, contacts: ScoredContacts, rewards: Rewards) -> None:
        self._contacts = contacts
        self._rewards = rewards
        self._calibration = Calibration()
        self._scored: deque[_Scored] = deque(maxlen=_KEPT_PERIODS)
        self._offered: StandIns | None = None
        self._credit = 0.0

    @property
    def in_use(self) -> bool:
        """Whether anything has been measured."""
        return self._calibration.usual.count > 0

    def inform(self, period: FleetPeriod, scores: LinkScores, serving: Ints) -> LinkScores:
        """The scores of a period's links in the light of their measurements, given each vehicle's station."""
        counts = period.mask.sum(axis=1)
        vehicles = period.vehicles.repeat(counts)
        contexts = period.contexts[period.mask]
        stations = contexts[:, STATION].astype(np.int64)
        serving = serving.repeat(counts)
        powers_db = np.full(len(vehicles), np.nan) if period.measured is None else period.measured
        self._calibration.usual.note(vehicles, powers_db)

        scale = RateScale.of(self._rewards)
        evidence = Evidence(
            forecast=scale.rates(scores.mean),
            power_db=powers_db,
            innovation=self._contacts.innovation.take(period.contacts),
            age=self._contacts.unmeasured.take(period.contacts) + 1,
            changed=((serving >= 0) & (stations != serving)).astype(float),
        )
        calibrated = self._calibration(evidence)
        self._contacts.innovation[period.contacts] = calibrated.innovation
        spots = _spots(vehicles, contexts)
        if self._rewards.tally.count:  # until then there is no unit for the forecasts to be in
            self._scored.append(_Scored(_pairs(vehicles, contexts), spots, evidence))

        (telling,) = np.nonzero(np.isfinite(powers_db) & (calibrated.trust >= USEFUL))
        telling = telling[np.argsort(-scores.std[telling], kind="stable")]
        promised = scale.from_nats(calibrated.nats[telling])
        self._offered = StandIns(vehicles[telling], contexts[telling], promised, spots[telling])
        return self._moved(scores, calibrated, scale)

    def _moved(self, scores: LinkScores, calibrated: Calibrated, scale: RateScale) -> LinkScores:
        """The scores move towards the calibrated ones as far as measurements have proved their worth."""

        def rewards(nats: Floats) -> Floats:
            return scale.floor + calibrated.kept * (scale.from_nats(nats) - scale.floor)

        # In nats, the bonus is a factor on a low rate. As a sum it would drown what weak links differ by.
        bonus = (1 - calibrated.trust) * scores.bonus
        informed = LinkScores(
            ucb=self._rewards.utilities(rewards(calibrated.nats + bonus / scale.unit)),
            bonus=bonus,
            mean=rewards(calibrated.nats),
            std=np.sqrt(1 - calibrated.trust) * scores.std,
        )
        pairs = zip(scores, informed, strict=True)
        return LinkScores._make(old + calibrated.worth * (new - old) for old, new in pairs)

    def learn(self, earned: Earned) -> None:
        """Hold rewards against the evidence on which their links were scored.

        A context that was measured again when its reward came is taken to be of the latest period.
        """
        nats = RateScale.of(self._rewards).nats(earned.rewards)
        spots = _spots(earned.vehicles, earned.contexts)
        if self._offered is not None:  # a link that has its reward needs no stand-in
            self._offered = self._offered.take(find(spots, self._offered.spots) < 0)

        pairs = _pairs(earned.vehicles, earned.contexts)
        searches = [(scored.evidence, scored.spots, spots) for scored in reversed(self._scored)]
        if self._scored:
            searches.append((self._scored[-1].evidence, self._scored[-1].pairs, pairs))
        waiting = np.arange(len(nats))
        for evidence, known, wanted in searches:
            rows = find(known, wanted[waiting])
            found = rows >= 0
            if found.any():
                self._calibration.learn(evidence.take(rows[found]), nats[waiting[found]])
            waiting = waiting[~found]
            if not len(waiting):
                return

    def stand_ins(self, earned: Earned) -> StandIns | None:
        """A few of the latest period's measurements, where the posterior is least sure and no reward came."""
        offered = self._offered
        self._offered = None
        if offered is None:
            return None
        self._credit = self._credit % 1 + _STAND_INS * len(earned.vehicles)
        chosen = offered.take(slice(int(self._credit)))
        return chosen if len(chosen.vehicles) else None

    def state_dict(self) -> State:
        scored = [[pairs, spots, list(evidence)] for pairs, spots, evidence in self._scored]
        offered = None if self._offered is None else list(self._offered)
        return super().state_dict() | {"scored": scored, "offered": offered}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._scored.clear()
        for pairs, spots, evidence in state["scored"]:
            self._scored.append(_Scored(pairs, spots, Evidence(*evidence)))
        self._offered = None if state["offered"] is None else StandIns(*state["offered"])


def _pairs(vehicles: Ints, contexts: Floats) -> Ints:
    return pair_keys(vehicles, contexts[:, STATION].astype(np.int64))


def _spots(vehicles: Ints, contexts: Floats) -> Ints:
    return pair_keys(vehicles, hashed_rows(contexts))
