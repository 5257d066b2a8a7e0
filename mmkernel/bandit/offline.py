"""A log as a policy learns from it: under the policy's station ids, with what the network passed over."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from mmkernel.bandit.conversion import Conversion
from mmkernel.bandit.inputs import checked_ids
from mmkernel.basics import Bools, Floats, Ints, Points, Progress, earlier, least_of_each, progress_bar
from mmkernel.context import STATION, Candidates, Logged
from mmkernel.errors import InputError

StationIds = Sequence[str] | Mapping[str, int]
MOVED_M = 20.0
"""A mast that stands this far from where a log has it is not the one that the log measured."""
NO_MASTS = (
    "The log has no masts, so its angles and distances are measured from reference points. It helps only "
    "if the live contexts use the same points; otherwise read it with read_log(..., stations=FILE)."
)


@dataclass(frozen=True)
class WarmStart:
    """What a policy took from a log. Print it to see what was assumed."""

    rows: int
    """The log's rows at stations that the policy has."""
    stations: dict[str, int]
    """By name, the id of each of those stations."""
    censoring: float
    """The share of the log's choices that were taken to be the best in range."""
    notices: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([f"Learned from {self.rows:,} rows at {len(self.stations)} stations.", *self.notices])


@dataclass(frozen=True, eq=False)
class OfflineLog:
    """The ``L`` ``links`` of a log, and what it says of each."""

    links: Candidates
    ids: Ints
    """For each of the log's stations: the policy's id, or −1 if it has no such station."""
    expected: Floats
    """``L``: the reward that a link would earn, whether or not it is chosen."""
    took_best: Floats
    """For each step, the probability that it took its best links."""
    notices: tuple[str, ...]
    ids_assumed: bool
    """Whether the ids follow from the names alone."""
    masts_estimated: bool = False
    """Whether it has positions but no masts."""
    unit_stated: bool = False
    """Whether the user has said that it is now in the unit of the live rewards."""

    @property
    def stations(self) -> Ints:
        """``L`` ids."""
        return self.ids[self.links.station]

    @property
    def rewards(self) -> Floats:
        """``L``: as logged, and as expected where the link was passed over."""
        return np.where(self.links.passed_over, self.expected, self.links.rewards)

    @property
    def best(self) -> Ints:
        """For each step, its logged link with the highest reward."""
        return least_of_each(self.links.step, np.where(self.links.passed_over, np.inf, -self.links.rewards))

    @property
    def report(self) -> WarmStart:
        used = self.links.station[~self.links.passed_over & (self.stations >= 0)]
        stations = {self.links.names[at]: int(self.ids[at]) for at in np.unique(used)}
        return WarmStart(len(used), stations, self.links.censoring, self.notices)

    def contexts(self, rows: Ints) -> Floats:
        """``n × 5``, of some links."""
        contexts = self.links.contexts[rows]
        contexts[:, STATION] = self.stations[rows]
        return contexts

    def rows(self, most: float = np.inf) -> Ints:
        """The links to learn from, shuffled: the log's own and, if it is censored, as many others.

        No station gets more than ``most``.
        """
        passed_over, rows = self.links.passed_over, np.random.default_rng(0).permutation(len(self.expected))
        draws = np.random.default_rng(1).random(len(rows)) * passed_over.sum() < (~passed_over).sum()
        rows = rows[((self.stations >= 0) & (~passed_over | draws & (self.links.censoring > 0)))[rows]]
        return rows[earlier(self.links.station[rows]) < most]

    def renamed(self, stations: StationIds | None) -> "OfflineLog":
        """For a policy with these ``stations``, as :meth:`Policy.warm_start` takes them."""
        ids = _ids(self.links.names, stations)[0]
        renumbered = replace(self, ids=np.abs(ids), ids_assumed=stations is None)
        return renumbered.without(ids < 0, "are not among the policy's")

    def converted(self, conversion: Conversion) -> "OfflineLog":
        """In the unit that the live rewards are guessed to have."""
        notice = f"To match the live ones, the log's rewards were {conversion}."
        return replace(self._through(conversion), notices=(*self.notices, notice))

    def in_stated_unit(self, scale: float) -> "OfflineLog":
        """In the unit of the live rewards, which the user says are ``scale`` times the log's."""
        return replace(self._through(Conversion(scale)), unit_stated=True)

    def _through(self, conversion: Conversion) -> "OfflineLog":
        links = replace(self.links, rewards=conversion(self.links.rewards))
        return replace(self, links=links, expected=conversion(self.expected))

    def without(self, gone: Bools, why: str) -> "OfflineLog":
        """Less these of the log's stations. They still count as having beaten the others."""
        if not (gone := gone & (self.ids >= 0)).any():
            return self
        names = _some(np.array(self.links.names)[gone])
        notice = f"Left out {gone.sum()} of its stations that {why}: {names}."
        return replace(self, ids=np.where(gone, -1, self.ids), notices=(*self.notices, notice))

    def check_ids(self, stations: Ints) -> None:
        """Refuse a log whose ids were assumed, if none is among the ``stations`` that a policy has met."""
        if self.ids_assumed and len(stations) and not np.isin(self.stations, stations).any():
            refusal = _no_match(self.links.names, [str(one) for one in np.unique(stations)])
            raise InputError(f"{refusal}; if it is the right log, say which is which with stations=")

    def among(self, stations: Ints, places: Points) -> "OfflineLog":
        """Less the stations that a layout has elsewhere. Refuses a log of another place.

        The layout may have any origin: a mast is in place if its offset is that of most others in its frame.
        """
        at = {int(one): place for one, place in zip(stations, places, strict=True)}
        listed = np.isin(self.ids, stations) & np.isin(np.arange(len(self.ids)), self.links.station)
        (masts, frames), moved, judged = self.links.masts, np.zeros(len(listed), bool), 0
        for frame in np.flatnonzero(np.bincount(frames[listed]) > 1):
            (members,) = np.nonzero(listed & (frames == frame))
            shifts = np.array([at[one] for one in self.ids[members].tolist()]) - masts[members]
            tolerance_m = MOVED_M + 0.02 * np.abs(masts[members] - masts[members, None])
            alike = np.abs(shifts - shifts[:, None]) < tolerance_m
            agreed = alike[alike.sum(axis=1).argmax()]
            moved[members], judged = ~agreed | (agreed.sum() < 2), judged + len(members)
        if moved.sum() > 0.75 * max(judged, 2):
            raise InputError(
                f"the log is from another place, or needs stations= to number them: {moved.sum()} of "
                f"{judged} stations do not stand where the layout has them"
            )
        return self.without(moved, "have moved")


def offline_log(
    log: Logged,
    censoring: float | None = None,
    stations: StationIds | None = None,
    tick: Callable[[], None] = lambda: None,
) -> OfflineLog:
    """Work out what a log says. The arguments are those of :meth:`Policy.warm_start`."""
    from mmkernel.gp import uncensor

    if not hasattr(log, "candidates"):
        raise InputError(
            f"warm_start takes a Log from read_log, or contexts and rewards; got {type(log).__name__}"
        )
    links = log.candidates(censoring)
    ids, naming = _ids(links.names, stations)
    expected, took_best = uncensor(links, tick)
    masts_estimated = log.position is not None and log.frame.estimated
    notices = (links.reason, *naming, *([NO_MASTS] if masts_estimated else []))
    return OfflineLog(links, ids, expected, took_best, notices, True, masts_estimated).renamed(stations)


def _ids(names: tuple[str, ...], stations: StationIds | None) -> tuple[Ints, list[str]]:
    """The policy's id for each name, or −1; and a sentence if the choice might surprise."""
    places = list(range(len(names)))
    if stations is None and not all(name.isascii() and name.isdecimal() and len(name) < 16 for name in names):
        return np.array(places), ["A station's id is its place in log.station_names."]
    if stations is None:
        numbers = [int(name) for name in names]
        notices = ["A station's id is the number that names it in the log."]
        return np.array(numbers), notices if numbers != places else []
    if isinstance(stations, str) or not np.iterable(stations):
        raise InputError(
            f"stations must list the names of ids 0, 1 and so on, or map names to ids; got {stations!r}"
        )
    pairs = stations.items() if isinstance(stations, Mapping) else zip(stations, count())
    known = {str(name): one for name, one in pairs}
    if known.keys().isdisjoint(names):
        raise _no_match(names, list(known))
    return checked_ids([known.get(name, -1) for name in names], "station"), []


def _no_match(logged: Sequence[str], known: Sequence[str]) -> InputError:
    return InputError(f"the log's stations ({_some(logged)}) match none of the policy's ({_some(known)})")


def _some(names: Sequence[str] | np.ndarray) -> str:
    return ", ".join(repr(str(name)) for name in names[:4]) + ", …" * (len(names) > 4)


@contextmanager
def ticking(progress: Progress | None, more: int = 0, *, read: bool = True) -> Iterator[Callable[[], None]]:
    """The ``tick`` for :func:`offline_log`, if a log is to be ``read``, and for ``more`` pieces of work."""
    from mmkernel.gp import CENSORED_ITERATIONS

    total, done = read * CENSORED_ITERATIONS + more + 1, count(1)
    with nullcontext(progress) if progress else progress_bar("Learning the log") as report:
        yield lambda: report(min(next(done), total - 1), total)
        report(total, total)
