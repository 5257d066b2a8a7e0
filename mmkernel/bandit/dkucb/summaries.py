"""The vehicles of the compact variant: each contact in range holds a summary of its station."""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from mmkernel.bandit.dkucb.contacts import Scored, ScoredContacts
from mmkernel.bandit.dkucb.trend import TREND_SUMS, trend_sums
from mmkernel.bandit.network.batch import Tables
from mmkernel.bandit.settings import CompactSettings
from mmkernel.bandit.slots import ABSENT, SlotMap, column
from mmkernel.basics import Bools, Floats, Ints, earlier, groups, joint_key, run_starts
from mmkernel.context import DISTANCE, log_distance
from mmkernel.gp import MEAN, SPREAD, SUMMARY_WIDTH, WEIGHT, BatchedPosteriors, Placement, Work, contexts_of
from mmkernel.io import State
from mmkernel.kernels import FastKernel

_LEAST_NOISE = 1e-4  # a cell's noise falls with its weight; this keeps float32 sound for ever
_TARGETS = 3  # the cells' rewards, and the two terms of the distance trend


class Summaries(SlotMap):
    """The summaries that vehicles hold, by name or digest. Those sent the same one share its factor."""

    station: Ints = column(-1)
    size: Ints = column(0)
    cells: NDArray[np.object_] = column(None)
    """Its table, until it is factorised."""
    trend: Floats = column(np.zeros(TREND_SUMS))
    """Its share of the distance trend."""
    holders: Ints = column(0)
    factorised: Bools = column(False)

    keeps_cells = False
    """Whether tables outlast their factorisation, as :meth:`set_model` needs."""

    def __init__(
        self, settings: CompactSettings, kernel: FastKernel, placement: Placement, own_columns: int
    ) -> None:
        super().__init__()
        self._columns = SUMMARY_WIDTH + own_columns
        self._budget = settings.inducing_points
        self._placement = placement
        self._noise = settings.noise
        self.posteriors = BatchedPosteriors(kernel, placement, self._budget, _TARGETS)

    def set_model(self, kernel: FastKernel, noise: float) -> None:
        """Use this kernel and noise from now on, for all summaries."""
        self.posteriors = BatchedPosteriors(kernel, self._placement, self._budget, _TARGETS)
        self._noise = noise
        self.factorised[:] = False

    def hold(self, stations: Ints, revisions: Ints, tables: Tables) -> Ints:
        """The slots of ``n`` stations' tables, none of them empty, each with one more holder."""
        keys = _digests(stations, revisions, tables) if tables.names is None else tables.names
        slots = self.find(keys)
        if len(missing := (slots < 0).nonzero()[0]):
            # Slots go in order of arrival, so that even the rounding is the same with a transport as without.
            new = missing[earlier(keys.take(missing)) == 0]
            fresh, tables = self.add(keys.take(new)), tables.take(new)
            slots[missing] = fresh if len(new) == len(missing) else self.find(keys.take(missing))
            cells, sizes = tables.joined(), tables.sizes
            self._keep(fresh, Tables.end_to_end(cells, sizes))
            self.station[fresh], self.size[fresh] = stations.take(new), sizes
            self.trend[fresh] = trend_sums(cells, sizes.cumsum() - sizes)
        np.add.at(self.holders, slots, 1)
        return slots

    def let_go(self, slots: Ints) -> None:
        """Take a holder from each, and free those that have none left."""
        if len(slots := slots[slots >= 0]):
            np.subtract.at(self.holders, slots, 1)
            self.drop(slots[self.holders.take(slots) == 0])
            if self.posteriors.buffers.spare(len(self)):
                self.posteriors.buffers.trim(self.slots.max(initial=ABSENT) + 1)

    @torch.inference_mode()
    def posterior(self, slots: Ints, contexts: Floats) -> Work:
        """``4 × n``: at a context for each slot, the mean of each target and the variance."""
        if len(fresh := (self.alive > self.factorised).nonzero()[0]):
            self._factorise(fresh)
        return self.posteriors.predict(slots, self.size.take(slots), contexts).T

    def _factorise(self, slots: Ints) -> None:
        sizes = self.size.take(slots)
        cells = np.concatenate(self.cells.take(slots).tolist())
        contexts = contexts_of(self.station.take(slots).repeat(sizes), cells, SUMMARY_WIDTH)
        targets = np.array([cells[:, MEAN], np.ones(len(cells)), log_distance(contexts[:, DISTANCE])]).T
        noise = self._noise / cells[:, WEIGHT] + _LEAST_NOISE
        self.posteriors.build(slots, sizes, contexts, targets, noise, cells[:, SPREAD])
        self.factorised[slots] = True
        if not self.keeps_cells:
            self.cells[slots] = None

    def _keep(self, slots: Ints, tables: Tables) -> None:
        for slot, table in zip(slots.tolist(), tables, strict=True):
            self.cells[slot] = table.copy() if self.keeps_cells else table

    def state_dict(self) -> State:
        factors = self.posteriors.buffers.export((self.alive & self.factorised).nonzero()[0])
        kept = [slot for slot in self.slots.tolist() if self.cells[slot] is not None]
        cells = np.concatenate([np.empty((0, self._columns)), *self.cells[kept]])
        return super().state_dict() | {
            "pages": factors,
            "kept": np.array(kept, np.int64),
            "kept_cells": cells,
        }

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.posteriors.buffers.restore(self.factorised.nonzero()[0], state["pages"])
        self._keep(state["kept"], Tables.end_to_end(state["kept_cells"], self.size[state["kept"]]))


def _digests(stations: Ints, revisions: Ints, tables: Tables) -> Ints:
    """A key for each revision of a station's table, from all its bits."""
    rows = joint_key(*tables.joined().view(np.int64).T)
    return joint_key(stations, revisions, np.add.reduceat(rows, tables.sizes.cumsum() - tables.sizes))


class SummaryContacts(ScoredContacts):
    """Contacts with the summary that each holds, and its residual."""

    summary: Ints = column(ABSENT)
    residual: Floats = column(0.0, key="surprise")
    """How far this vehicle's latest rewards lay above the summary's mean, as of ``residual_time``."""
    residual_time: Floats = column(-math.inf, key="surprised")

    def __init__(
        self,
        vehicles: SlotMap,
        settings: CompactSettings,
        kernel: FastKernel,
        placement: Placement,
        own_columns: int = 0,
    ) -> None:
        super().__init__(vehicles, own_columns)
        self.summaries = Summaries(settings, kernel, placement, own_columns)

    def posterior(self, contacts: Ints, contexts: Floats) -> Work:
        """:meth:`Summaries.posterior` of each contact's summary; the prior where it has none."""
        return self.summaries.posterior(self.summary.take(contacts), contexts)

    def trend_sums(self, owners: Ints) -> Floats:
        """For each vehicle, the trend's sums over all the summaries that it holds."""
        contacts, counts = self.owned_by(owners)
        held, sums = self.summary.take(contacts), np.zeros((len(owners), TREND_SUMS))
        (holding,) = (held >= 0).nonzero()
        holders = groups(counts).take(holding)
        (starts,) = run_starts(holders).nonzero()
        sums[holders.take(starts)] = np.add.reduceat(
            self.summaries.trend.take(held.take(holding), axis=0), starts
        )
        return sums

    def download(self, contacts: Ints, revisions: Ints, tables: Tables) -> int:
        """Let each contact in range swap its summary for a later one. Returns how many did."""
        (later,) = (self.in_range.take(contacts) & (revisions > self.revision.take(contacts))).nonzero()
        takers, filled = contacts.take(later), later[tables.sizes.take(later) > 0]
        old = self.summary.take(takers)
        self.revision[takers], self.summary[takers] = revisions.take(later), ABSENT
        if len(filled):
            takers = contacts.take(filled)
            sent = self.station.take(takers), revisions.take(filled), tables.take(filled)
            self.summary[takers] = self.summaries.hold(*sent)
        self.summaries.let_go(old)
        return len(filled)

    def release(self, contacts: Ints) -> None:
        super().release(contacts)
        self.summaries.let_go(self.summary.take(contacts))
        self.summary[contacts], self.revision[contacts] = ABSENT, 0

    def state_dict(self) -> State:
        return super().state_dict() | {"summaries": self.summaries.state_dict(), "scored": self.scored}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.summaries.load_state_dict(state["summaries"])
        self.scored = state["scored"] and Scored(*state["scored"])
