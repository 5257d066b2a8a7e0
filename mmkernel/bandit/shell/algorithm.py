"""The parts that every variant is made of, and the steps that it must supply.

Vehicles are separate agents that are computed together. Each has its own contact with a station, and a
contact learns only from its own rewards and the replies addressed to it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from mmkernel.bandit.network import (
    Answers,
    Batch,
    Broadcast,
    Incidents,
    Kind,
    Message,
    Network,
    Stations,
    Transport,
    Uploads,
    decode,
)
from mmkernel.bandit.offline import OfflineLog
from mmkernel.bandit.policy import Decision
from mmkernel.bandit.settings import ShellSettings
from mmkernel.bandit.shell.contacts import LearningContacts
from mmkernel.bandit.shell.doubt import Doubt
from mmkernel.bandit.shell.lesson import Lesson
from mmkernel.bandit.shell.period import Earned, FleetPeriod, Scores
from mmkernel.bandit.shell.placeholders import Placeholders
from mmkernel.bandit.shell.rewards import Rewards
from mmkernel.bandit.shell.supervisor import Supervisor, Tick
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.bandit.staying import StayBonus
from mmkernel.basics import Floats, Ints, Points
from mmkernel.context import WIDTH
from mmkernel.gp import Placement
from mmkernel.io import State

SettingsT = TypeVar("SettingsT", bound=ShellSettings)
ContactsT = TypeVar("ContactsT", bound=LearningContacts)
StationsT = TypeVar("StationsT", bound=Stations)


class Algorithm(Stateful, ABC, Generic[SettingsT, ContactsT, StationsT]):
    """A variant, as the shell calls it, as the network's ``Ends``, and as the supervisor's ``Pupil``.

    Nothing here calls back into a subclass.

    Args:
        retention: How long a silent vehicle is remembered.
    """

    kinds: Sequence[Kind]
    reply_limit = math.inf
    logged_rows: int
    learns_utilities: bool

    _saved = saved("vehicles", "contacts", "network", "staying", "rewards", "supervisor")
    _saved |= saved("doubt", "placeholders", station_columns="stations")

    def __init__(
        self,
        settings: SettingsT,
        contacts: ContactsT,
        stations: StationsT,
        placement: Placement,
        transport: Transport | None,
        retention: float,
    ) -> None:
        self.settings = settings
        self.first_settings = settings
        """As they were given, before any tuning."""
        self.contacts = contacts
        self.vehicles = contacts.vehicles
        self.stations = stations
        self.placement = placement
        self.staying = StayBonus(settings.stay_bonus)
        self.incidents = Incidents()
        self.rewards = Rewards(settings.utility, settings.outlier_ratio, self.incidents)
        self.placeholders = Placeholders(self.incidents)
        self.doubt = Doubt(contacts, self.rewards)
        self.supervisor = Supervisor(self, self.rewards, self.incidents, WIDTH + contacts.own_columns)
        self.network = Network(
            self, self.supervisor.admit_uploads, self.incidents, retention, placement, transport
        )

    @property
    def now(self) -> float:
        return self.network.clock.now

    @property
    def adaptive(self) -> bool:
        return self.settings.adaptive

    # The steps of a period.

    @abstractmethod
    def score(self, period: FleetPeriod) -> Scores:
        """Score the links on the device, and copy the outcome to the host once."""

    def announce(self, vehicles: Ints, decision: Decision) -> None:
        """Hear what the vehicles have chosen."""

    @abstractmethod
    def observe(self, earned: Earned) -> None:
        """Give vehicles their rewards, which are sound."""

    def retry_bonus(self, contacts: Ints) -> Floats:
        """How many standard deviations of the rewards to add to the index of each contact."""
        return self.contacts.retry_bonus(contacts) if self.adaptive else np.zeros(len(contacts))

    # Messages.

    @abstractmethod
    def answer(self, requests: Batch, uploads: Uploads) -> Answers: ...

    @abstractmethod
    def receive(self, contacts: Ints, replies: Batch) -> int: ...

    def hear(self, broadcast: Broadcast, time: float) -> list[Broadcast]:
        return []

    def decode(self, data: bytes) -> list[Message]:
        return [decode(data)]

    def deliver(self, messages: list[Message]) -> None:
        """Take in messages that arrived on their own."""
        self.network.deliver(messages)

    # Logs, and forgetting.

    def known_stations(self) -> Ints:
        return np.r_[self.stations.keys[self.stations.slots], self.contacts.station[self.contacts.slots]]

    def layout(self) -> tuple[Ints, Points]:
        return np.empty(0, np.int64), np.empty(0, complex)

    def lesson(self, log: OfflineLog, rows: Ints) -> Lesson:
        return Lesson(log.contexts(rows), log.links.rewards[rows], log.rewards[rows])

    @abstractmethod
    def teach(self, lesson: Lesson, tick: Tick, *, provisional: bool) -> None: ...

    @abstractmethod
    def forget(self, stations: Ints) -> None: ...

    @abstractmethod
    def forget_scale(self) -> None: ...

    def remove_vehicles(self, vehicles: Ints) -> None:
        """Drop all that is kept for these ids."""
        self.staying.forget(vehicles)
        owners = np.unique(self.vehicles.find(vehicles))
        owners = owners[owners >= 0]
        if len(owners):
            self._hang_up(self.contacts.owned_by(owners)[0])
            self.vehicles.drop(owners)

    def remove_stations(self, stations: Ints) -> None:
        self.staying.forget_stations(stations)
        self._hang_up(self.contacts.having(self.contacts.station, stations))
        self.network.forget_stations(stations)

    def _hang_up(self, contacts: Ints) -> None:
        self.contacts.release(contacts)
        self.network.hang_up(contacts)

    def state_dict(self) -> State:
        return super().state_dict() | {"stations": self.stations.entries()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.stations.load_entries(state["stations"])
