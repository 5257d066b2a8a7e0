"""What every variant stands on: the vehicles and stations as they come, go, talk and are saved.

Vehicles are separate agents that are computed together. Each has its own contact with a station, and a
contact learns only from its own rewards and the replies addressed to it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.network import (
    SWEEPS,
    Broadcast,
    Kind,
    Message,
    Network,
    Stations,
    Transport,
    decode,
)
from mmkernel.bandit.offline import OfflineLog
from mmkernel.bandit.policy import Choices, Decision
from mmkernel.bandit.settings import ShellSettings
from mmkernel.bandit.shell.changes import ChangeDetector
from mmkernel.bandit.shell.contacts import LearningContacts
from mmkernel.bandit.shell.monitor import ENOUGH, Conversion, LogMonitor, conversion
from mmkernel.bandit.shell.outliers import OutlierFilter
from mmkernel.bandit.shell.utility import Utility
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.bandit.staying import StayBonus
from mmkernel.context import ANGLE
from mmkernel.gp import REWARD, TIME, Placement
from mmkernel.io import State

SettingsT = TypeVar("SettingsT", bound=ShellSettings)
ContactsT = TypeVar("ContactsT", bound=LearningContacts)
StationsT = TypeVar("StationsT", bound=Stations)


class Agents(Stateful, ABC, Generic[SettingsT, ContactsT, StationsT]):
    """The vehicles, their contacts, the stations and the network between them.

    A variant writes the abstract methods here, and those of the network's ``Ends``.

    Args:
        retention: How long a silent vehicle is remembered.
    """

    kinds: Sequence[Kind]
    """The messages that the variant sends: a request, its reply, then any broadcasts."""
    logged_rows: int
    """The most links that one station takes from a log."""
    reply_limit = math.inf

    _saved = saved("vehicles", "contacts", "network", "staying", "changes", "utility", "_swept")
    _saved |= saved(station_columns="stations", screen="outliers", probation="monitor")

    def __init__(
        self,
        settings: SettingsT,
        contacts: ContactsT,
        stations: StationsT,
        placement: Placement,
        transport: Transport | None,
        retention: float,
    ) -> None:
        self.settings, self.contacts, self.stations, self.placement = settings, contacts, stations, placement
        self.first_settings = settings
        """As they were given, before any tuning."""
        ends: Any = self
        self.network = Network(ends, retention, placement, transport)
        self.vehicles = contacts.vehicles
        self.staying, self.outliers = StayBonus(settings.stay_bonus), OutlierFilter(settings.outlier_ratio)
        self.changes, self.monitor, self._swept = ChangeDetector(), LogMonitor(), -math.inf
        self.utility = Utility()
        """What vehicles make of a reward before they learn or send it."""

    @property
    def now(self) -> float:
        return self.network.clock.now

    @abstractmethod
    def select(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Choices:
        """Score and choose among ``V × C × 5`` contexts on the device, and copy the outcome to the host."""

    def commit(self, vehicles: Ints, decision: Decision) -> None:
        """Hear what the vehicles will do in this period."""

    @abstractmethod
    def observe(self, vehicles: Ints, contexts: Floats, rewards: Floats, time: float) -> None:
        """Give vehicles ``n`` sound rewards, which were earned at ``time``."""

    @abstractmethod
    def warm_start(self, stations: Ints, samples: Floats) -> None:
        """Give ``n × 6`` logged samples to ``n`` station ids."""

    @abstractmethod
    def take_in(self, log: OfflineLog, rows: Ints, tick: Callable[[], None]) -> None:
        """Give the stations these links of a log. Vehicles learn of them from there."""

    @abstractmethod
    def convert(self, rewards: Conversion) -> None:
        """Put all that the stations hold into another unit."""

    @abstractmethod
    def restart(self, stations: Ints) -> None:
        """Let these station ids forget their samples, since their rewards have changed."""

    # Vehicles and stations, as they come and go.

    def candidates(self, vehicles: Ints, stations: Floats, mask: Bools) -> tuple[Ints, Bools]:
        """The contacts for the ``V × C`` stations on the mask, and which of them have just come in range."""
        owners = self.vehicles.see(vehicles, self.now)
        return self.contacts.come_in_range(owners, stations, mask, keep=self.network.transport is not None)

    def optimism(self, contacts: Ints) -> Floats:
        """How many standard deviations of the rewards to add to the index of each contact."""
        return self.contacts.retry_bonus(contacts) if self.settings.adaptive else np.zeros(len(contacts))

    def silent(self) -> Ints:
        """Now and then, the vehicles that have not been seen for the retention time."""
        if not self.now - self._swept >= self.network.retention / SWEEPS:
            return np.empty(0, np.int64)
        self._swept = self.now
        return self.contacts.sweep(self.now, self.network.retention)

    def neglected(self, contacts: Ints, periods: int) -> Bools:
        """Which contacts should ask their station for news, after so many more ``periods`` out of use."""
        return (self.contacts.idle.take(contacts) % periods == 0) & self.settings.adaptive

    def remove_vehicles(self, vehicles: Ints) -> None:
        owners = np.unique(self.vehicles.find(vehicles))
        if len(owners := owners[owners >= 0]):
            self._hang_up(self.contacts.owned_by(owners)[0])
            self.vehicles.drop(owners)

    def remove_stations(self, stations: Ints) -> None:
        self._hang_up(self.contacts.having(self.contacts.station, stations))
        self.network.forget_stations(stations)
        self.changes.forget(stations)
        self.monitor.forget(stations)

    def _hang_up(self, contacts: Ints) -> None:
        self.contacts.release(contacts)
        self.network.hang_up(contacts)

    # Rewards that are not to be learned.

    def admits(self, stations: Ints, samples: Floats, foreign: bool) -> Bools:
        """At the stations: which of ``n × 6`` samples are neither garbage nor from before a change."""
        kept = self.sound(samples[:, REWARD]) if foreign else np.ones(len(samples), bool)
        if len(self.monitor) and len(stale := self.monitor.changed(stations[kept], samples[kept])):
            self.discount_log(stale)
        if self.settings.adaptive and kept.any():
            rows = kept.nonzero()[0] if foreign else slice(None)
            changed, onsets = self.changes.detect(stations[rows], samples[rows])
            if len(changed):
                self.restart(changed)
            kept[rows] = samples[rows, TIME] >= onsets
        return kept

    def sound(self, rewards: Floats, *, logged: bool = False, suspect: Bools | np.bool_ = np.False_) -> Bools:
        """Which rewards are neither garbage nor ``suspect``. The user is told of the others."""
        admitted, incidents = self.outliers.admits(rewards, logged=logged) & ~suspect, self.network.incidents
        if not admitted.all():
            garbage = rewards[~admitted]
            warning = f"left out a reward of {garbage[0]:.10g} as garbage; outlier_ratio=inf would keep it"
            incidents.drop("rewards", len(garbage), warning)
        if self.outliers.misjudged is not None:
            self.misjudged(self.outliers.misjudged)
        return admitted

    def misjudged(self, size: float) -> None:
        """One of the very first rewards, which was learned, has proved to be garbage."""
        self.changes, self.utility = ChangeDetector(), Utility(self.utility.name)
        self.network.incidents.warn(
            "misjudged",
            f"one of the first rewards, of size {size:.10g}, was learned but now looks like garbage; if it "
            "is, start a new bandit",
        )

    # Warm starts.

    def pretrain(self, log: OfflineLog, tick: Callable[[], None]) -> OfflineLog:
        """Learn a log, and begin to watch whether it still holds. Returns it as it was learned."""
        log.check_ids(self.met())
        typical, recent = log.links.rewards[log.best], self.outliers.recent
        if len(recent) >= ENOUGH and (needed := conversion(typical, recent)):
            log = log.converted(needed)
        rows = log.rows(self.logged_rows)
        rewards = log.links.rewards[rows]
        rare = (log.links.clipped[rows] != rewards) & (self.settings.outlier_ratio < math.inf)
        self.take_in(log, rows[self.sound(rewards, logged=True, suspect=rare)], tick)
        self.monitor = LogMonitor()
        self.monitor.begin(log, self.utility, unit_known=len(recent) >= ENOUGH)
        return log

    def met(self) -> Ints:
        """The ids of the stations that it knows of."""
        return np.r_[self.stations.keys[self.stations.slots], self.contacts.station[self.contacts.slots]]

    def check_masts(self, contexts: Floats, mask: Bools) -> None:
        """Forget the stations that stand elsewhere than a log had them."""
        if len(moved := self.monitor.moved(contexts, mask)):
            self.remove_stations(moved)
            self.network.incidents.warn(
                "moved",
                f"station {moved[0]} is not where the log had it, so it starts afresh, as any others will",
            )

    def check_unit(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> tuple[Ints, Floats, Floats]:
        """The samples to learn now. If they are in another unit than a log, its rewards give way."""
        vehicles, contexts, rewards, needed = self.monitor.release(vehicles, contexts, rewards)
        if needed:
            self.convert(needed)
            self.monitor.convert(needed)
            self.utility.convert(needed)
            self.outliers = OutlierFilter(self.settings.outlier_ratio)
            self.network.incidents.warn(
                "unit", f"the rewards are in another unit than the log's, which were {needed}"
            )
        return vehicles, contexts, rewards

    def discount_log(self, stations: Ints) -> None:
        """Let live rewards outweigh what a log taught these station ids."""
        self.restart(stations)

    # Messages.

    def hear(self, broadcast: Broadcast) -> list[Broadcast]:
        """Take in a broadcast, and return those that answer it."""
        return []

    def decode(self, data: Any) -> list[Message]:
        """The messages in some bytes, or an ``InputError``."""
        return [decode(data)]

    def deliver(self, messages: list[Message]) -> None:
        """Take in messages that arrived on their own."""
        self.network.deliver(messages)

    def state_dict(self) -> State:
        return super().state_dict() | {"stations": self.stations.entries()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.stations.load_entries(state["stations"])


def as_samples(contexts: Floats, rewards: Floats, time: float) -> Floats:
    """``n × 6`` rows of angle, distance, Doppler, count, reward and time."""
    return np.concatenate([contexts[:, ANGLE:], rewards[:, None], np.full((len(rewards), 1), time)], axis=1)
