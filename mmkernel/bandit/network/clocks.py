"""Time, as a user's loop gives it and as stations piece it together from senders that disagree."""

import math
from dataclasses import astuple, dataclass

from mmkernel.bandit.network.incidents import Incidents
from mmkernel.bandit.settings import RETENTION
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.io import State

OWN = "own"
"""The sender that is this process."""

_SLACK = 0.1  # of the retention: clocks that differ by less are taken as one
_SENDER_RETENTIONS = 10  # how much longer than its sessions a silent sender is remembered
_SUSPECT_STEP, _SUSPECT_TIME, _SUSPECT_CALLS = 100.0, 1e11, 3  # unlikely in seconds, usual in milliseconds


class Clock(Stateful):
    """The vehicles' time. It never goes back: if the given time does, it goes on by that time's steps."""

    _saved = saved("now", "_behind")

    def __init__(self, retention: float, incidents: Incidents) -> None:
        self.now = -math.inf
        self._retention, self._incidents = retention, incidents
        self._behind: float | None = None  # the last time given, if it was far behind
        self._long_steps = 0

    def tick(self, time: float) -> None:
        """Move on to the ``time`` of a period."""
        if time >= self.now - _SLACK * self._retention:
            self._behind = None
            self._move(time)
            return
        if self._behind is None:
            warning = f"time went back from {self.now:.15g} to {time:.15g}; the clock goes on by its steps"
            self._incidents.warn("time went back", warning)
        else:
            self._move(self.now + min(time - self._behind, self._retention))
        self._behind = time

    def stamp(self, time: float) -> float:
        """The clock's reading at a given ``time``, which may be past. A later one moves the clock."""
        if self._behind is not None:
            return self.now + min(time - self._behind, 0.0)
        self._move(time)
        return time

    def _move(self, time: float) -> None:
        if time <= self.now:
            return
        step, self.now = time - self.now, time
        unscaled = self._retention == RETENTION
        suspect = step > self._retention or (unscaled and (step >= _SUSPECT_STEP or time > _SUSPECT_TIME))
        self._long_steps = self._long_steps + 1 if suspect and step < math.inf else 0
        if self._long_steps == _SUSPECT_CALLS:
            self._incidents.warn(
                "unit of time",
                f"time moves by {step:g} a call, and vehicles are forgotten after retention="
                f"{self._retention:g}. Is it in milliseconds? Pass seconds, or give retention, resend_delay, "
                "refresh, half_life and tracking_time in its unit",
            )


@dataclass(slots=True)
class _Sender:
    offset: float
    """The stations' time less this sender's."""
    latest: float
    """The latest time that it has sent, by its own clock."""


class StationClock:
    """The stations' time. It follows every sender, each at its own offset, so none can silence another."""

    def __init__(self, retention: float) -> None:
        self.now, self._retention = -math.inf, retention
        self._senders: dict[str, _Sender] = {}

    @property
    def own_time(self) -> float:
        """The present, by this process's clock."""
        return self.now - (self._senders[OWN].offset if OWN in self._senders else 0.0)

    def hear(self, name: str, time: float) -> float:
        """Hear ``time`` from a sender, and return what turns its times into the stations'."""
        slack, sender = _SLACK * self._retention, self._senders.get(name)
        if sender is None:
            alike = self.now == -math.inf or abs(time - self.now) <= slack
            sender = self._senders[name] = _Sender(0.0 if alike else self.now - time, time)
        elif time > sender.latest:
            sender.latest, lead = time, time + sender.offset - self.now
            if lead < -slack or (lead > self._retention and name != OWN and len(self._senders) > 1):
                sender.offset -= lead
        self.now = max(self.now, time + sender.offset)
        return sender.offset

    def expire(self) -> None:
        """Forget senders that have long been silent."""
        before = self.now - _SENDER_RETENTIONS * self._retention
        self._senders = {
            name: one
            for name, one in self._senders.items()
            if name == OWN or one.latest + one.offset >= before
        }

    def state_dict(self) -> State:
        return {"now": self.now, "senders": {name: astuple(one) for name, one in self._senders.items()}}

    def load_state_dict(self, state: State) -> None:
        self.now = state["now"]
        self._senders = {name: _Sender(*values) for name, values in state["senders"].items()}
