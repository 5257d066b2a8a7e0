"""Algorithm 1 of He and Huang (arXiv 2504.10959). Lines and equations carry the paper's numbers.

Every step runs for all vehicles at once, which is the loop of line 1. A *contact* is one vehicle i with one
station a: it holds S_i^a and R_i^a. The kernel (8) is zero across stations, so each has its own posterior.
``exact.py`` and ``compact.py`` each give the terms that are left open here.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mmkernel.bandit.acquisition import ucb_index
from mmkernel.bandit.dkucb.contacts import ScoredContacts
from mmkernel.bandit.dkucb.measuring import LinkScores, Measuring
from mmkernel.bandit.dkucb.station_cells import StationCells
from mmkernel.bandit.dkucb.station_logs import StationLogs
from mmkernel.bandit.network import Batch
from mmkernel.bandit.settings import SharedSettings
from mmkernel.bandit.shell.algorithm import Algorithm
from mmkernel.bandit.shell.doubt import Doubt
from mmkernel.bandit.shell.lesson import Lesson
from mmkernel.bandit.shell.period import Earned, FleetPeriod, Scores, as_samples
from mmkernel.bandit.shell.placeholders import Placeholders
from mmkernel.bandit.shell.supervisor import Tick
from mmkernel.bandit.stateful import saved
from mmkernel.basics import Bools, Floats, Ints, first_of_each
from mmkernel.context import ANGLE, DISTANCE, STATION
from mmkernel.gp import Work
from mmkernel.io import State

SettingsT = TypeVar("SettingsT", bound=SharedSettings)
ContactsT = TypeVar("ContactsT", bound=ScoredContacts)
StationsT = TypeVar("StationsT", bound=StationLogs | StationCells)


class Algorithm1(Algorithm[SettingsT, ContactsT, StationsT]):
    """Score, observe, trigger, share. The first four methods are the whole algorithm."""

    learns_utilities = True
    measuring: Measuring

    _saved = Algorithm._saved | saved("measuring")

    def score(self, period: FleetPeriod) -> Scores:
        """Line 2 and (7): each candidate gets the index μ̂ + α σ̂. The shell takes the highest, as in (6)."""
        contacts = period.contacts
        queries = period.contexts[period.mask]
        self.fetch(period)
        posterior, mean, scale = self.estimate(contacts, queries)
        std = scale * posterior[1].clip(min=0.0) ** 0.5
        retries = scale * self.send(self.retry_bonus(contacts))
        index = ucb_index(mean, std, self.alpha(contacts), self.settings.noise) + retries

        posterior, index, mean, std = self.placement.read(posterior, index, mean, std)
        self.contacts.remember(contacts, queries, self.placement.check(posterior))
        bonus = index - mean
        if fair := self.rewards.fair:  # the posterior is of utilities, and users think in rewards
            mean = fair.inverse(mean)
            std = std / fair.slope(mean)
        scores = self.with_measurements(period, LinkScores(index, bonus, mean, std))
        return Scores(period.table(scores.ucb), period.table(scores.mean), period.table(scores.std))

    def observe(self, earned: Earned) -> None:
        """Line 3: each vehicle receives its reward. Lines 4 to 7 follow."""
        self.rewards.note(earned.rewards)
        if self.measuring.in_use:
            self.measuring.learn(earned)
        earned = replace(earned, rewards=self.rewards.utilities(earned.rewards))
        contacts = self.contacts.note_rewards(earned, self.now)
        contacts, earned = self.with_stand_ins(contacts, earned)
        variance = self.absorb(contacts, earned)
        if self.settings.sync_threshold == math.inf:
            self.network.poll()
            return
        # A sample adds log(1 + variance / λ) to log det(I + K / λ).
        np.add.at(self.contacts.gain, contacts, np.log1p(np.maximum(variance, 0.0) / self.settings.noise))
        self.contacts.latest[contacts] = earned.contexts[:, ANGLE : DISTANCE + 1]
        self.contacts.queue(contacts, as_samples(earned.contexts, earned.rewards, earned.time))
        contacts = first_of_each(contacts)
        self.share(contacts[self.trigger(contacts)])

    def trigger(self, contacts: Ints) -> Bools:
        """Line 4: the event (9), or leaving the subspace (10). So too a first use, and a reply overdue."""
        threshold = self.settings.sync_threshold
        new_samples = self.contacts.unsent.take(contacts)
        event = (new_samples * self.log_ratio(contacts) > threshold) | (threshold == 0)
        unanswered = ~self.contacts.synced.take(contacts) | self.overdue(contacts)
        return event | self.strayed(contacts) | unanswered

    def share(self, contacts: Ints) -> None:
        """Lines 5 to 7: send the new samples, receive the station's answer, and set t_syn to now."""
        self.contacts.centre[contacts] = self.contacts.latest.take(contacts, axis=0)
        self.contacts.gain[contacts] = 0.0
        self.contacts.synced[contacts] = True
        self.ask(contacts, upload=True)

    # The terms used above.

    @abstractmethod
    def fetch(self, period: FleetPeriod) -> None:
        """Ask stations for news before they are used, which the paper does not do."""

    @abstractmethod
    def download(self, contacts: Ints, replies: Batch) -> int:
        """Line 6 at the vehicle. Returns how many replies had news."""

    @abstractmethod
    def estimate(self, contacts: Ints, contexts: Floats) -> tuple[Work, Work, Work]:
        """(7): the GP's mean and variance, λσ̂², as ``2 × n``; then μ̂, and the rewards' scale."""

    @abstractmethod
    def absorb(self, contacts: Ints, earned: Earned) -> Floats:
        """Take in a vehicle's own samples, and return the variance that each met."""

    def alpha(self, contacts: Ints) -> Work:
        """α."""
        return self.settings.alpha

    def log_ratio(self, contacts: Ints) -> Floats:
        """The logarithm in (9): the information gained since the last sync."""
        return self.contacts.gain.take(contacts)

    def strayed(self, contacts: Ints) -> Bools | bool:
        """Line 4: whether the vehicle has left the subspace, if there is one."""
        return False

    def overdue(self, contacts: Ints) -> Bools:
        """Which contacts should send their request again."""
        return self.network.overdue(contacts, self.settings.resend_delay)

    def neglected(self, contacts: Ints, periods: int) -> Bools:
        """Which contacts should ask their station for news, after so many more ``periods`` out of use."""
        return (self.contacts.idle.take(contacts) % periods == 0) & self.settings.adaptive

    # Measurements, which the paper does not have.

    def with_measurements(self, period: FleetPeriod, scores: LinkScores) -> LinkScores:
        """The scores as they are, until something has been measured."""
        if period.measured is None and not self.measuring.in_use:
            return scores
        self.staying.remember()
        return self.measuring.inform(period, scores, self.staying.serving(period.vehicles))

    def with_stand_ins(self, contacts: Ints, earned: Earned) -> tuple[Ints, Earned]:
        """The rewards of these contacts, then the measurements that are to be learned like rewards."""
        extra = self.measuring.stand_ins(earned)
        if extra is None:
            return contacts, earned
        others = self.contacts.lookup(extra.vehicles, extra.contexts[:, STATION].astype(np.int64))
        there = others >= 0
        joined = Earned(
            earned.time,
            np.concatenate([earned.vehicles, extra.vehicles[there]]),
            np.concatenate([earned.contexts, extra.contexts[there]]),
            np.concatenate([earned.rewards, self.rewards.utilities(extra.rewards[there])]),
        )
        return np.concatenate([contacts, others[there]]), joined

    # Messages, logs and forgetting.

    def ask(self, contacts: Ints, *, upload: bool) -> None:
        """Send a request from each of distinct ``contacts``."""
        self.vehicles.unanswered[self.contacts.owner.take(contacts)] += 1
        self.network.sync(contacts, upload=upload)

    def receive(self, contacts: Ints, replies: Batch) -> int:
        self.vehicles.unanswered[self.contacts.owner.take(contacts)] = 0
        return self.download(contacts, replies)

    def teach(self, lesson: Lesson, tick: Tick, *, provisional: bool) -> None:
        """A link that was passed over enters as a sample of the reward that the censored fit expects."""
        self.rewards.note(lesson.expected, provisional=provisional)
        utilities = self.rewards.utilities(lesson.expected)
        samples = as_samples(lesson.contexts, utilities, self.network.station_clock.now)
        self.stations.warm_start(lesson.stations, samples)

    def forget(self, stations: Ints) -> None:
        self.stations.restart(self.stations.open(stations))

    def forget_scale(self) -> None:
        """Each vehicle has a scale of its own. It starts afresh, and fetches again."""
        self.remove_vehicles(self.vehicles.keys[self.vehicles.slots])
        self.measuring = Measuring(self.contacts, self.rewards)

    def unmeasured_state(self) -> State:
        """The parts of a state that are about measurements, as they are before any."""
        return {
            "doubt": Doubt(self.contacts, self.rewards).state_dict(),
            "placeholders": Placeholders(self.incidents).state_dict(),
            "measuring": Measuring(self.contacts, self.rewards).state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        if self.measuring.in_use:
            self.staying.remember()

    def send(self, values: np.ndarray) -> Work:
        """Values in the rewards' unit, or indices, on the device."""
        return self.placement.wide.send_work(values)
