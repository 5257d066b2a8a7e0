"""The stations of the compact variant: each sums its samples into cells, and now and then publishes them."""

import math

import numpy as np
from numpy.typing import NDArray

from mmkernel.bandit.network.batch import Tables
from mmkernel.bandit.network.sessions import Stations, Uploads
from mmkernel.bandit.settings import CompactSettings
from mmkernel.bandit.slots import Queues, column, owned_keys
from mmkernel.basics import Floats, Ints, distinct, earlier, groups, spans
from mmkernel.gp import KEY_WIDTH, SAMPLE_WIDTH, SUMMARY_WIDTH, SUMS_WIDTH, Grid, Occupied
from mmkernel.io import State

_GROWTH = 1.25  # of a station's samples, which makes it publish at once
_BACKLOG = 4096  # samples that may wait at a station to be merged

_PROGRESS = ("stored", "summarised", "published")  # columns that are saved as entries


class StationCells(Stations):
    """Each station's cells, the samples that wait to join them, and the summary that it published last."""

    stored: Ints = column(0)
    """How many samples it has been given."""
    merged: Ints = column(0)
    """How many of them are in its cells."""
    summarised: Ints = column(0)
    """How many are in its summary."""
    published: Floats = column(-math.inf)
    level: Ints = column(0)
    weighed: Floats = column(-math.inf)
    """The time as of which its cells' weights hold."""
    cell_count: Ints = column(0)
    cell_keys: Ints
    cell_sums: Floats
    summary_size: Ints = column(0)
    summary: NDArray[np.floating]

    def __init__(self, settings: CompactSettings, scales: Floats, dtype: np.dtype) -> None:
        self._budget = budget = settings.inducing_points
        own_columns = len(scales) - KEY_WIDTH
        super().__init__(
            cell_keys=column(np.zeros((budget, KEY_WIDTH + own_columns), np.int64)),
            cell_sums=column(np.zeros((budget, SUMS_WIDTH + 2 * own_columns))),
            summary=column(np.zeros((budget, SUMMARY_WIDTH + own_columns), dtype)),
        )
        self._refresh, self._forgets = settings.refresh, math.isfinite(settings.half_life)
        self._grid = Grid(scales, budget, settings.half_life)
        self._backlog = Queues(SAMPLE_WIDTH + own_columns)

    def warm_start(self, stations: Ints, samples: Floats) -> None:
        """Store ``n`` samples at ``n`` station ids."""
        self._store(self.open(stations), samples)
        self._catch_up(self.slots)

    def answer(self, held: Ints, uploads: Uploads, now: float) -> tuple[Ints, Tables]:
        """Reply to requests as if one by one: with the latest summary, unless its revision is ``held``.

        A request may make its station publish, and those after it get the new summary. So each round
        serves all stations at once, up to the next request that does.
        """
        stations = uploads.stations
        stored = self.stored.take(stations)  # as each request leaves it
        if len(uploads.samples):
            stored += earlier(stations, uploads.counts) + uploads.counts
            self._store(stations.repeat(uploads.counts), uploads.samples)
        asked, editions = distinct(stations)
        summaries, printed = [self.summary.take(asked, axis=0)], len(asked)
        revisions, sizes = self.revision.take(stations), self.summary_size.take(stations)
        waiting, which = np.arange(len(stations)), editions.copy()
        while len(due := waiting[self._due(stations.take(waiting), stored.take(waiting), now)]):
            first = np.full(len(asked), len(stations))
            np.minimum.at(first, which.take(due), due)
            (publishing,) = (first < len(stations)).nonzero()
            self._publish(asked.take(publishing), stored.take(first.take(publishing)), now)
            summaries.append(self.summary.take(asked.take(publishing), axis=0))
            served = waiting[waiting >= first.take(which.take(waiting))]
            editions[served] = printed + publishing.searchsorted(which.take(served))
            revisions[served] = self.revision.take(stations.take(served))
            sizes[served] = self.summary_size.take(stations.take(served))
            waiting, printed = served[served > first.take(which.take(served))], printed + len(publishing)
        if len(uploads.samples):
            self._catch_up(asked)
        rows = np.concatenate(summaries) if printed > len(asked) else summaries[0]
        runs = editions * self._budget, sizes * (held != revisions)
        return revisions, Tables(_as_rows(rows), *runs, owned_keys(stations, revisions))

    def restart(self, stations: Ints) -> None:
        """Empty these stations' cells, and publish that."""
        revisions = self.revision.take(stations)
        self._backlog.pop(stations)
        self.reset(stations)
        self.revision[stations] = revisions + 1

    def _due(self, stations: Ints, stored: Ints, now: float) -> NDArray[np.bool_]:
        summarised = self.summarised.take(stations)
        changed = (stored > summarised) | (self._forgets & (self.summary_size.take(stations) > 0))
        old = now - self.published.take(stations) >= self._refresh
        return changed & (old | (stored > _GROWTH * summarised))

    def _store(self, stations: Ints, samples: Floats) -> None:
        self._backlog.push(stations, self.stored.take(stations), samples)
        np.add.at(self.stored, stations, 1)

    def _catch_up(self, stations: Ints) -> None:
        if len(behind := stations[self.stored.take(stations) - self.merged.take(stations) > _BACKLOG]):
            self._merge(behind, self.stored.take(behind), -math.inf)

    def _publish(self, stations: Ints, stored: Ints, now: float) -> None:
        places, sums = self._merge(stations, stored, now)
        _as_rows(self.summary)[places] = self._grid.summary(sums)
        self.summary_size[stations], self.summarised[stations] = self.cell_count.take(stations), stored
        self.published[stations] = now
        self.revision[stations] += 1

    def _merge(self, stations: Ints, stored: Ints, now: float) -> tuple[Ints, Floats]:
        """Merge each station's first ``stored`` samples. Returns the cells' places and sums."""
        keys, sums = _as_rows(self.cell_keys), _as_rows(self.cell_sums)
        counts, added = self.cell_count.take(stations), stored - self.merged.take(stations)
        places = spans(stations * self._budget, counts)
        grids = self.level.take(stations), self.weighed.take(stations)
        cells = Occupied(groups(counts), keys.take(places, axis=0), sums.take(places, axis=0), *grids)
        cells = self._grid.merge(cells, groups(added), self._backlog.pop(stations, added), now)
        self.cell_count[stations] = counts = np.bincount(cells.owners, minlength=len(stations))
        self.level[stations], self.weighed[stations] = cells.levels, cells.times
        self.merged[stations] = stored
        places = spans(stations * self._budget, counts)
        keys[places], sums[places] = cells.keys, cells.sums
        return places, cells.sums

    def drop(self, slots: Ints) -> None:
        self._backlog.pop(slots[slots >= 0])
        super().drop(slots)

    def state_dict(self) -> State:
        state = super().state_dict() | {"backlog": self._backlog.state_dict(), "scales": self._grid.scales}
        return {name: value for name, value in state.items() if name not in _PROGRESS}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._backlog.load_state_dict(state["backlog"])
        self._grid = Grid(
            np.array(state.get("scales", self._grid.scales)), self._budget, self._grid.half_life
        )

    def entries(self) -> list[tuple[int, State]]:
        """Each station's id, how many samples it has stored and summarised, and when it published."""
        columns = (getattr(self, name)[self.slots].tolist() for name in ("keys", *_PROGRESS))
        return [(station, {"progress": progress}) for station, *progress in zip(*columns, strict=True)]

    def load_entries(self, entries: list[tuple[int, State]]) -> None:
        slots = self.find(np.array([station for station, _ in entries], np.int64))
        progress = np.reshape([entry["progress"] for _, entry in entries], (-1, 3))
        self.stored[slots], self.summarised[slots], self.published[slots] = progress.T


def _as_rows(tables: np.ndarray) -> np.ndarray:
    """A view of the stations' tables, end to end."""
    return tables.reshape(-1, tables.shape[-1])
