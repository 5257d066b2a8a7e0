"""What every variant stands on: the vehicles and stations as they come, go, talk and are saved.

Vehicles are separate agents that are computed together. Each has its own contact with a station, and a
contact learns only from its own rewards and the replies addressed to it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.changes import Changes
from mmkernel.bandit.decision import Choices, Decision
from mmkernel.bandit.experience import Experience
from mmkernel.bandit.network import (
    SWEEPS,
    Broadcast,
    Contacts,
    Kind,
    Message,
    Network,
    Stations,
    Transport,
    decode,
)
from mmkernel.bandit.probation import ENOUGH, Conversion, Probation, conversion
from mmkernel.bandit.rewards import RewardStatistics
from mmkernel.bandit.roster import column
from mmkernel.bandit.screen import RewardScreen
from mmkernel.bandit.settings import ShellSettings
from mmkernel.bandit.staying import Staying
from mmkernel.bandit.utility import Utility
from mmkernel.context import ANGLE
from mmkernel.gp import REWARD, TIME, Placement
from mmkernel.io import State

_KEPT_IDLE = 0.9
_RETRY, _RETRY_GROWTH = 50.0, 0.25  # periods out of use, and more for each that came before the last use


class Vehicles(RewardStatistics):
    """The vehicles that are present, under their ids."""

    seen: Floats = column(-math.inf)


class LearningContacts(Contacts):
    """Contacts with what all variants keep for each."""

    in_range: Bools = column(False)
    """Whether the station was a candidate, or was used, when the vehicle was last seen."""
    used: Bools = column(False)
    age: Ints = column(0)
    """In how many periods the station has been a candidate."""
    idle: Ints = column(0)
    """How many of those came after its last reward."""

    def check_memory(self) -> None:
        """Warn if the posteriors are about to need too much. Bounded ones never do."""

    def release(self, contacts: Ints) -> None:
        """Free the posteriors of contacts that are out of range."""
        self.in_range[contacts] = False


SettingsT = TypeVar("SettingsT", bound=ShellSettings)
ContactsT = TypeVar("ContactsT", bound=LearningContacts)
StationsT = TypeVar("StationsT", bound=Stations)


class Agents(ABC, Generic[SettingsT, ContactsT, StationsT]):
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
        self.vehicles: Vehicles = ends.contacts.vehicles
        self.staying, self.screen = Staying(settings.stay_bonus), RewardScreen(settings.outlier_ratio)
        self.changes, self.probation, self._swept = Changes(), Probation(), -math.inf
        self.utility = Utility()
        """What vehicles make of a reward before they learn or send it."""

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
    def take_in(self, log: Experience, rows: Ints, tick: Callable[[], None]) -> None:
        """Give the stations these links of a log. Vehicles learn of them from there."""

    @abstractmethod
    def convert(self, rewards: Conversion) -> None:
        """Put all that the stations hold into another unit."""

    @abstractmethod
    def restart(self, stations: Ints) -> None:
        """Let these station ids forget their samples, since their rewards have changed."""

    def study(self, log: Experience, tick: Callable[[], None]) -> Experience:
        """Learn a log and put it on probation. Returns it as it was learned."""
        log.check_ids(self.met())
        typical, recent = log.links.rewards[log.best], self.screen.recent
        if len(recent) >= ENOUGH and (needed := conversion(typical, recent)):
            log = log.converted(needed)
        rows = log.rows(self.logged_rows)
        rewards = log.links.rewards[rows]
        rare = (log.links.clipped[rows] != rewards) & (self.settings.outlier_ratio < math.inf)
        self.take_in(log, rows[self.sound(rewards, logged=True, suspect=rare)], tick)
        self.probation.begin(log, self.utility, unit_known=len(recent) >= ENOUGH)
        return log

    def met(self) -> Ints:
        """The ids of the stations that it knows of."""
        return np.r_[self.stations.keys[self.stations.slots], self.contacts.station[self.contacts.slots]]

    def check_masts(self, contexts: Floats, mask: Bools) -> None:
        """Forget the stations that stand elsewhere than a log had them."""
        if len(moved := self.probation.moved(contexts, mask)):
            self.remove_stations(moved)
            self.network.incidents.warn(
                "moved",
                f"station {moved[0]} is not where the log had it, so it starts afresh, as any others will",
            )

    def check_unit(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> tuple[Ints, Floats, Floats]:
        """The samples to learn now. If they are in another unit than a log, its rewards give way."""
        vehicles, contexts, rewards, needed = self.probation.release(vehicles, contexts, rewards)
        if needed:
            self.convert(needed)
            self.probation.convert(needed)
            self.utility.convert(needed)
            self.screen.load_state_dict(None)
            self.network.incidents.warn(
                "unit", f"the rewards are in another unit than the log's, which were {needed}"
            )
        return vehicles, contexts, rewards

    def distrust(self, stations: Ints) -> None:
        """Let live rewards outweigh what a log taught these station ids."""
        self.restart(stations)

    def hear(self, broadcast: Broadcast) -> list[Broadcast]:
        """Take in a broadcast, and return those that answer it."""
        return []

    def decode(self, data: Any) -> list[Message]:
        """The messages in some bytes, or an ``InputError``."""
        return [decode(data)]

    def deliver(self, messages: list[Message]) -> None:
        """Take in messages that arrived on their own."""
        self.network.deliver(messages)

    @property
    def now(self) -> float:
        return self.network.clock.now

    def optimism(self, contacts: Ints) -> Floats:
        """How many standard deviations of the rewards to add to the index of each contact.

        A station that has long been passed over may have changed, so in the end it is tried again. The
        longer it has been known, the longer that takes, so retries grow only with the logarithm of time.
        """
        if not self.settings.adaptive:
            return np.zeros(len(contacts))
        age, idle = self.contacts.age.take(contacts), self.contacts.idle.take(contacts)
        return np.square(np.maximum(idle / (_RETRY + _RETRY_GROWTH * (age - idle)) - 1, 0.0))

    def neglected(self, contacts: Ints, periods: int) -> Bools:
        """Which contacts should ask their station for news, after so many more ``periods`` out of use."""
        return (self.contacts.idle.take(contacts) % periods == 0) & self.settings.adaptive

    def earned(self, vehicles: Ints, stations: NDArray[Any], rewards: Floats) -> Ints:
        """Note that ``n`` vehicles had these rewards of ``n`` stations, and return their contacts."""
        table, owners = self.contacts, self._see(vehicles)
        contacts = table.between(owners, stations.astype(np.int64))
        table.in_range[contacts] = table.used[contacts] = True
        # A retry that pays is soon made again.
        paid = rewards > self.vehicles.mean.take(owners)
        table.idle[contacts] = table.idle.take(contacts) * (_KEPT_IDLE * paid)
        self.vehicles.note(owners, rewards)
        return contacts

    def candidates(self, vehicles: Ints, stations: Floats, mask: Bools) -> tuple[Ints, Bools]:
        """The contacts for the ``V × C`` stations on the mask, and which of them have just come in range."""
        owners, table = self._see(vehicles), self.contacts
        contacts = table.between(owners.repeat(mask.sum(axis=1)), stations[mask].astype(np.int64))
        arrived, theirs = ~table.in_range.take(contacts), table.owned_by(owners)[0]
        before = theirs[table.in_range.take(theirs)]
        table.in_range[before], table.in_range[contacts] = False, True
        table.age[contacts] += 1
        table.idle[contacts] += 1
        if len(left := before[~table.in_range.take(before)]):
            table.release(left)
            unused = left[~table.used.take(left)]
            if self.network.transport is None:  # no reply is on its way to them
                table.drop(unused)
            else:
                table.age[unused] = table.idle[unused] = 0
        return contacts, arrived

    def _see(self, vehicles: Ints) -> Ints:
        slots = self.vehicles.open(vehicles)
        self.vehicles.seen[slots] = self.now
        return slots

    def admits(self, stations: Ints, samples: Floats, foreign: bool) -> Bools:
        """At the stations: which of ``n × 6`` samples are neither garbage nor from before a change."""
        kept = self.sound(samples[:, REWARD]) if foreign else np.ones(len(samples), bool)
        if len(self.probation) and len(stale := self.probation.changed(stations[kept], samples[kept])):
            self.distrust(stale)
        if self.settings.adaptive and kept.any():
            rows = kept.nonzero()[0] if foreign else slice(None)
            changed, onsets = self.changes.detect(stations[rows], samples[rows])
            if len(changed):
                self.restart(changed)
            kept[rows] = samples[rows, TIME] >= onsets
        return kept

    def sound(self, rewards: Floats, *, logged: bool = False, suspect: Bools | np.bool_ = np.False_) -> Bools:
        """Which rewards are neither garbage nor ``suspect``. The user is told of the others."""
        admitted, incidents = self.screen.admits(rewards, logged=logged) & ~suspect, self.network.incidents
        if not admitted.all():
            garbage = rewards[~admitted]
            warning = f"left out a reward of {garbage[0]:.10g} as garbage; outlier_ratio=inf would keep it"
            incidents.drop("rewards", len(garbage), warning)
        if self.screen.misjudged is not None:
            self.misjudged(self.screen.misjudged)
        return admitted

    def misjudged(self, size: float) -> None:
        """One of the very first rewards, which was learned, has proved to be garbage."""
        self.changes = Changes()
        self.utility.load_state_dict(None)
        self.network.incidents.warn(
            "misjudged",
            f"one of the first rewards, of size {size:.10g}, was learned but now looks like garbage; if it "
            "is, start a new bandit",
        )

    def silent(self) -> Ints:
        """Now and then, the vehicles that have not been seen for the retention time."""
        retention, vehicles, table = self.network.retention, self.vehicles, self.contacts
        if not self.now - self._swept >= retention / SWEEPS:
            return np.empty(0, np.int64)
        self._swept, slots = self.now, table.slots
        awaited = self.now - table.asked.take(slots)  # minus infinity if no reply is awaited
        idle = ~(table.in_range.take(slots) | table.used.take(slots))
        table.drop(slots[idle & ((awaited < 0) | (awaited > retention / SWEEPS))])
        return vehicles.keys[vehicles.slots[vehicles.seen.take(vehicles.slots) < self.now - retention]]

    def remove_vehicles(self, vehicles: Ints) -> None:
        owners = np.unique(self.vehicles.find(vehicles))
        if len(owners := owners[owners >= 0]):
            self._hang_up(self.contacts.owned_by(owners)[0])
            self.vehicles.drop(owners)

    def remove_stations(self, stations: Ints) -> None:
        self._hang_up(self.contacts.having(self.contacts.station, stations))
        self.network.forget_stations(stations)
        self.changes.forget(stations)
        self.probation.forget(stations)

    def _hang_up(self, contacts: Ints) -> None:
        self.contacts.release(contacts)
        self.network.hang_up(contacts)

    def state_dict(self) -> State:
        return {
            "vehicles": self.vehicles.state_dict(),
            "contacts": self.contacts.state_dict(),
            "station_columns": self.stations.state_dict(),
            "stations": self.stations.entries(),
            "network": self.network.state_dict(),
            "screen": self.screen.state_dict(),
            "staying": self.staying.state_dict(),
            "changes": self.changes.state_dict(),
            "probation": self.probation.state_dict(),
            "utility": self.utility.state_dict(),
            "swept": self._swept,
        }

    def load_state_dict(self, state: State) -> None:
        self.vehicles.load_state_dict(state["vehicles"])
        self.contacts.load_state_dict(state["contacts"])
        self.stations.load_state_dict(state["station_columns"])
        self.stations.load_entries(state["stations"])
        self.network.load_state_dict(state["network"])
        self.screen.load_state_dict(state["screen"])
        self.staying.load_state_dict(state["staying"])
        self.changes.load_state_dict(state["changes"])
        self.probation.load_state_dict(state.get("probation"))
        self.utility.load_state_dict(state.get("utility"))
        self._swept = state["swept"]


def as_samples(contexts: Floats, rewards: Floats, time: float) -> Floats:
    """``n × 6`` rows of angle, distance, Doppler, count, reward and time."""
    return np.concatenate([contexts[:, ANGLE:], rewards[:, None], np.full((len(rewards), 1), time)], axis=1)
