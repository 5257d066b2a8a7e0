"""Stands between rewards and what stations learn, and makes every guess that can change what was learned.

The evidence comes from the screen for garbage, the test of drift, and the checks on a log's unit and masts.
Whatever it shows, the remedy is :meth:`Supervisor.forget`, which is counted.
"""

import logging
from collections.abc import Callable
from typing import Protocol

import numpy as np

from mmkernel.bandit.conversion import Conversion, needed_conversion
from mmkernel.bandit.network import Incidents
from mmkernel.bandit.offline import OfflineLog
from mmkernel.bandit.shell.drift import DriftTest
from mmkernel.bandit.shell.lesson import Lesson
from mmkernel.bandit.shell.masts import MastCheck
from mmkernel.bandit.shell.period import as_samples
from mmkernel.bandit.shell.rewards import Rewards
from mmkernel.bandit.shell.units import ENOUGH, KeptLog, tells_unit
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints, Points
from mmkernel.context import STATION
from mmkernel.gp import REWARD, contexts_of
from mmkernel.io import State

Tick = Callable[[], None]
_LOGGER = logging.getLogger("mmkernel.bandit")
CAUSES = ("drift", "moved", "unit", "garbage", "removed")


class Pupil(Protocol):
    """An algorithm, as the supervisor directs it."""

    logged_rows: int
    """The most links that one station takes from a log."""
    learns_utilities: bool
    """Whether its samples hold utilities in place of rewards."""

    @property
    def adaptive(self) -> bool:
        """Whether it is to forget after drift."""

    def known_stations(self) -> Ints:
        """The ids of the stations that it has heard of."""

    def layout(self) -> tuple[Ints, Points]:
        """The ids and places of the stations whose positions it knows."""

    def lesson(self, log: OfflineLog, rows: Ints) -> Lesson:
        """These links of a log, as it would learn them."""

    def teach(self, lesson: Lesson, tick: Tick, *, provisional: bool) -> None:
        """Give the stations a lesson, and note its rewards. Vehicles learn of it from there."""

    def forget(self, stations: Ints) -> None:
        """Drop what these station ids have learned. They stay known."""

    def forget_scale(self) -> None:
        """Drop whatever else was measured against the rewards' scale, which has proved wrong."""

    def remove_stations(self, stations: Ints) -> None:
        """Drop all that is still known of these ids, after :meth:`forget`."""


def _no_tick() -> None:
    pass


class Supervisor(Stateful):
    """Decides which rewards a ``pupil`` learns, and when it forgets."""

    _saved = saved("_drift", "_masts", "_waiting", "_strangers")

    def __init__(self, pupil: Pupil, rewards: Rewards, incidents: Incidents, width: int) -> None:
        self._pupil = pupil
        self._rewards = rewards
        self._incidents = incidents
        self._drift = DriftTest()
        self._masts = MastCheck()
        self._logs: list[KeptLog] = []
        self._waiting = np.empty((0, width + 1))  # contexts and rewards, while a unit is in doubt
        self._strangers = -1  # calls whose rewards were all of other stations than a log's; −1 once one was
        self.forgotten = dict.fromkeys(CAUSES, 0)
        """How many times a station forgot, by cause."""

    def allow_for_own_columns(self, scales: Floats) -> None:
        """Before any reward: give the test of drift the kernel's scale in each own column."""
        self._drift = DriftTest(scales.tolist())

    # The one way to forget.

    def forget(self, stations: Ints, cause: str, warning: str | None = None) -> None:
        """Let these station ids forget all that they have learned."""
        stations = np.intersect1d(stations, self._pupil.known_stations())
        self._pupil.forget(stations)
        self._drift.clear(stations)
        self.forgotten[cause] += len(stations)
        _LOGGER.info("stations %s start afresh, by cause of %r", stations.tolist(), cause)
        if warning:
            self._incidents.warn(warning if cause == "unit" else cause, warning)  # each conversion is news

    def remove_stations(self, stations: Ints, cause: str = "removed", warning: str | None = None) -> None:
        """Forget, and also drop every trace of these ids, so that other stations may take them."""
        self.forget(stations, cause, warning)
        self._pupil.remove_stations(stations)
        self._drift.remove(stations)
        self._masts.forget(stations)
        self._logs = [kept for log in self._logs if (kept := log.without(stations))]
        self._waiting = self._waiting[~np.isin(self._waiting[:, STATION], stations)]

    # Live rewards.

    def admit(self, contexts: Floats, rewards: Floats, *, are_utilities: bool = False) -> Bools:
        """Which of ``n`` rewards to learn now, as they enter this process."""
        admitted, misjudged = self._rewards.screen(rewards)
        if misjudged is not None:
            self._start_again(misjudged)
        if self._logs:
            telling = admitted & tells_unit(rewards, positive_only=are_utilities)
            if self._unit_in_doubt(contexts[telling], rewards[telling]):
                admitted &= ~telling
        return admitted

    def admit_uploads(self, stations: Ints, samples: Floats, foreign: bool) -> Bools:
        """At ``n`` station ids: which of ``n`` samples to store. ``foreign`` ones are new here."""
        kept = np.ones(len(samples), bool)
        if foreign:
            contexts = contexts_of(stations, samples)
            kept = self.admit(contexts, samples[:, REWARD], are_utilities=self._samples_are_utilities)
        if self._pupil.adaptive:
            kept &= self._drift.still_hold(stations, samples)
        if not kept.any():
            return kept
        changed = self._drift.test(stations[kept], samples[kept])
        if len(changed) and self._pupil.adaptive:
            self.forget(changed, "drift")
            kept &= self._drift.still_hold(stations, samples)
        return kept

    @property
    def _samples_are_utilities(self) -> bool:
        return self._pupil.learns_utilities and self._rewards.fair is not None

    def _start_again(self, garbage: float) -> None:
        """It was among the very first rewards, so little else is lost."""
        self._rewards.clear()
        warning = (
            f"one of the first rewards, of size {garbage:.10g}, was learned but now looks like garbage, so "
            "the bandit starts afresh; outlier_ratio=inf would keep it"
        )
        self._relearn(self._pupil.known_stations(), "garbage", warning)

    # Warm starts.

    def take_rows(self, contexts: Floats, rewards: Floats) -> None:
        """Teach rows as they are, in the unit of the live rewards."""
        admitted, misjudged = self._rewards.screen(rewards, logged=True)
        if misjudged is not None:
            self._start_again(misjudged)
        self._teach(Lesson.of_rows(contexts[admitted], rewards[admitted]), provisional=False)

    def take_log(self, log: OfflineLog, tick: Tick) -> OfflineLog:
        """Teach a log, and begin to watch its unit and masts. Returns it with what was assumed."""
        log.check_ids(self._pupil.known_stations())
        log = log.among(*self._pupil.layout())
        rows = log.rows(self._pupil.logged_rows)
        rewards = log.links.rewards[rows]
        rows = rows[self._rewards.screen_log(rewards, rare=log.links.clipped[rows] != rewards)]
        if not len(rows):
            return log

        kept = KeptLog(self._pupil.lesson(log, rows), Conversion(), stated=log.unit_stated)
        if kept.stated:
            self._rewards.screen(kept.lesson.expected, logged=True)
            self._withdraw_guesses_about(kept.lesson)
        else:
            kept.conversion = self._first_guess(kept)
        self._logs.append(kept)
        self._teach(kept.lesson.converted(kept.conversion), tick)
        self._masts.begin(log)
        self._strangers = 0 if log.ids_assumed else -1
        return log if kept.conversion == Conversion() else log.converted(kept.conversion)

    def check_masts(self, contexts: Floats, mask: Bools) -> None:
        """Remove the stations that ``V × C × 5`` live contexts show to have moved since a log."""
        masts = self._masts
        if not len(masts) or not len(misplaced := masts.misplaced(contexts, mask)):
            return
        station = masts.keys[misplaced[0]]
        if masts.estimated[misplaced].any():
            misplaced = np.union1d(misplaced, masts.slots[masts.estimated[masts.slots]])
            warning = (
                "the log was read without its masts, so its angles and distances do not match the live ones, "
                "and its stations start afresh. Read it with read_log(..., stations=FILE)"
            )
        elif masts.confirmed[masts.slots].any():
            warning = f"station {station} is not where the log had it, so it starts afresh, as others may"
        else:
            warning = (
                f"station {station} is not where the log had it, and nor is any other so far, so they start "
                "afresh. If the ids differ, say which is which with warm_start(log, stations=...); "
                "stations=log.station_names gives the ids of log.contexts"
            )
        self.remove_stations(masts.keys[misplaced], "moved", warning)

    def _teach(self, lesson: Lesson, tick: Tick = _no_tick, *, provisional: bool = True) -> None:
        if not len(lesson.rewards):
            return
        self._pupil.teach(lesson, tick, provisional=provisional)
        expected = lesson.expected
        if self._pupil.learns_utilities:
            expected = self._rewards.utilities(expected)
        self._drift.expect(lesson.stations, as_samples(lesson.contexts, expected, -np.inf), lesson.imputed)

    def _relearn(self, stations: Ints, cause: str, warning: str | None) -> None:
        """Forget these stations and those of the kept logs, and teach the logs again."""
        self._rewards.withdraw_provisional()
        self.forget(np.concatenate([stations, *(log.lesson.stations for log in self._logs)]), cause, warning)
        self._pupil.forget_scale()
        for log in self._logs:
            self._teach(log.lesson.converted(log.conversion))

    # The unit of a log.

    def _first_guess(self, log: KeptLog) -> Conversion:
        """By the stations' forecasts at the log's places, or failing that by the rewards' moments."""
        by_place = log.first_conversion(self._drift, positive_only=self._samples_are_utilities)
        tally = self._rewards.tally
        if by_place is not None or tally.count < ENOUGH or not tally.mean:
            return by_place or Conversion()
        typical = tally.mean + tally.std * np.array([-1.0, 1.0])
        return needed_conversion(log.lesson.expected, log.lesson.expected, typical) or Conversion()

    def _withdraw_guesses_about(self, lesson: Lesson) -> None:
        """A log that comes again with its unit stated replaces the one whose unit was guessed."""
        others = [
            log
            for log in self._logs
            if log.stated or not np.array_equal(log.lesson.contexts, lesson.contexts)
        ]
        if len(others) < len(self._logs):
            self._logs = others
            self._relearn(lesson.stations, "unit", None)

    def _unit_in_doubt(self, contexts: Floats, rewards: Floats) -> bool:
        """Hold live rewards against the kept logs. While a few seem to be in another unit, they wait."""
        stations = contexts[:, STATION].astype(np.int64)
        self._check_ids(stations)
        for log in self._logs:
            log.compare(stations, contexts[:, STATION + 1 :], rewards)
        guesses = {log: log.best_conversion() for log in self._logs}
        contradicted = [log for log, guess in guesses.items() if guess != log.conversion]
        proven = [log for log in contradicted if log.has_enough]
        if contradicted and not proven and len(self._waiting) < ENOUGH:
            self._waiting = np.concatenate([self._waiting, np.column_stack([contexts, rewards])])
            return True

        for log in proven:
            log.conversion = guesses[log]
        if proven:
            self._relearn(stations[:0], "unit", _unit_warning(proven[0].conversion))
        waited, self._waiting = self._waiting, self._waiting[:0]
        self._teach(Lesson.of_rows(waited[:, :-1], waited[:, -1]), provisional=False)
        if all(log.settled for log in self._logs):
            self._rewards.confirm_provisional()
            self._logs = []
        return False

    def _check_ids(self, stations: Ints) -> None:
        """Warn if the ids of the latest log were assumed, and the live rewards keep naming others."""
        if self._strangers < 0 or not len(stations):
            return
        self._strangers += 1
        if np.isin(stations, self._logs[-1].lesson.stations).any():
            self._strangers = -1
        elif self._strangers == ENOUGH:
            self._strangers = -1
            self._incidents.warn(
                "ids",
                f"no reward so far was of a station of the log; the latest was of id {stations[0]}. If the "
                "ids differ, say which is which with warm_start(log, stations=...)",
            )

    def state_dict(self) -> State:
        logs = [log.state_dict() for log in self._logs]
        return super().state_dict() | {"logs": logs, "forgotten": dict(self.forgotten)}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._logs = [KeptLog.restored(log) for log in state["logs"]]
        self.forgotten = dict.fromkeys(CAUSES, 0) | state["forgotten"]


def _unit_warning(conversion: Conversion) -> str:
    remedy = "To state the unit, pass warm_start(log, scale=...)"
    if conversion == Conversion():
        return f"later rewards show that the log was in their unit, so it is no longer converted. {remedy}"
    return f"the rewards are in another unit than the log's, which were {conversion}. {remedy}"
