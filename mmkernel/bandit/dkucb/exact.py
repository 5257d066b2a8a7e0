"""The exact variant: Algorithm 1 with the paper's own terms. Vehicles and stations keep and send samples."""

import math

import numpy as np

from mmkernel.bandit.acquisition import lemma_alpha
from mmkernel.bandit.dkucb.algorithm import Algorithm1
from mmkernel.bandit.dkucb.histories import Histories
from mmkernel.bandit.dkucb.measuring import Measuring
from mmkernel.bandit.dkucb.station_logs import StationLogs
from mmkernel.bandit.network import Answers, Batch, Kind, Transport, Uploads
from mmkernel.bandit.settings import ExactSettings
from mmkernel.bandit.shell.contacts import Vehicles
from mmkernel.bandit.shell.period import Earned, FleetPeriod
from mmkernel.basics import Bools, Floats, Ints, first_of_each, run_starts
from mmkernel.context import ANGLE, DISTANCE, log_distance
from mmkernel.gp import Placement, Work
from mmkernel.kernels import FastKernel

_REFRESH = 25  # periods out of use between two requests for news: one before the prior rises
_DEEPEST = 5.0  # standard deviations; where rewards have an offset, zero lies further down than that
# Periods in range before the prior rises to the mean, and while it does. A passing vehicle has gone by then.
_PATIENCE = 30
_FADING = 40


class Exact(Algorithm1[ExactSettings, Histories, StationLogs]):
    """Each contact has an exact posterior on its own samples and those that it has downloaded."""

    kinds = (Kind.REQUEST, Kind.SAMPLES)
    logged_rows = 128

    def __init__(
        self,
        settings: ExactSettings,
        kernel: FastKernel,
        placement: Placement,
        transport: Transport | None,
        own_columns: int = 0,
    ) -> None:
        contacts = Histories(Vehicles(), settings, kernel, placement, own_columns)
        stations = StationLogs(settings.station_window, placement.dtype)
        super().__init__(settings, contacts, stations, placement, transport, settings.retention)
        self.measuring = Measuring(contacts, self.rewards)

    def fetch(self, period: FleetPeriod) -> None:
        """A vehicle that keeps passing a station over asks what others have learned where it is."""
        wanted = self.neglected(period.contacts, _REFRESH) & (self.settings.sync_threshold < math.inf)
        contacts = period.contacts[wanted]
        self.contacts.centre[contacts] = period.contexts[period.mask][wanted, ANGLE : DISTANCE + 1]
        self.ask(first_of_each(contacts), upload=False)

    def estimate(self, contacts: Ints, contexts: Floats) -> tuple[Work, Work, Work]:
        """(7), on rewards less a prior mean and over a scale."""
        posterior = self.placement.wide.cast(self.contacts.posterior(contacts, contexts))
        of_rewards, of_ones, _ = posterior
        centre, scale = self.send(self.prior(contacts, contexts))
        return posterior[::2], centre + of_rewards - centre * of_ones, scale

    def prior(self, contacts: Ints, contexts: Floats) -> Floats:
        """``2 × n``: the mean and deviation that each vehicle expects at a station that it has not tried."""
        if self.settings.prior == "paper":
            return np.array([np.zeros(len(contacts)), np.ones(len(contacts))])
        owners = self.contacts.owner.take(contacts)
        mean = self.vehicles.mean.take(owners)
        scale = self.vehicles.scale(owners)
        depth = np.where((mean < 0) | (self.rewards.fair is not None), 2 * scale, mean)
        if self.settings.adaptive:
            depth = np.minimum(depth, _DEEPEST * scale)
            depth = depth * (1 - (self.contacts.age.take(contacts) - _PATIENCE) / _FADING).clip(0, 1)
        if slope := self.settings.distance_slope:  # the mean holds for the vehicle's nearest candidate
            ranges = log_distance(contexts[:, DISTANCE])
            firsts = run_starts(owners)
            nearest = np.minimum.reduceat(ranges, firsts.nonzero()[0])[firsts.cumsum() - 1]
            mean = mean + slope * scale * (ranges - nearest)
        return np.array([mean - (1 - self.settings.prior_level) * depth, scale])

    def alpha(self, contacts: Ints) -> Work:
        """α: a constant, or that of Lemma 2."""
        if self.settings.schedule == "lemma":
            logdets = self.placement.wide.cast(self.contacts.logdets(contacts))
            return lemma_alpha(logdets.clip(min=0.0), self.settings)
        return self.settings.alpha

    def absorb(self, contacts: Ints, earned: Earned) -> Floats:
        """Add own samples to S_i^a and R_i^a."""
        return self.contacts.append(contacts, earned.contexts, earned.rewards)

    def log_ratio(self, contacts: Ints) -> Floats:
        """The logarithm in (9). It divides by the old samples' determinant; as printed, the new ones'."""
        if self.settings.trigger == "paper":
            logdets = self.contacts.logdets(contacts), self.contacts.logdets_of_unsent(contacts)
            return self.placement.check(np.subtract(*self.placement.read(*logdets)))
        return super().log_ratio(contacts)

    def strayed(self, contacts: Ints) -> Bools:
        """Line 4: dis(x_t, x_syn) > R_p, by the law of cosines."""
        angle, far = self.contacts.latest[contacts].T
        old_angle, old = self.contacts.centre[contacts].T
        squared_m2 = far**2 + old**2 - 2 * far * old * np.cos(angle - old_angle)
        return squared_m2 > self.settings.subspace_radius_m**2

    def answer(self, requests: Batch, uploads: Uploads) -> Answers:
        """Line 6 at the station: other vehicles' samples within the subspace (10). D = 0 shares them all."""
        radius = self.settings.subspace_radius_m if self.settings.sync_threshold else math.inf
        return self.stations.answer(requests, uploads, radius, self.network)

    def download(self, contacts: Ints, replies: Batch) -> int:
        """Line 6 at the vehicle: add what it lacks to S_i^a and R_i^a. Returns how many replies had news."""
        outdated = self.contacts.drop_before(contacts, replies.centre[:, 0])
        if len(outdated):
            self.recount(np.unique(self.contacts.owner.take(outdated)))
        takers, rewards = self.contacts.download(contacts, replies.revision, replies.tables)
        if len(takers):
            self.vehicles.note(self.contacts.owner.take(takers), rewards)
        return len(np.unique(takers))

    def recount(self, owners: Ints) -> None:
        """A station has forgotten, so these vehicles take their prior from the samples that still hold."""
        contacts, _ = self.contacts.owned_by(owners)
        holders, rewards = self.contacts.rewards_held(contacts[self.contacts.in_range.take(contacts)])
        self.vehicles.clear(owners)
        if len(holders):
            self.vehicles.note(self.contacts.owner.take(holders), rewards)
