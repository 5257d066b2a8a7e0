"""The compact variant: Algorithm 1 with summaries in place of samples."""

import math

import numpy as np

from mmkernel.bandit.dkucb.algorithm import Algorithm1
from mmkernel.bandit.dkucb.measuring import Measuring
from mmkernel.bandit.dkucb.station_cells import StationCells
from mmkernel.bandit.dkucb.summaries import SummaryContacts
from mmkernel.bandit.dkucb.trend import DistanceTrend
from mmkernel.bandit.network import Answers, Batch, Kind, Transport, Uploads
from mmkernel.bandit.settings import CompactSettings
from mmkernel.bandit.shell.contacts import Vehicles
from mmkernel.bandit.shell.period import Earned, FleetPeriod
from mmkernel.basics import Bools, Floats, Ints, first_of_each, run_starts
from mmkernel.context import DISTANCE, log_distance
from mmkernel.gp import KEY_WIDTH, Placement, Work
from mmkernel.kernels import FastKernel

_REFRESH = 50  # periods out of use between two requests for news: one before the first retry
_FAR = 0.7  # standard deviations of the rewards. A tracked residual passes this after one outage.


class Compact(Algorithm1[CompactSettings, SummaryContacts, StationCells]):
    """Summaries are fetched ahead of use, with a prior from distance and tracking.

    Args:
        scales: The kernel's, which set the proportions of the cells. Each own column has one too.
    """

    kinds = (Kind.REQUEST, Kind.SUMMARY)
    logged_rows = 512

    def __init__(
        self,
        settings: CompactSettings,
        kernel: FastKernel,
        placement: Placement,
        transport: Transport | None,
        scales: Floats,
    ) -> None:
        contacts = SummaryContacts(Vehicles(), settings, kernel, placement, len(scales) - KEY_WIDTH)
        stations = StationCells(settings, scales, placement.dtype)
        super().__init__(settings, contacts, stations, placement, transport, settings.retention)
        self.measuring = Measuring(contacts, self.rewards)
        self.reply_limit = settings.inducing_points

    def answer(self, requests: Batch, uploads: Uploads) -> Answers:
        """1. A station sums its samples into a bounded number of cells, and sends those."""
        return Answers(*self.stations.answer(requests.revision, uploads, self.network.station_clock.now))

    def download(self, contacts: Ints, replies: Batch) -> int:
        """A vehicle holds the newest summary of each station in range, and no samples."""
        return self.contacts.download(contacts, replies.revision, replies.tables)

    def fetch(self, period: FleetPeriod) -> None:
        """2. A vehicle fetches the summary as a station comes in range, before its first use."""
        contacts = period.contacts
        wanted = period.arrived | self.neglected(contacts, _REFRESH)
        if self.network.transport is not None:
            wanted |= (self.contacts.revision.take(contacts) == 0) & self.overdue(contacts)
        wanted &= self.settings.prefetch and self.settings.sync_threshold < math.inf
        self.ask(first_of_each(contacts[wanted]), upload=False)

    def estimate(self, contacts: Ints, contexts: Floats) -> tuple[Work, Work, Work]:
        """3. (7) runs on the cells. Its prior mean is a line in log distance, fitted to all that are held."""
        moments = self.placement.wide.cast(self.contacts.posterior(contacts, contexts))
        owners = self.contacts.owner.take(contacts)
        firsts = run_starts(owners)
        which = firsts.cumsum() - 1
        owners = owners[firsts]
        trend = DistanceTrend.fitted(
            self.contacts.trend_sums(owners),
            self.vehicles.mean.take(owners),
            self.vehicles.scale(owners),
            sloped=self.settings.distance_prior,
            prior=self.settings.distance_slope,
        )
        intercept, slope, scale = self.send(np.array(trend).take(which, axis=1))
        of_rewards, of_ones, of_distances, variance = moments
        ranges = self.send(log_distance(contexts[:, DISTANCE]))
        residuals = self.send(self.residual(contacts, self.now))
        mean = of_rewards + intercept * (1 - of_ones) + slope * (ranges - of_distances)
        return self.placement.xp.stack([mean, variance]), mean + residuals, scale

    def absorb(self, contacts: Ints, earned: Earned) -> Floats:
        """4. A vehicle's own reward moves only its residual: how far rewards lie above the summary's mean."""
        queries = self.contacts.recall(contacts, earned.contexts)
        if queries is None or self.contacts.scored is None:
            posterior, _, _ = self.estimate(contacts, earned.contexts)
            mean, variance = self.placement.check(*self.placement.read(posterior))
        else:
            mean, variance = self.contacts.scored.posterior.take(queries, axis=1)
        self.track(contacts, earned, mean)
        return variance

    def track(self, contacts: Ints, earned: Earned, means: Floats) -> None:
        """The residual moves a share of the way to the latest one."""
        expected = self.residual(contacts, earned.time)
        miss = earned.rewards - means - expected
        self.contacts.residual[contacts] = expected + self.settings.tracking_gain * miss
        last = self.contacts.residual_time.take(contacts)
        self.contacts.residual_time[contacts] = np.maximum(last, earned.time)

    def residual(self, contacts: Ints, time: float) -> Floats:
        """It expects that residual again at the same station, less and less."""
        residuals = self.contacts.residual.take(contacts)
        (tracked,) = residuals.nonzero()
        since = (time - self.contacts.residual_time.take(contacts.take(tracked))).clip(0.0, 1e300)
        residuals[tracked] *= np.exp(since / -self.settings.tracking_time)
        return residuals

    def strayed(self, contacts: Ints) -> Bools:
        """5. A vehicle with a large residual uploads at once, since the station may have changed."""
        scale = self.vehicles.scale(self.contacts.owner.take(contacts))
        return (np.abs(self.contacts.residual.take(contacts)) > _FAR * scale) & self.settings.adaptive
