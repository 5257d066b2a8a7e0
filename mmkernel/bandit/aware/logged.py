"""A log's links as their stations would have seen them, each among the vehicles that were out at its time."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mmkernel.bandit.aware.geometry import Geometry
from mmkernel.bandit.aware.learner import Learner
from mmkernel.bandit.aware.radio import (
    AIM,
    BEARING,
    COLUMNS,
    DEPTH,
    NOBODY,
    RANGE,
    SERVED_HERE,
    angle_between,
)
from mmkernel.bandit.aware.samples import UsedLinks
from mmkernel.bandit.offline import OfflineLog
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import ANGLE, Candidates, offsets

_MOST_HEARD = 32  # of the vehicles nearest to a station, among which its loudest are
_AT_ONCE = 4096  # links, which bounds the memory
_BOUND_WEIGHT = 0.5  # the bounds of one step share its reward, and so its noise


class LoggedPeriods:
    """The periods of a log. Building it shows the ``geometry`` where masts and vehicles were."""

    def __init__(self, log: OfflineLog, geometry: Geometry, learner: Learner) -> None:
        links = log.links
        self._log = log
        self._geometry = geometry
        self._learner = learner
        self._offsets = offsets(links.contexts)
        (known,) = np.nonzero(log.stations >= 0)
        geometry.retrace(links.step[known], log.stations[known], self._offsets[known])

        # Each of these has an entry for each step.
        best = log.best
        self._serving = links.station[best]
        self._bearing = links.contexts[best, ANGLE] % math.tau
        period = _periods(links)
        self._changed = _handovers(links, self._serving, period)

        self._fleet_size = np.unique(period, return_counts=True)[1].max() if links.vehicle.any() else 1
        apart_m = period * 2 * learner.settings.earshot_m  # so that other periods are out of range
        self._steps = KDTree(np.column_stack([links.place.real, links.place.imag, apart_m]))

    def links(self, rows: Ints) -> UsedLinks:
        """These links, each with the interferers that the learner takes to be the loudest."""
        step = self._log.links.step[rows]
        passed_over = self._log.links.passed_over[rows]
        parts = np.array_split(rows, 1 + len(rows) // _AT_ONCE)
        changed = self._changed[step] & ~passed_over & self._learner.settings.weigh_handovers
        return UsedLinks(
            seen=torch.cat([self._seen(part) for part in parts]),
            changed=changed.astype(float),
            unknown=np.full(len(rows), float(self._fleet_size == 1)),
            censored=_BOUND_WEIGHT * passed_over * np.maximum(self._log.took_best[step], 1e-6),
        )

    def _seen(self, rows: Ints) -> Tensor:
        links = self._log.links
        learner = self._learner
        send = learner.placement.send
        stations = self._log.stations[rows]
        masts = links.place[links.step[rows]] - self._offsets[rows]
        others, absent = self._nearest(masts, links.step[rows])

        around = np.column_stack(
            [self._offsets[rows], np.where(absent, 0, links.place[others] - masts[:, None])]
        )
        seen = self._geometry.observe(stations[:, None], around)
        aims = angle_between(seen[BEARING, :, 1:], send(self._bearing[others]))
        aims.masked_fill_(send(self._serving[others] == links.station[rows, None]), SERVED_HERE)
        seen[AIM, :, 1:] = aims.masked_fill_(send(absent), NOBODY)

        gain = learner.gain(seen[..., 1:], learner.fields.rows(stations)).masked_fill(send(absent), -math.inf)
        loudest = torch.nn.functional.pad(1 + gain.topk(learner.settings.interferers).indices, (1, 0))
        return seen.gather(2, loudest.expand(COLUMNS, -1, -1)).transpose(0, 1).float()

    def _nearest(self, masts: np.ndarray, step: Ints) -> tuple[Ints, Bools]:
        """The steps of the same period that lie nearest to each mast, and which are no other vehicle's."""
        settings = self._learner.settings
        vehicle = self._log.links.vehicle
        count = max(min(self._fleet_size, _MOST_HEARD), settings.interferers, 1)
        at = np.column_stack([masts.real, masts.imag, self._steps.data[step, 2]])
        _, found = self._steps.query(at, range(1, count + 1), distance_upper_bound=settings.earshot_m)
        others = np.minimum(found, self._steps.n - 1)
        return others, (found == self._steps.n) | (vehicle[others] == vehicle[step, None])


def _periods(links: Candidates) -> Floats:
    """The number of each step's period, which lasts as long as a vehicle's usual gap between steps."""
    time = np.arange(len(links.vehicle), dtype=float) if links.time is None else links.time
    order = links.vehicle.argsort(kind="stable")
    gaps = np.diff(time[order])[np.diff(links.vehicle[order]) == 0]
    period_s = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    return np.round((time - time.min()) / period_s)


def _handovers(links: Candidates, serving: Ints, period: Floats) -> Bools:
    """Which steps have another station than their vehicle had a period before. A scan pays for none."""
    order = links.vehicle.argsort(kind="stable")
    follows = (np.diff(links.vehicle[order]) == 0) & (np.diff(period[order]) < 2)
    changed = np.zeros(len(order), bool)
    changed[order[1:]] = follows & (np.diff(serving[order]) != 0)
    one_station = np.bincount(links.step, ~links.passed_over) == 1
    return changed & one_station & (links.time is not None)


def see_again(learner: Learner, geometry: Geometry) -> None:
    """Lay the samples' tracks in the geometry's frame, and look along their lines for its buildings."""
    samples = learner.samples
    placement = learner.placement
    slots = placement.send(samples.slots)
    stations = learner.fields.keys[samples.stations(samples.slots)]
    seen = samples.seen[slots]
    bearings, ranges = placement.read(seen[:, BEARING], seen[:, RANGE])
    around = 100 * np.exp(ranges + 1j * bearings)
    geometry.mark(stations, around[:, 0])
    if geometry.has_buildings:
        seen[:, DEPTH:AIM] = geometry.observe(stations[:, None], around)[DEPTH:AIM].transpose(0, 1)
        samples.seen[slots] = seen
        _look_from_cells(learner, geometry)


def _look_from_cells(learner: Learner, geometry: Geometry) -> None:
    """Likewise for the lines along which powers were measured."""
    cells = learner.powers.cells
    means = cells.means[cells.slots]
    stations = learner.fields.keys[cells.stations(cells.slots)]
    around = 100 * np.exp(means[:, RANGE] + 1j * means[:, BEARING])
    if len(around):
        (seen,) = learner.placement.read(geometry.observe(stations, around))
        cells.means[cells.slots, DEPTH:AIM] = seen[DEPTH:AIM].T
