"""The calls that users make of every variant. Each lists its steps from top to bottom."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.bandit.inputs import (
    checked_candidates,
    checked_ids,
    checked_measurements,
    checked_rewards,
    checked_share,
    checked_time,
)
from mmkernel.bandit.network import SWEEPS
from mmkernel.bandit.offline import OfflineLog, WarmStart
from mmkernel.bandit.policy import Communication, Decision, Policy, decide, undecided
from mmkernel.bandit.shell.algorithm import Algorithm
from mmkernel.bandit.shell.fallback import MOST_UNANSWERED, cautious
from mmkernel.bandit.shell.kernel_record import KernelRecord
from mmkernel.bandit.shell.period import Earned, FleetPeriod, Scores
from mmkernel.bandit.shell.reach import ReachCheck
from mmkernel.bandit.shell.turns import Turns
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.io import PathLike, State, load_state, save_state

AlgorithmT = TypeVar("AlgorithmT", bound=Algorithm[Any, Any, Any])
ShellT = TypeVar("ShellT", bound="Shell[Any]")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_turn(
    method: Callable[Concatenate[ShellT, Arguments], Result],
) -> Callable[Concatenate[ShellT, Arguments], Result]:
    """Run a method of :class:`Shell` whole, while no other thread does. Messages and warnings follow it."""

    @wraps(method)
    def call(self: ShellT, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if self._turns.held:
            return method(self, *arguments, **keywords)
        with self._turns.turn():
            result = method(self, *arguments, **keywords)
        self._turns.empty_inbox()
        self._incidents.announce()
        return result

    return call


class Shell(Policy, Generic[AlgorithmT]):
    """Runs an ``algorithm`` in a user's loop.

    Args:
        scales: How far the algorithm's kernel reaches in angle, distance, Doppler and count.
        inference: See :class:`Turns`.
    """

    _FORMAT: str
    _VERSION: int

    def __init__(
        self, algorithm: AlgorithmT, kernel: KernelRecord, scales: Floats, *, inference: bool = False
    ) -> None:
        self._algorithm = algorithm
        self._network = algorithm.network
        self._supervisor = algorithm.supervisor
        self._incidents = algorithm.incidents
        self._kernel = kernel
        self._reach = ReachCheck(scales)
        self._turns = Turns(algorithm.deliver, inference=inference)
        self._swept = -math.inf
        super().__init__()
        self._staying_record = algorithm.staying

    @property
    def communication(self) -> Communication:
        """Totals of the syncs and bytes sent."""
        return self._network.totals

    @communication.setter
    def communication(self, totals: Communication) -> None:
        self._network.totals = totals

    @property
    def dropped(self) -> dict[str, int]:
        """How many messages were dropped, and how many ``contexts``, ``rewards`` and ``measurements``.

        A message is ``corrupt`` if it is damaged, ``mismatched`` if its sender has other settings, ``stale``
        if it is too old to be of use, ``orphaned`` if its vehicle has gone, and ``repeated`` if its rows
        had arrived before or are no longer of use.
        """
        return dict(self._incidents.dropped)

    @property
    def forgotten(self) -> dict[str, int]:
        """How many times a station forgot what it had learned, by cause.

        Its rewards may ``drift`` from its forecasts, or its mast may have ``moved`` since a log. A log is
        learned again in another ``unit``, one of the first rewards may prove ``garbage``, and a station may
        be ``removed`` by you.
        """
        return dict(self._supervisor.forgotten)

    # From contexts to a choice.

    @in_turn
    def select(
        self,
        vehicles: ArrayLike,
        contexts: ArrayLike,
        mask: ArrayLike | None = None,
        measured: ArrayLike | None = None,
        *,
        time: float | None = None,
    ) -> Decision:
        """Choose a station for each of ``V`` vehicles from ``V × C × 5`` contexts, as :class:`Policy` does.

        ``measured`` holds ``V × C`` powers in dB, with any one offset, and NaN where nothing was measured.
        They inform this choice and the next few, and teach the stations' maps. What they are worth is learned
        from the rewards. Placeholders such as −999 are left out, and counted in :attr:`dropped`.

        ``time`` sets the clock, in seconds unless the settings are scaled to suit. Without it each call
        advances the clock by 1.
        """
        vehicles, contexts, mask = checked_candidates(
            vehicles, contexts, mask, self._incidents.drop, self._width
        )
        self.given_time = checked_time(time)
        self.given_measurements = checked_measurements(measured, mask, self._incidents.drop)
        self._network.start_period(self.given_time)
        self._sweep()
        self._check_contexts(contexts, mask)
        if not mask.any():
            self._meet(vehicles, contexts, mask)
            self._network.poll()
            return undecided(contexts)

        scores = self.score(vehicles, contexts, mask)
        decision = decide(vehicles, contexts, mask, scores, self._staying_record, type(self).__name__)
        self._algorithm.contacts.note_choices(vehicles, decision.station)
        self._algorithm.announce(vehicles, decision)
        return decision

    @in_turn
    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> tuple[Floats, Floats, Floats]:
        """The step of :meth:`select` that gives all candidates their index, mean and standard deviation."""
        period = self._meet(vehicles, contexts, mask)
        period = self._with_measurements(period)
        scores = self._algorithm.score(period)
        self._algorithm.doubt.note(period, scores.ucb)
        return self._with_fallback(period, scores)

    @in_turn
    def to_measure(
        self, vehicles: ArrayLike, contexts: ArrayLike, mask: ArrayLike | None = None, share: float = 0.2
    ) -> Bools:
        """Say which ``V × C`` candidates are worth measuring before the next :meth:`select`.

        They are that ``share`` of the candidates, on average: those where last period's choice was in doubt,
        and most of all a weak vehicle's. The call changes nothing.
        """
        share = checked_share(share)
        vehicles, contexts, mask = checked_candidates(vehicles, contexts, mask, _left_to_select, self._width)
        if not mask.any():
            return mask.copy()
        return self._algorithm.doubt.choose(vehicles, contexts, mask, share)

    def _check_contexts(self, contexts: Floats, mask: Bools) -> None:
        self._supervisor.check_masts(contexts, mask)
        if not self._reach.done and (complaint := self._reach.complaint(contexts[mask])):
            self._incidents.warn("reach", complaint)

    def _meet(self, vehicles: Ints, contexts: Floats, mask: Bools) -> FleetPeriod:
        replies_may_be_late = self._network.transport is not None
        now = self._network.stamp(None) if self._algorithm.now == -math.inf else self._algorithm.now
        return self._algorithm.contacts.meet(vehicles, contexts, mask, now, keep=replies_may_be_late)

    def _with_measurements(self, period: FleetPeriod) -> FleetPeriod:
        """The period with the powers that :meth:`select` was given. They serve this one period alone."""
        given = self.given_measurements
        self.given_measurements = None
        if given is None or given.shape != period.mask.shape:
            return period
        powers_db = self._algorithm.placeholders.left_out(given[period.mask])
        return replace(period, measured=powers_db) if np.isfinite(powers_db).any() else period

    def _with_fallback(self, period: FleetPeriod, scores: Scores) -> Scores:
        cut_off = self._algorithm.vehicles.unanswered.take(period.owners) > MOST_UNANSWERED
        if not cut_off.any():
            return scores
        self._incidents.warn(
            "cut off",
            f"no station has answered the last {MOST_UNANSWERED} requests of vehicle "
            f"{period.vehicles[cut_off][0]}, so it falls back on its nearest station. Check the transport",
        )
        return cautious(period, scores, cut_off)

    # From rewards to the posteriors.

    @in_turn
    def update(
        self, vehicles: ArrayLike, contexts: ArrayLike, rewards: ArrayLike, time: float | None = None
    ) -> None:
        """Learn from ``n`` rewards and run the syncs that they trigger, as :class:`Policy` does.

        Each context is that of the station which the vehicle really used, whatever :meth:`select` chose.
        ``time`` is when the rewards were earned, by the clock of :meth:`select`. Default: now. After a
        handover, give what was really earned.
        """
        vehicles, contexts, rewards = checked_rewards(
            vehicles, contexts, rewards, self._incidents.drop, self._width
        )
        self.given_time = checked_time(time)
        self._algorithm.contacts.check_memory()
        admitted = self._supervisor.admit(contexts, rewards)
        if admitted.any():
            self.learn(vehicles[admitted], contexts[admitted], rewards[admitted])

    @in_turn
    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        """The step of :meth:`update` that takes in checked rewards."""
        earned = Earned(self._network.stamp(self.given_time), vehicles, contexts, rewards)
        self._sweep()
        self._note_serving(earned)
        self._algorithm.observe(earned)

    def _note_serving(self, earned: Earned) -> None:
        """The station of a vehicle's latest reward is the one that it is on, whatever was chosen."""
        staying = self._staying_record
        if not staying.remembers:
            return
        staying.earned(earned.vehicles, earned.rewards)
        stations = earned.contexts[:, STATION].astype(np.int64)
        if (stations != staying.serving(earned.vehicles)).any():
            current = self._algorithm.contacts.are_current(earned, timed=self.given_time is not None)
            staying.used(earned.vehicles[current], stations[current])

    @in_turn
    def _take_in_rows(self, contexts: Floats, rewards: Floats) -> None:
        self._supervisor.take_rows(contexts, rewards)

    @in_turn
    def _pretrain(self, log: OfflineLog, tick: Callable[[], None]) -> WarmStart:
        return self._supervisor.take_log(log, tick).report

    def deliver(self, message: bytes | Iterable[bytes]) -> None:
        """Hand over a message that the transport held back, or that came from another process.

        A list of them is taken in as one batch, which is faster. A corrupt one raises ``InputError`` and
        changes nothing; the others of its list still count. A repeat is harmless. While another thread is
        in a call this does not wait: that thread takes the message in as it leaves.
        """
        refusals = []
        for data in _each_message(message):
            try:
                self._turns.inbox.extend(self._network.read(data))
            except InputError as error:
                refusals.append(error)
        self._turns.empty_inbox()
        if not self._turns.held:
            self._incidents.announce()
        if refusals:
            raise refusals[0]

    # Vehicles and stations that leave.

    @in_turn
    def remove_vehicles(self, vehicles: ArrayLike) -> None:
        """Free departed vehicles. Their samples that no sync has uploaded go with them."""
        self._algorithm.remove_vehicles(checked_ids(vehicles, "vehicle"))

    @in_turn
    def remove_stations(self, stations: ArrayLike) -> None:
        """Forget all about these stations. Their ids may be used again."""
        self._supervisor.remove_stations(np.unique(checked_ids(stations, "station")))

    def _sweep(self) -> None:
        """Now and then, remove the vehicles that have not been seen for the retention time."""
        now = self._algorithm.now
        retention = self._network.retention
        if now - self._swept >= retention / SWEEPS:
            self._swept = now
            self._algorithm.remove_vehicles(self._algorithm.contacts.sweep(now, retention))

    # Saving.

    def save(self, path: PathLike) -> None:
        """Write the settings and all that was learned to one file, atomically and with no pickle.

        A ``MmWaveKernel`` is written too. Any other kernel must be passed to ``load``.
        """
        save_state(path, self._FORMAT, self._VERSION, self._document())

    def _document(self) -> State:
        options = {"dtype": self._algorithm.placement.dtype.name, **self._options()}
        return {"kernel": self._kernel.options, "options": options, "state": self.state_dict()}

    @classmethod
    @contextmanager
    def _opened(cls, path: PathLike) -> Iterator[State]:
        """What :meth:`save` wrote. The block builds a bandit from it."""
        document = load_state(path, cls._FORMAT, cls._VERSION)
        try:
            yield document
        except (KeyError, TypeError, IndexError) as error:
            raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from error

    @in_turn
    def state_dict(self) -> State:
        identity = {"model": self._model(), "fingerprint": self._kernel.fingerprint.copy()}
        return {"version": self._VERSION, **identity, "swept": self._swept, **self._algorithm.state_dict()}

    @in_turn
    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`. Refuses that of another kernel or variant.

        A state brings the settings that it depends on: ``prior_level`` and ``adaptive`` for ``DKUCB``, and
        ``utility`` for ``AwareUCB``.
        """
        version = state.get("version", 1)
        if version > self._VERSION:
            raise InputError(f"the state has version {version}; this mmkernel reads up to {self._VERSION}")
        if version < self._VERSION:
            state = self._upgraded(state)
        self._check_model(state)
        self._algorithm.load_state_dict(state)
        self._swept = state["swept"]
        self._adopt(state)

    def _check_model(self, state: State) -> None:
        if "fingerprint" in state and not self._kernel.matches(state["fingerprint"]):
            raise InputError("the state was learned with another kernel, or other hyperparameters")
        for name, saved in state.get("model", {}).items():
            here = self._model().get(name)
            if saved != here:
                raise InputError(f"the state was learned with {name}={saved}, but this bandit has {here}")

    @abstractmethod
    def _options(self) -> State:
        """The settings, as ``load`` needs them."""

    @abstractmethod
    def _model(self) -> State:
        """The settings that are part of what was learned."""

    @abstractmethod
    def _adopt(self, state: State) -> None:
        """Take over the settings that a state brings."""

    @abstractmethod
    def _upgraded(self, state: State) -> State:
        """A state of an earlier version, in today's form."""


def _left_to_select(what: str, count: int, warning: str) -> None:
    """Say nothing of a damaged context, since ``select`` is about to."""


def _each_message(message: Any) -> Iterable[bytes]:
    """What is neither bytes nor a list of them stays whole, to be refused."""
    is_list = isinstance(message, Iterable) and not isinstance(message, bytes | bytearray | memoryview | str)
    return message if is_list else [message]
