"""Algorithm 1 of He and Huang (arXiv 2504.10959). Lines and equations carry the paper's numbers.

Every step runs for all vehicles at once, which is the loop of line 1. A *contact* is one vehicle i with one
station a: it holds S_i^a and R_i^a. The kernel (8) is zero across stations, so each has its own posterior.
``exact.py`` and ``compact.py`` each give the terms that are left open here.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.acquisition import ucb_index
from mmkernel.bandit.dkucb.contacts import ScoredContacts
from mmkernel.bandit.dkucb.station_cells import StationCells
from mmkernel.bandit.dkucb.station_logs import StationLogs
from mmkernel.bandit.offline import OfflineLog
from mmkernel.bandit.policy import Choices, highest
from mmkernel.bandit.settings import SharedSettings
from mmkernel.bandit.shell.agents import Agents, as_samples
from mmkernel.bandit.shell.monitor import Conversion
from mmkernel.context import ANGLE, DISTANCE, STATION
from mmkernel.gp import REWARD, Work
from mmkernel.ragged import first_of_each

SettingsT = TypeVar("SettingsT", bound=SharedSettings)
ContactsT = TypeVar("ContactsT", bound=ScoredContacts)
StationsT = TypeVar("StationsT", bound=StationLogs | StationCells)


class Algorithm1(Agents[SettingsT, ContactsT, StationsT]):
    """Score, choose, observe, trigger, share. The first five methods are the whole algorithm."""

    def select(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Choices:
        """Line 2 and (7): each candidate on the ``V × C`` mask gets the index μ̂ + α σ̂."""
        contacts, queries = self.meet(vehicles, contexts, mask), contexts[mask]
        posterior, mean, scale = self.estimate(contacts, queries)
        std, bonus = scale * posterior[1].clip(min=0.0) ** 0.5, scale * self.send(self.optimism(contacts))
        index = ucb_index(mean, std, self.alpha(contacts), self.settings.noise) + bonus
        choices, posterior = self.choose(vehicles, contexts, mask, [index, mean, std], posterior)
        self.contacts.remember(contacts, queries, posterior)
        return self.utility.as_rewards(choices)

    def choose(
        self, vehicles: Ints, contexts: Floats, mask: Bools, scores: list[Work], posterior: Work
    ) -> tuple[Choices, Floats]:
        """Line 3 and (6): the candidate with the highest index. All comes to the host in one copy."""
        bonus = self.staying.favour(vehicles, contexts[..., STATION], np.where(mask, 0.0, -np.inf))
        favoured, distances = self.send(bonus), self.send(np.where(mask, contexts[..., DISTANCE], np.inf))
        favoured.reshape(-1)[self.send(np.flatnonzero(mask))] += scores[0]
        choice = highest(favoured, distances, self.placement.xp)
        choice, posterior, *scores = self.placement.read(choice, posterior, *scores)
        tables = np.zeros((3, *mask.shape))
        tables[0][mask], tables[1][mask], tables[2][mask] = scores
        return Choices(choice.astype(np.int64), *tables), self.placement.check(posterior)

    def observe(self, vehicles: Ints, contexts: Floats, rewards: Floats, time: float) -> None:
        """Line 3: each vehicle receives its reward. Lines 4 to 7 follow."""
        rewards = self.utility.note(rewards)
        contacts = self.contacts.earned(vehicles, contexts[:, STATION], rewards, self.now)
        variance = self.absorb(contacts, contexts, rewards, time)
        if self.settings.sync_threshold == math.inf:
            return self.network.poll()
        # A sample adds log(1 + variance / λ) to log det(I + K / λ).
        np.add.at(self.contacts.gain, contacts, np.log1p(np.maximum(variance, 0.0) / self.settings.noise))
        self.contacts.latest[contacts] = contexts[:, ANGLE : DISTANCE + 1]
        self.contacts.queue(contacts, as_samples(contexts, rewards, time))
        contacts = first_of_each(contacts)
        return self.share(contacts[self.trigger(contacts)])

    def trigger(self, contacts: Ints) -> Bools:
        """Line 4: the event (9), or leaving the subspace (10). So too a first use, and a reply overdue."""
        threshold, new_samples = self.settings.sync_threshold, self.contacts.unsent.take(contacts)
        event = (new_samples * self.log_ratio(contacts) > threshold) | (threshold == 0)
        unanswered = ~self.contacts.synced.take(contacts) | self.overdue(contacts)
        return event | self.strayed(contacts) | unanswered

    def share(self, contacts: Ints) -> None:
        """Lines 5 to 7: send the new samples, receive the station's answer, and set t_syn to now."""
        self.contacts.centre[contacts] = self.contacts.latest.take(contacts, axis=0)
        self.contacts.gain[contacts], self.contacts.synced[contacts] = 0.0, True
        self.network.sync(contacts)

    # The terms used above.

    @abstractmethod
    def meet(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Ints:
        """A_{t,i}: the contacts with the candidate stations."""

    @abstractmethod
    def estimate(self, contacts: Ints, contexts: Floats) -> tuple[Work, Work, Work]:
        """(7): the GP's mean and variance, λσ̂², as ``2 × n``; then μ̂, and the rewards' scale."""

    @abstractmethod
    def absorb(self, contacts: Ints, contexts: Floats, rewards: Floats, time: float) -> Floats:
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

    def take_in(self, log: OfflineLog, rows: Ints, tick: Callable[[], None]) -> None:
        """A link that was passed over enters as a sample of the reward that the censored fit expects."""
        samples = as_samples(log.contexts(rows), log.rewards[rows], self.network.station_clock.now)
        self.warm_start(log.stations[rows], samples)

    def warm_start(self, stations: Ints, samples: Floats) -> None:
        samples[:, REWARD] = self.utility.note(samples[:, REWARD])
        self.stations.warm_start(stations, samples)

    def convert(self, rewards: Conversion) -> None:
        self.stations.convert(rewards)
        self.remove_vehicles(self.vehicles.keys[self.vehicles.slots])  # they fetch again

    def restart(self, stations: Ints) -> None:
        self.stations.restart(self.stations.open(stations))

    def send(self, values: np.ndarray) -> Work:
        """Values in the rewards' unit, or indices, on the device."""
        return self.placement.wide.send_work(values)
