"""The shell of every variant: its calls, made safe for threads, uneven clocks and garbage; and saving."""

import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.inputs import checked_ids
from mmkernel.bandit.network import Message
from mmkernel.bandit.offline import OfflineLog, WarmStart
from mmkernel.bandit.policy import Choices, Communication, Decision, Policy
from mmkernel.bandit.shell.agents import Agents, as_samples
from mmkernel.bandit.shell.kernel_record import KernelRecord
from mmkernel.context import STATION
from mmkernel.devices import one_thread
from mmkernel.errors import InputError
from mmkernel.io import PathLike, State, load_state, save_state

Method = TypeVar("Method", bound=Callable[..., Any])
Algorithm = TypeVar("Algorithm", bound=Agents[Any, Any, Any])


def in_turn(method: Method) -> Method:
    """Run a method of :class:`Shell` while no other thread does, then take in what arrived meanwhile."""

    @wraps(method)
    def call(self: "Shell[Any]", *arguments: Any, **keywords: Any) -> Any:
        with self._lock, self._computing():
            result = method(self, *arguments, **keywords)
        self._drain()
        return result

    return call  # type: ignore[return-value]


class Shell(Policy, Generic[Algorithm]):
    """Runs an ``algorithm``, built on a ``kernel``, in a user's loop. Threads take turns."""

    _FORMAT: str
    _VERSION: int

    def __init__(self, algorithm: Algorithm, kernel: KernelRecord) -> None:
        self._algorithm, self._network, self._kernel = algorithm, algorithm.network, kernel
        self._lock, self._inbox = threading.RLock(), deque[Message]()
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
        """How many messages were dropped, by cause, and how many ``contexts`` and ``rewards`` were left out.

        A message is ``corrupt`` if it is damaged, ``mismatched`` if its sender has other settings, ``stale``
        if it is too old to be of use, ``orphaned`` if its vehicle has gone, and ``repeated`` if its rows
        had arrived before or are no longer of use.
        """
        return dict(self._network.incidents.dropped)

    @in_turn
    def select(
        self,
        vehicles: ArrayLike,
        contexts: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        time: float | None = None,
    ) -> Decision:
        """Choose a station for each of ``V`` vehicles from ``V × C × 5`` contexts, as :class:`Policy` does.

        ``time`` sets the clock, in seconds unless the settings are scaled to suit. Without it each call
        advances the clock by 1.
        """
        return super().select(vehicles, contexts, mask, time=time)

    def _decide(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Decision:
        self._set_time(period=True)
        self._algorithm.check_masts(contexts, mask)
        if not mask.any():
            self._algorithm.candidates(vehicles, contexts[..., STATION], mask)
            self._network.poll()
        self._algorithm.commit(vehicles, decision := super()._decide(vehicles, contexts, mask))
        return decision

    def _choose(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Choices:
        if getattr(self.score, "__func__", None) is Shell.score:
            return self._algorithm.select(vehicles, contexts, mask)
        return super()._choose(vehicles, contexts, mask)  # by a subclass's own scores

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Any:
        """The step of :meth:`select` that gives all candidates their index, mean and standard deviation."""
        return self._algorithm.select(vehicles, contexts, mask)[1:]

    def _complain(self, what: str, count: int, warning: str) -> None:
        self._network.incidents.drop(what, count, warning)

    @in_turn
    def update(
        self, vehicles: ArrayLike, contexts: ArrayLike, rewards: ArrayLike, time: float | None = None
    ) -> None:
        """Learn from ``n`` rewards and run the syncs that they trigger, as :class:`Policy` does.

        ``time`` is when the rewards were earned, by the clock of :meth:`select`. Default: now. After a
        handover, give what was really earned.
        """
        super().update(vehicles, contexts, rewards, time)

    def _take_in_rewards(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        self._algorithm.contacts.check_memory()
        vehicles, contexts, rewards = self._algorithm.check_unit(vehicles, contexts, rewards)
        if not (sound := self._algorithm.sound(rewards)).all():
            vehicles, contexts, rewards = vehicles[sound], contexts[sound], rewards[sound]
        super()._take_in_rewards(vehicles, contexts, rewards)

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        """The step of :meth:`update` that takes in checked rewards."""
        self._algorithm.observe(vehicles, contexts, rewards, self._set_time(period=False))

    def _set_time(self, *, period: bool) -> float:
        time = self._network.set_time(self.given_time, period=period)
        if len(silent := self._algorithm.silent()):
            self._remove_vehicles(silent)
        return time

    @in_turn
    def _take_in_rows(self, contexts: Floats, rewards: Floats) -> None:
        """Each station gets its rows, and vehicles learn of them from there."""
        sound = self._algorithm.sound(rewards, logged=True)
        samples = as_samples(contexts[sound], rewards[sound], self._network.station_clock.now)
        self._algorithm.warm_start(contexts[sound, STATION].astype(np.int64), samples)

    @in_turn
    def _pretrain(self, log: OfflineLog, tick: Callable[[], None]) -> WarmStart:
        return self._algorithm.pretrain(log, tick).report

    def deliver(self, message: bytes | Iterable[bytes]) -> None:
        """Hand over a message that the transport held back, or that came from another process.

        A list of them is taken in as one batch, which is faster. A corrupt one raises ``InputError`` and
        changes nothing; the others of its list still count. A repeat is harmless. While another thread is
        in a call this does not wait: that thread takes the message in as it leaves.
        """
        refusal = None
        whole = isinstance(message, bytes | bytearray | memoryview | str) or not isinstance(message, Iterable)
        messages: Any = [message] if whole else message  # what is no message stays whole, to be refused
        for data in messages:
            try:
                self._inbox.extend(self._network.read(data))
            except InputError as error:
                refusal = refusal or error
        self._drain()
        if refusal:
            raise refusal

    def _computing(self) -> AbstractContextManager[Any]:
        """The modes in which torch runs the algorithm."""
        return one_thread()

    def _drain(self) -> None:
        while self._inbox and self._lock.acquire(blocking=False):
            try:
                with self._computing():
                    self._algorithm.deliver([self._inbox.popleft() for _ in range(len(self._inbox))])
            finally:
                self._lock.release()
        self._network.incidents.announce()

    @in_turn
    def remove_vehicles(self, vehicles: ArrayLike) -> None:
        """Free departed vehicles. Their samples that no sync has uploaded go with them."""
        self._remove_vehicles(checked_ids(vehicles, "vehicle"))

    def _remove_vehicles(self, vehicles: Ints) -> None:
        super().remove_vehicles(vehicles)
        self._algorithm.remove_vehicles(vehicles)

    @in_turn
    def remove_stations(self, stations: ArrayLike) -> None:
        """Forget all about these stations. Their ids may be used again."""
        self._algorithm.remove_stations(np.unique(checked_ids(stations, "station")))

    def save(self, path: PathLike) -> None:
        """Write the settings and all that was learned to one file, atomically and with no pickle.

        A ``MmWaveKernel`` is written too. Any other kernel must be passed to ``load``.
        """
        options = {"dtype": self._algorithm.placement.dtype.name, **self._options()}
        document = {"kernel": self._kernel.options, "options": options, "state": self.state_dict()}
        save_state(path, self._FORMAT, self._VERSION, document)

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
        return {"version": self._VERSION, **identity, **self._algorithm.state_dict()}

    @in_turn
    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict`. Refuses that of another kernel or variant.

        A state brings the settings that it depends on: ``prior_level`` and ``adaptive`` for ``DKUCB``, and
        ``utility`` for ``AwareUCB``.
        """
        if (version := state.get("version", 1)) > self._VERSION:
            raise InputError(f"the state has version {version}; this mmkernel reads up to {self._VERSION}")
        state = state if version == self._VERSION else self._upgraded(state)
        if "fingerprint" in state and not self._kernel.matches(state["fingerprint"]):
            raise InputError("the state was learned with another kernel, or other hyperparameters")
        for name, saved in state.get("model", {}).items():
            if saved != (here := self._model().get(name)):
                raise InputError(f"the state was learned with {name}={saved}, but this bandit has {here}")
        self._algorithm.load_state_dict(state)
        self._adopt(state)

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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
