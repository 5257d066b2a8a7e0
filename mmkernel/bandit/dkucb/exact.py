"""The exact variant: Algorithm 1 with the paper's own terms. Vehicles and stations keep and send samples."""

import math

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.acquisition import lemma_alpha
from mmkernel.bandit.dkucb.algorithm import Algorithm1
from mmkernel.bandit.dkucb.histories import Histories
from mmkernel.bandit.dkucb.station_logs import StationLogs
from mmkernel.bandit.network import Answers, Batch, Kind, Transport, Uploads
from mmkernel.bandit.settings import ExactSettings
from mmkernel.bandit.shell.contacts import Vehicles
from mmkernel.bandit.shell.utility import Utility
from mmkernel.context import ANGLE, DISTANCE, STATION, log_distance
from mmkernel.gp import Placement, Work
from mmkernel.kernels import FastKernel
from mmkernel.ragged import first_of_each, run_starts

_REFRESH = 25  # periods out of use
_DEEPEST = 5.0  # standard deviations; where rewards have an offset, zero lies further down than that
_PATIENCE, _FADING = 30, 40  # periods in range before the prior rises to the mean, and while it does


class Exact(Algorithm1[ExactSettings, Histories, StationLogs]):
    """Each contact has an exact posterior on its own samples and those that it has downloaded."""

    kinds = (Kind.REQUEST, Kind.SAMPLES)
    logged_rows = 128

    def __init__(
        self, settings: ExactSettings, kernel: FastKernel, placement: Placement, transport: Transport | None
    ) -> None:
        contacts = Histories(Vehicles(), settings, kernel, placement)
        stations = StationLogs(settings.station_window, placement.dtype)
        super().__init__(settings, contacts, stations, placement, transport, settings.retention)
        self.utility = Utility(settings.utility)

    def meet(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Ints:
        """A_{t,i}: the contacts with the candidate stations, once any late replies are in."""
        contacts, _ = self.candidates(vehicles, contexts[..., STATION], mask)
        wanted = self.neglected(contacts, _REFRESH) & (self.settings.sync_threshold < math.inf)
        self.contacts.centre[contacts[wanted]] = contexts[mask][wanted, ANGLE : DISTANCE + 1]
        self.network.sync(first_of_each(contacts[wanted]), upload=False)
        return contacts

    def estimate(self, contacts: Ints, contexts: Floats) -> tuple[Work, Work, Work]:
        """(7), on rewards less a prior mean and over a scale."""
        posterior = self.placement.wide.cast(self.contacts.posterior(contacts, contexts))
        (of_rewards, of_ones, _), (centre, scale) = posterior, self.send(self.prior(contacts, contexts))
        return posterior[::2], centre + of_rewards - centre * of_ones, scale

    def prior(self, contacts: Ints, contexts: Floats) -> Floats:
        """``2 × n``: the mean and deviation that each vehicle expects at a station that it has not tried."""
        if self.settings.prior == "paper":
            return np.array([np.zeros(len(contacts)), np.ones(len(contacts))])
        owners = self.contacts.owner.take(contacts)
        mean, scale = self.vehicles.mean.take(owners), self.vehicles.scale(owners)
        depth = np.where((mean < 0) | self.utility.fair, 2 * scale, mean)
        if self.settings.adaptive:
            depth = np.minimum(depth, _DEEPEST * scale)
            depth = depth * (1 - (self.contacts.age.take(contacts) - _PATIENCE) / _FADING).clip(0, 1)
        if slope := self.settings.distance_slope:  # the mean holds for the vehicle's nearest candidate
            ranges, firsts = log_distance(contexts[:, DISTANCE]), run_starts(owners)
            nearest = np.minimum.reduceat(ranges, firsts.nonzero()[0])[firsts.cumsum() - 1]
            mean = mean + slope * scale * (ranges - nearest)
        return np.array([mean - (1 - self.settings.prior_level) * depth, scale])

    def alpha(self, contacts: Ints) -> Work:
        """α: a constant, or that of Lemma 2."""
        if self.settings.schedule == "lemma":
            logdets = self.placement.wide.cast(self.contacts.logdets(contacts))
            return lemma_alpha(logdets.clip(min=0.0), self.settings)
        return self.settings.alpha

    def absorb(self, contacts: Ints, contexts: Floats, rewards: Floats, time: float) -> Floats:
        """Add own samples to S_i^a and R_i^a."""
        return self.contacts.append(contacts, contexts, rewards)

    def log_ratio(self, contacts: Ints) -> Floats:
        """The logarithm in (9). It divides by the old samples' determinant; as printed, the new ones'."""
        if self.settings.trigger == "paper":
            logdets = self.contacts.logdets(contacts), self.contacts.logdets_of_unsent(contacts)
            return self.placement.check(np.subtract(*self.placement.read(*logdets)))
        return super().log_ratio(contacts)

    def strayed(self, contacts: Ints) -> Bools:
        """Line 4: dis(x_t, x_syn) > R_p, by the law of cosines."""
        (angle, far), (old_angle, old) = self.contacts.latest[contacts].T, self.contacts.centre[contacts].T
        squared_m2 = far**2 + old**2 - 2 * far * old * np.cos(angle - old_angle)
        return squared_m2 > self.settings.subspace_radius_m**2

    def answer(self, requests: Batch, uploads: Uploads) -> Answers:
        """Line 6 at the station: other vehicles' samples within the subspace (10). D = 0 shares them all."""
        radius = self.settings.subspace_radius_m if self.settings.sync_threshold else math.inf
        return self.stations.answer(requests, uploads, radius, self.network)

    def receive(self, contacts: Ints, replies: Batch) -> int:
        """Line 6 at the vehicle: add what it lacks to S_i^a and R_i^a. Returns how many replies had news."""
        self.contacts.drop_before(contacts, replies.centre[:, 0])
        takers, rewards = self.contacts.download(contacts, replies.revision, replies.tables)
        if len(takers):
            self.vehicles.note(self.contacts.owner.take(takers), rewards)
        return len(np.unique(takers))
