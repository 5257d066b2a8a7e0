"""A log as a sequence of decisions, or the reason why it is not one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mmkernel import geo
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import ANGLE, COLUMNS, DISTANCE, DOPPLER, STATION
from mmkernel.errors import InputError
from mmkernel.logs import Alternatives, Log, doppler_hz, same_time, scan_times

MAX_CANDIDATES = 10_000_000
_FEWEST_SCANS = 0.1  # of all steps; a log of the serving cell alone has a few, at handovers
_ONE_PLACE_M = 100.0
_Candidates = tuple[Floats, Bools, frozenset[str]]
"""The contexts, mask and factors of :class:`Steps`, in the order of the log."""


@dataclass(frozen=True, eq=False)
class Steps:
    """``N`` decisions in time order, each of one vehicle among up to ``C`` candidates."""

    time: Floats
    vehicle: Ints
    contexts: Floats
    """``N × C × 5``."""
    mask: Bools
    """``N × C``: false for padding."""
    rewards: Floats
    """``N × C``, NaN where not recorded."""
    propensity: Floats | None
    """``N``, of the one recorded reward; ``None`` where every candidate's is recorded."""
    factors: frozenset[str]
    notices: tuple[str, ...]
    rows: Ints | None = None
    """``N × C``: each candidate's row of the log, in an exact replay."""
    powers_db: Floats | None = None
    """``N × C``: what measuring each candidate gives; NaN where the log does not tell."""

    def periods(self) -> list[slice]:
        """Runs of steps at one time, in which no vehicle decides twice."""
        starts = np.flatnonzero(np.r_[True, (np.diff(self.time) != 0) | (np.diff(self.vehicle) == 0)])
        return [slice(*ends) for ends in zip(starts, [*starts[1:], len(self.time)], strict=True)]


def make_steps(log: Log, *, fixed_frame: bool = False, scan_s: float | None = None) -> Steps:
    """Arrange a log for exact replay or, failing that, for rejection sampling.

    Unless the frame is ``fixed_frame``, from before this log, estimated reference points are replaced
    by each station's first position, as the others depend on where vehicles went later.
    """
    others = log.alternatives
    listed = log.contexts if others is None else np.vstack([log.contexts, others.contexts])
    stations, column = np.unique(listed[:, STATION].astype(np.int64), return_inverse=True)
    if len(stations) < 2:
        raise InputError("cannot replay: the log has one station, so there is nothing to choose")
    if log.time is None and (log.propensity is None or others is not None):
        raise InputError(
            "cannot replay: with no time column, nothing says which rows belong to one decision; "
            "pass --column time=NAME"
        )
    builder = _Builder(log, stations, column, fixed_frame)
    if log.time is not None and (steps := builder.exact(scan_s)):
        return steps
    if log.propensity is None:
        raise InputError(
            "cannot replay: hardly any time has the rewards of two stations, and there is no propensity "
            "column, so what another choice would have earned is unknown; record neighbour cells too (with "
            "--scan-s if each has a time of its own, or --wide if a column), or each choice's probability"
        )
    candidates = builder.logged_choices() if others is None else builder.listed_candidates(others)
    return builder.sampled(log.propensity, *candidates)


class _Builder:
    """Places each row of a log by its step and by ``column``, its index into ``stations``."""

    def __init__(self, log: Log, stations: Ints, column: Ints, fixed_frame: bool) -> None:
        self.log, self.stations, self.rows = log, stations, len(log.rewards)
        self.column, self.other_column = column[: self.rows], column[self.rows :]
        self.time = np.arange(self.rows, dtype=float) if log.time is None else log.time
        self.vehicle = np.zeros(self.rows, np.int64) if log.vehicle is None else log.vehicle
        self.notices: list[str] = []
        names = [log.station_names[station] for station in stations]
        self.origins = log.frame.origins(names) if log.frame.points else np.zeros((len(names), 2))
        self.carriers = log.frame.carrier_of(names)
        self.contexts, self.position, self.velocity = log.contexts, log.position, log.velocity_m_s
        if log.as_logged is not None and log.alternatives is None:
            self.position = log.as_logged[:, :2]
            self.velocity = None if self.velocity is None else log.as_logged[:, 2:]
            self.contexts = self._seen_from(self.column, self.position)
            self.notices.append(
                "Policies see held fixes as they were logged, since the next was yet to come."
            )
        if log.frame.estimated and not fixed_frame and self.position is not None:
            if log.alternatives is not None:
                raise InputError("cannot replay candidates with no station positions; pass --stations")
            order = np.argsort(self.time, kind="stable")
            self.origins = self.position[order[np.unique(self.column[order], return_index=True)[1]]]
            self.contexts = self._seen_from(self.column, self.position)
            self.notices.append(
                "In the replay each reference point is the station's first position, so that no later fix "
                "shapes a context. Distances are not true ones, which makes the policy nearest arbitrary."
            )

    def exact(self, scan_s: float | None) -> Steps | None:
        """The steps at which two stations or more were heard, with those as the candidates, if enough are."""
        time = scan_times(self.time, self.vehicle, self.column, scan_s)
        step = same_time(time, self.vehicle)
        _, first = np.unique(step * len(self.stations) + self.column, return_index=True)
        heard = np.bincount(step[first])
        if (heard > 1).mean() < (_FEWEST_SCANS if self.log.propensity is None else 0.5):
            return None
        if self.log.propensity is not None and (heard == len(self.stations)).mean() < 0.5:
            return None  # choices of several vehicles, or of one within a tick of the clock
        rows, sizes = first[heard[step[first]] > 1], heard[heard > 1]
        _check_size(len(sizes), sizes.max())
        mask = np.arange(sizes.max()) < sizes[:, None]
        contexts, rewards = np.zeros((*mask.shape, len(COLUMNS))), np.full(mask.shape, np.nan)
        contexts[mask], rewards[mask] = self.contexts[rows], self.log.rewards[rows]
        leading = rows[np.cumsum(sizes) - sizes]
        if sizes.min() < len(self.stations):
            self._check_one_vehicle(rows, np.repeat(leading, sizes))
            self.notices.append(
                f"The candidates at each step are the cells heard then, {sizes.mean():.1f} of "
                f"{len(self.stations)} on average. This assumes that a cell that was not heard could not "
                "have served, and that what is heard does not depend on which cell serves."
            )
        if (time != self.time).any():
            self.notices.append(
                f"Rows up to {(self.time - time).max():.3g} s apart were one scan (--scan-s)."
            )
        if skipped := int((heard == 1).sum()):
            self.notices.append(
                f"{skipped:,} steps that lack a second station, and so a choice, were skipped."
            )
        if repeats := self.rows - len(first):
            self.notices.append(
                f"{repeats:,} rows repeat a time and station, and the first of each was used; "
                "if they are of several vehicles, pass --column vehicle=NAME."
            )
        log_rows = np.zeros(mask.shape, np.int64)
        log_rows[mask] = rows
        return Steps(
            time[leading],
            self.vehicle[leading],
            contexts,
            mask,
            rewards,
            propensity=None,
            factors=self.log.factors,
            notices=tuple(self.notices),
            rows=log_rows,
        )

    def _check_one_vehicle(self, rows: Ints, leading: Ints) -> None:
        """Several vehicles with one station each would pass for one that hears several."""
        if (position := self.log.position) is not None:
            apart_m = geo.distances_m(position[leading], position[rows], self.log.frame.geographic)
            if (apart_m > _ONE_PLACE_M)[rows != leading].mean() > 0.25:
                raise InputError(
                    "cannot replay: rows of one time lie far apart, so they are not one vehicle's scan; "
                    "pass --column vehicle=NAME"
                )

    def listed_candidates(self, others: Alternatives) -> _Candidates:
        """One row of each step has the reward, and the rows with none are its other candidates."""
        vehicle = np.zeros(len(others.contexts), np.int64) if others.vehicle is None else others.vehicle
        step = same_time(np.r_[self.time, others.time], np.r_[self.vehicle, vehicle])
        own, theirs = step[: self.rows], step[self.rows :]
        if (twice := pd.Index(own).duplicated()).any():
            raise InputError(
                f"cannot replay: line {self.log.lines[twice.argmax()]} is a second reward for one time and "
                "vehicle; leave the reward empty for stations that were not chosen"
            )
        contexts, mask = self._blank(), np.zeros((self.rows, len(self.stations)), bool)
        row = pd.Index(own).get_indexer(theirs)
        places = row[row >= 0], self.other_column[row >= 0]
        contexts[places], mask[places] = others.contexts[row >= 0], True
        chosen = np.arange(self.rows), self.column
        contexts[chosen], mask[chosen] = self.contexts, True
        return contexts, mask, self.log.factors

    def logged_choices(self) -> _Candidates:
        """Each row is a step. Only what holds for every station is shown, or the choice would show too."""
        contexts, factors, position = self._blank(), set(), self.position
        if position is not None and self.log.frame.points and not self.log.frame.estimated:
            factors = {"angle", "distance"} | ({"doppler"} if self.log.velocity_m_s is not None else set())
            factors &= self.log.factors - set(self.log.mapping)
            shown = [COLUMNS.index(factor) for factor in factors]
            for column in range(len(self.stations)):
                contexts[:, column, shown] = self._seen_from(np.full(self.rows, column), position)[:, shown]
        if hidden := [factor for factor in COLUMNS if factor in self.log.factors - factors]:
            self.notices.append(
                f"The log has the {', '.join(hidden)} of the chosen station alone, so policies go without; "
                "add a row with no reward for each other candidate, or give positions and --stations."
            )
        return contexts, np.ones(contexts.shape[:2], bool), frozenset(factors)

    def sampled(self, propensity: Floats, contexts: Floats, mask: Bools, factors: frozenset[str]) -> Steps:
        """One step for each logged reward."""
        rewards = np.full(mask.shape, np.nan)
        rewards[np.arange(self.rows), self.column] = self.log.rewards
        # 1 / (propensity × candidates) averages 1 if, and only if, every candidate had a chance.
        cover = 1 / (propensity * mask.sum(axis=1))
        if abs(cover.mean() - 1) > 0.05 + 4 * cover.std() / np.sqrt(self.rows):
            self.notices.append(
                "The propensities do not fit a logging policy that could choose any candidate "
                f"(they account for {cover.mean():.0%} of them), so the means may be biased."
            )
        order = np.lexsort((self.vehicle, self.time))
        arrays = self.time[order], self.vehicle[order], contexts[order], mask[order], rewards[order]
        return Steps(*arrays, propensity[order], factors, tuple(self.notices))

    def _blank(self) -> Floats:
        _check_size(self.rows, len(self.stations))
        contexts = np.zeros((self.rows, len(self.stations), len(COLUMNS)))
        contexts[..., STATION] = self.stations
        return contexts

    def _seen_from(self, column: Ints, position: Floats) -> Floats:
        """The log's contexts, with those that came from positions measured from other origins."""
        log, contexts = self.log, self.log.contexts.copy()
        angle, distance = geo.polar(geo.offsets_m(self.origins[column], position, log.frame.geographic))
        derived = {ANGLE: angle, DISTANCE: distance}
        if self.velocity is not None:
            derived[DOPPLER] = doppler_hz(angle, self.velocity, self.carriers[column])
        for at, values in derived.items():
            if COLUMNS[at] in log.factors and COLUMNS[at] not in log.mapping:
                contexts[:, at] = values
        return contexts


def _check_size(steps: int, candidates: int) -> None:
    if steps * candidates > MAX_CANDIDATES:
        raise InputError(
            f"cannot replay: steps × stations is over {MAX_CANDIDATES:,}; pick rows with --where"
        )
