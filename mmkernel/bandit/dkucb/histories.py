"""The vehicles of Algorithm 1: each contact has an exact posterior on its own and downloaded samples."""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray

from mmkernel.bandit.dkucb.contacts import ScoredContacts
from mmkernel.bandit.network.batch import Tables
from mmkernel.bandit.network.messages import REWARD, ROW
from mmkernel.bandit.settings import ExactSettings
from mmkernel.bandit.shell.period import as_samples
from mmkernel.bandit.slots import Rows, SlotMap, column
from mmkernel.basics import Floats, Ints, earlier
from mmkernel.gp import Factor, FactorBank, Placement, Solved, Work, contexts_of
from mmkernel.io import State
from mmkernel.kernels import FastKernel

_OWN = -1  # in place of a row of the station's log
_TARGETS = 2  # the rewards and ones, so that standardising anew needs no new factor


@dataclass(eq=False, slots=True)
class _History:
    samples: Rows
    """Angle, distance, Doppler, count, reward, the row in the station's log, and any own columns."""
    factor: Factor = field(default_factory=Factor)
    """Of the first samples. The others are factorised when next needed."""


class Histories(ScoredContacts):
    """Contacts with their samples, and their Cholesky factors in one ``bank``."""

    history: NDArray[np.object_] = column(None)
    held: Ints = column(0)
    """How many samples it holds."""
    first: Ints = column(0)
    """The first row of the station's log that still holds."""

    def __init__(
        self,
        vehicles: SlotMap,
        settings: ExactSettings,
        kernel: FastKernel,
        placement: Placement,
        own_columns: int = 0,
    ) -> None:
        super().__init__(vehicles, own_columns)
        self._noise, self._limit_gb, self._placement = settings.noise, settings.memory_limit_gb, placement
        self.bank = FactorBank(
            kernel, settings.noise, placement.like, targets=_TARGETS, allow_indefinite=True
        )
        self._last: tuple[Solved, Ints] | None = None  # the last scoring's solves, and the samples then held

    @torch.inference_mode()
    def posterior(self, contacts: Ints, contexts: Floats) -> Work:
        """``3 × n``: at each contact's context, the means of the rewards and of ones, and the variance."""
        self.check_memory()
        self._catch_up(contacts)
        features = self.bank.kernel.features(self._placement.send(contexts))
        solved = self.bank.solve(self._factors(contacts), features)
        self._last, self.scored = (solved, self.held.take(contacts)), None
        return self._placement.work(solved.moments).T

    def remember(self, contacts: Ints, contexts: Floats, posterior: Floats) -> None:
        super().remember(contacts, contexts, posterior)
        self.negative_variances += int(np.count_nonzero(posterior[1] < 0))

    @torch.inference_mode()
    def append(self, contacts: Ints, contexts: Floats, rewards: Floats) -> Floats:
        """Add a sample to each of ``n`` contacts, which may repeat, and return the variance that it met."""
        samples = as_samples(contexts, rewards, _OWN)
        turns, variances = earlier(contacts), np.empty(len(contacts))
        unread: list[tuple[Ints, torch.Tensor]] = []
        order = turns.argsort(kind="stable")
        for rows in np.split(order, np.bincount(turns).cumsum()[:-1]):
            group = contacts[rows]
            self._catch_up(group)
            histories = [self._history(contact) for contact in group.tolist()]
            factors = [history.factor for history in histories]
            features, targets = self._inputs(self.station[group], samples[rows])
            if recalled := self._recalled(group, contexts[rows]):
                solved, variances[rows] = recalled
            else:
                solved = self.bank.solve(factors, features)
                unread.append((rows, solved.moments[:, -1]))
            self.bank.append(factors, features, targets, solved)
            for history, sample in zip(histories, samples[rows], strict=True):
                history.samples.extend(sample, 1)
            self.held[group] += 1
        if unread:
            places, parts = zip(*unread, strict=True)
            variances[np.concatenate(places)] = self._placement.check(*self._placement.read(torch.cat(parts)))
        self.scored = None
        return variances

    @torch.inference_mode()
    def drop_before(self, contacts: Ints, firsts: Floats) -> Ints:
        """Drop the samples from before these rows of the stations' logs, and own ones but for the newest.

        Returns the contacts that lost any.
        """
        held = self.held.take(contacts)
        later = firsts > self.first.take(contacts)
        for contact, first in zip(contacts[later].tolist(), firsts[later].tolist(), strict=True):
            history = self._history(contact)
            rows = history.samples.values[:, ROW]
            kept = rows >= first
            kept[np.flatnonzero(rows == _OWN)[-1:]] = True
            self.bank.truncate(history.factor)
            history.samples, self.scored = Rows(history.samples.values[kept]), None
            self.first[contact], self.held[contact] = min(first, 2**53), len(history.samples)
        return contacts[self.held.take(contacts) < held]

    def rewards_held(self, contacts: Ints) -> tuple[Ints, Floats]:
        """The contact and the reward of each sample that these contacts hold."""
        rewards = [history.samples.values[:, REWARD] for history in self.history[contacts] if history]
        return contacts.repeat(self.held.take(contacts)), np.concatenate([np.empty(0), *rewards])

    def download(self, contacts: Ints, revisions: Ints, tables: Tables) -> tuple[Ints, Floats]:
        """Keep the samples of each reply that its contact lacks. Returns the contact and reward of each."""
        self.revision[contacts] = np.maximum(self.revision.take(contacts), revisions)
        before = self.held.take(contacts)
        rewards: list[np.ndarray] = [np.empty(0)]
        for contact, table in zip(contacts.tolist(), tables, strict=True):
            if len(table):
                samples = self._history(contact).samples
                table = table[~_among(table, samples.values)]
                samples.extend(table, len(table))
                self.held[contact] = len(samples)
                rewards.append(table[:, REWARD])
        return contacts.repeat(self.held.take(contacts) - before), np.concatenate(rewards)

    @torch.inference_mode()
    def logdets(self, contacts: Ints) -> Work:
        """``log det(I + K / λ)`` of each contact's samples."""
        return self._placement.work(self.bank.logdets(self._factors(contacts)))

    @torch.inference_mode()
    def logdets_of_unsent(self, contacts: Ints) -> Work:
        """Likewise, of its samples since the last upload alone."""
        alone = [Factor() for _ in contacts]
        counts = self.unsent.take(contacts)
        unsent = [outbox[-count:] for outbox, count in zip(self.outboxes(contacts), counts, strict=True)]
        stations = self.station.take(contacts).repeat(counts)
        self.bank.extend_all(alone, counts, *self._inputs(stations, np.concatenate(unsent)))
        logdets = self.bank.logdets(alone)
        for factor in alone:
            self.bank.truncate(factor)
        return self._placement.work(logdets)

    def check_memory(self) -> None:
        """Warn once, before they are built, if the factors of the samples held take half the limit."""
        if self._limit_gb == math.inf:
            return
        rows = (self.held * (self.in_range & self.alive)).astype(np.float64)
        needed_gb = (rows / 2 + self.bank.block_rows * (rows > 0)) @ (rows + self.bank.block_rows) / 1e9
        needed_gb *= self._placement.dtype.itemsize
        if needed_gb > self._limit_gb / 2:
            limit_gb, self._limit_gb = self._limit_gb, math.inf
            warnings.warn(
                f"the vehicles' posteriors need about {needed_gb:.2g} GB and grow with the history, "
                f"so they may soon pass memory_limit_gb={limit_gb:g}. Nothing is dropped. To bound them, set "
                "station_window (512 suits most streets; DKUCB.load takes it too) or use compact=True",
                RuntimeWarning,
                stacklevel=2,
            )

    @torch.inference_mode()
    def release(self, contacts: Ints) -> None:
        """The samples stay, in case the station comes back in range."""
        super().release(contacts)
        for history in filter(None, self.history[contacts]):
            self.bank.truncate(history.factor)
            self.scored = None

    def drop(self, slots: Ints) -> None:
        self.history[slots] = None
        super().drop(slots)

    def _history(self, contact: int) -> _History:
        if self.history[contact] is None:
            self.history[contact] = _History(Rows(np.empty((0, ROW + 1 + self.own_columns))))
        return self.history[contact]

    def _factors(self, contacts: Ints) -> list[Factor]:
        empty = Factor()
        return [history.factor if history else empty for history in self.history[contacts]]

    def _catch_up(self, contacts: Ints) -> None:
        """Factorise what these contacts have downloaded since they were last used."""
        stations = dict(zip(self.history[contacts], self.station[contacts].tolist(), strict=True))
        behind = [one for one in stations if one and one.factor.size < len(one.samples)]
        if not behind:
            return
        for history in behind:
            self.bank.rewind(history.factor)
        blocks = [history.samples.values[history.factor.size :] for history in behind]
        counts = np.array([len(block) for block in blocks])
        ids = np.repeat([stations[history] for history in behind], counts)
        features, targets = self._inputs(ids, np.concatenate(blocks))
        self.bank.extend_all([history.factor for history in behind], counts, features, targets)

    def _inputs(self, stations: Ints, samples: Floats) -> tuple[torch.Tensor, torch.Tensor]:
        """The features and the targets of samples at these station ids."""
        table = np.column_stack([contexts_of(stations, samples), samples[:, REWARD], np.ones(len(samples))])
        contexts, targets = self._placement.send(table).split([table.shape[1] - _TARGETS, _TARGETS], dim=1)
        return self.bank.kernel.features(contexts), targets

    def _recalled(self, contacts: Ints, contexts: Floats) -> tuple[Solved, Floats] | None:
        """The solves and variances of these samples, if the last scoring made them and they still hold."""
        if (queries := self.recall(contacts, contexts)) is None or self.scored is None or self._last is None:
            return None
        solved, held = self._last
        if (held[queries] != self.held[contacts]).any():
            return None
        index = self._placement.send(queries)
        return Solved(solved.rows[index], solved.moments[index]), self.scored.posterior[1].take(queries)

    def state_dict(self) -> State:
        histories = [
            (slot, one.samples.values, one.factor.state_dict())
            for slot in self.slots
            if (one := self.history[slot])
        ]
        learned = {"histories": histories, "bank": self.bank.state_dict()}
        return super().state_dict() | learned | {"negative_variances": self.negative_variances}

    @torch.inference_mode()
    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.bank.load_state_dict(state["bank"])
        self.negative_variances, self.scored = state["negative_variances"], None
        for slot, samples, factor in state["histories"]:
            self.history[slot] = _History(Rows(samples), Factor.restored(factor))


def _among(table: NDArray[np.floating], held: Floats) -> NDArray[np.bool_]:
    """Which rows are held already. A restarted station numbers rows anew, so rewards must match too."""
    again = np.isin(table[:, ROW].astype(np.int64), held[:, ROW].astype(np.int64))
    if again.any():
        again &= np.isin(table[:, ROW] + 1j * table[:, REWARD], held[:, ROW] + 1j * held[:, REWARD])
    return again
