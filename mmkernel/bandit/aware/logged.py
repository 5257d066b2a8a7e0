"""A log's links as their stations would have seen them, each among the vehicles that were out at its time."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree

from mmkernel.arrays import Ints
from mmkernel.bandit.aware.geometry import Geometry
from mmkernel.bandit.aware.learner import Learner, Links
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
from mmkernel.bandit.offline import OfflineLog
from mmkernel.bandit.slots import split_keys
from mmkernel.context import ANGLE, offsets
from mmkernel.gp import Placement

_MOST_HEARD = 32  # of the vehicles nearest to a station
_AT_ONCE = 4096  # links
_BOUND_WEIGHT = 0.5  # the bounds of one step share its reward, and so its noise


class LoggedPeriods:
    """The periods of a log. Building it shows the ``geometry`` where masts and vehicles were."""

    def __init__(self, log: OfflineLog, geometry: Geometry, placement: Placement) -> None:
        self._log, self._geometry, self._placement, links = log, geometry, placement, log.links
        self._offsets = offsets(links.contexts)
        (known,) = np.nonzero(log.stations >= 0)
        geometry.retrace(links.step[known], log.stations[known], self._offsets[known])

        best, order = log.best, links.vehicle.argsort(kind="stable")
        self._serving, self._bearing = links.station[best], links.contexts[best, ANGLE] % math.tau
        time = np.arange(len(best), dtype=float) if links.time is None else links.time
        follows = np.diff(links.vehicle[order]) == 0
        gaps = np.diff(time[order])[follows]
        self._period = np.round((time - time.min()) / (np.median(gaps[gaps > 0]) if gaps.any() else 1.0))
        alone = np.bincount(links.step, ~links.passed_over) == 1  # a scan pays for no handover
        self._changed = np.zeros(len(best), bool)
        switched = np.diff(self._serving[order]) != 0
        self._changed[order[1:]] = follows & switched & (np.diff(self._period[order]) < 2)
        self._changed &= alone & (links.time is not None)
        self._fleet_size = np.unique(self._period, return_counts=True)[1].max() if links.vehicle.any() else 1

    def links(self, rows: Ints, learner: Learner) -> Links:
        """These links, each with the interferers that the ``learner`` takes to be the loudest."""
        log, settings = self._log.links, learner.settings
        apart_m = self._period * 2 * settings.earshot_m  # so that other periods are out of range
        tree = KDTree(np.column_stack([log.place.real, log.place.imag, apart_m]))
        parts = [self._seen(part, tree, learner) for part in np.array_split(rows, 1 + len(rows) // _AT_ONCE)]
        changed = self._changed[log.step[rows]] & ~log.passed_over[rows] & settings.weigh_handovers
        took_best = np.maximum(self._log.took_best[log.step[rows]], 1e-6)
        censored = _BOUND_WEIGHT * log.passed_over[rows] * took_best
        unknown = np.full(len(rows), float(self._fleet_size == 1))
        return Links(torch.cat(parts), changed.astype(float), unknown, censored)

    def _seen(self, rows: Ints, tree: KDTree, learner: Learner) -> torch.Tensor:
        log, send, settings = self._log.links, self._placement.send, learner.settings
        stations, step = self._log.stations[rows], log.step[rows]
        masts = log.place[step] - self._offsets[rows]
        count = max(min(self._fleet_size, _MOST_HEARD), settings.interferers, 1)
        at = np.column_stack([masts.real, masts.imag, tree.data[step, 2]])
        found = tree.query(at, range(1, count + 1), 0, 2, settings.earshot_m)[1]
        others = np.minimum(found, tree.n - 1)
        absent = (found == tree.n) | (log.vehicle[others] == log.vehicle[step, None])

        around = np.column_stack(
            [self._offsets[rows], np.where(absent, 0, log.place[others] - masts[:, None])]
        )
        seen = send(self._geometry.observe(stations[:, None], around, self._placement.dtype))
        aims = angle_between(seen[BEARING, :, 1:], send(self._bearing[others]))
        aims.masked_fill_(send(self._serving[others] == log.station[rows, None]), SERVED_HERE)
        seen[AIM, :, 1:] = aims.masked_fill_(send(absent), NOBODY)
        gain = learner.gain(seen[..., 1:], learner.fields.rows(stations)).masked_fill(send(absent), -math.inf)
        loudest = torch.nn.functional.pad(1 + gain.topk(settings.interferers).indices, (1, 0))
        return seen.gather(2, loudest.expand(COLUMNS, -1, -1)).transpose(0, 1).float()


def see_again(learner: Learner, geometry: Geometry, placement: Placement, buildings: bool) -> None:
    """After a new layout: lay the samples' tracks in its frame, and learn them among its ``buildings``."""
    samples, index = learner.samples, placement.send(learner.samples.slots)
    stations, seen = learner.fields.keys[split_keys(samples.keys[samples.slots])[0]], samples.seen[index]
    bearings, ranges = placement.read(seen[:, BEARING], seen[:, RANGE])
    around = 100 * np.exp(ranges + 1j * bearings)
    geometry.mark(stations, around[:, 0])
    if buildings:
        along = geometry.observe(stations[:, None], around, placement.dtype)[DEPTH:AIM]
        seen[:, DEPTH:AIM] = placement.send(along).transpose(0, 1)
        samples.seen[index] = seen
        learner.pretrain()
