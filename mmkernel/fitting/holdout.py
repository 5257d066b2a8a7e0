"""Which rows are held out together, and how forecasts of them are scored."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.basics import Floats, Ints, rms
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.gp import station_rows

MOST_SCORED_ROWS = 5000
Z_95 = NormalDist().inv_cdf(0.975)
FOLDS = 4
_SQUARES = 160
_LEAST_EXTENT_M = 5.0
_TRACK_STEP = 0.1


@dataclass(frozen=True)
class Forecast:
    """A normal distribution for each measurement, noise included."""

    mean: np.ndarray
    std: np.ndarray


@dataclass(frozen=True)
class Score:
    """How well a model predicted rows that it had not seen."""

    rmse: float
    """In the reward's unit."""
    log_loss: float
    """The mean negative log density, in nats."""
    coverage: float
    """The share of rows inside their 95% interval."""


@dataclass(frozen=True)
class HoldOut:
    """Forecasts of a part of a log, by models fitted on the rest."""

    train_rows: np.ndarray
    """Indices of the rows that the models were fitted on."""
    rows: np.ndarray
    """Indices of the scored rows; for a hold-out by time, in order of time."""
    rewards: np.ndarray
    forecasts: dict[str, Forecast]
    """For ``mmkernel``, ``ard-rbf`` and ``station-mean``; and for ``kriging`` if a blend was fitted."""
    by: str = "time"
    """``time``, ``place``, ``drive``, ``group`` or a column's name."""
    description: str = "the latest rows"
    whole_drives: int = 0
    """How many of its drives have no row among those that the models were fitted on."""

    @property
    def scores(self) -> dict[str, Score]:
        """Each model's score."""
        return {name: score(forecast, self.rewards) for name, forecast in self.forecasts.items()}


def sample(rows: np.ndarray, most: int = MOST_SCORED_ROWS) -> np.ndarray:
    """All of ``rows``, or a fixed random sample in the same order: a stride could meet one station alone."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def score(forecast: Forecast, rewards: np.ndarray) -> Score:
    """With z = (reward − mean) / std, the log loss is the mean of z² / 2 + log(std · √(2π))."""
    errors = rewards - forecast.mean
    z = errors / forecast.std
    return Score(
        rmse=rms(errors),
        log_loss=float(np.mean(z**2 / 2 + np.log(forecast.std * np.sqrt(2 * np.pi)))),
        coverage=float(np.mean(np.abs(z) <= Z_95)),
    )


def station_mean_forecast(contexts: np.ndarray, rewards: np.ndarray, queries: np.ndarray) -> Forecast:
    """Each station's mean, with the pooled deviation; the whole log's for a station without rows."""
    stations = station_rows(contexts)
    means = {station: rewards[rows].mean() for station, rows in stations.items()}
    pooled = np.sqrt(sum(rewards[rows].var() * len(rows) for rows in stations.values()) / len(rewards))
    mean = np.array([means.get(station, np.nan) for station in queries[:, STATION].astype(int).tolist()])
    unseen = np.isnan(mean)
    return Forecast(np.where(unseen, rewards.mean(), mean), np.where(unseen, rewards.std(), pooled))


@dataclass(frozen=True)
class Split:
    """Rows with the same key stay together, and those with the highest keys are held out."""

    by: str
    """``time``, ``place``, ``drive``, ``group`` or a column's name."""
    description: str
    """Completes "the hold-out is"."""
    keys: Floats

    @classmethod
    def by_time(cls, time: Floats, timed: bool) -> Self:
        """The latest rows are held out; in a log that is not ``timed``, the last."""
        return cls("time", "the latest rows" if timed else "the last rows", time)

    @classmethod
    def by_place(cls, positions: Floats, seed: int) -> Self:
        """Squares are held out at random. Up to 160 have rows in them, and they average two places each."""
        corner = positions - np.median(positions, axis=0)
        if not corner.any():
            raise InputError("a hold-out by place needs rows in several places; hold out by time")
        few = corner[:: -(-len(corner) // 20_000)]

        def squares(side: float) -> int:
            return len(np.unique((few // side) @ [1, 1j]))

        most = min(_SQUARES, max(squares(1.0) / 2, 2 * FOLDS))
        sides = np.ptp(corner) * 0.9 ** np.arange(100)
        side = max(next((side for side in sides[::-1] if squares(side) <= most), sides[0]), 1.0)
        square = np.unique((corner // side) @ [1, 1j], return_inverse=True)[1]
        keys = np.random.default_rng(seed).permutation(square.max() + 1)[square]
        return cls("place", f"squares of {side:.0f} m, drawn at random", keys.astype(float))

    @classmethod
    def by_column(cls, name: str, values: ArrayLike, time: Floats) -> Self:
        """The values that appear last are held out."""
        order = np.argsort(time, kind="stable")
        _, first, index = np.unique(
            np.asarray(values)[order].astype(str), return_index=True, return_inverse=True
        )
        if len(first) < 2:
            raise InputError(
                f"{name!r} has one value only, so it cannot split the log; hold out by time or place"
            )
        keys = np.empty(len(order))
        keys[order] = first[index]
        return cls(name, f"the rows with the last values of {name!r} to appear", keys)

    def cut(self, rows: Ints, later_share: float) -> tuple[Ints, Ints]:
        """The rows to keep, in the order given, and about ``later_share`` of them to hold out, by key."""
        if self.by == "time" or not later_share:
            return split_by_time(rows, self.keys, later_share)
        later = np.concatenate(self._pieces(rows, np.array([1 - later_share]))[1:] or [rows[:0]])
        return rows[~np.isin(rows, later)], later

    def folds(self, rows: Ints) -> list[Ints]:
        """Up to four sets of rows of like size. Rows that all share one key are cut in the order given."""
        pieces = self._pieces(rows, np.arange(1, FOLDS) / FOLDS)
        return pieces if len(pieces) > 1 else np.array_split(rows, FOLDS)

    def _pieces(self, rows: Ints, shares: Floats) -> list[Ints]:
        """Cut at the changes of key that are nearest to these shares."""
        ordered = rows[np.argsort(self.keys[rows], kind="stable")]
        changes = np.flatnonzero(np.diff(self.keys[ordered])) + 1
        if not len(changes):
            return [ordered]
        return np.split(
            ordered, np.unique([changes[np.abs(changes - at).argmin()] for at in shares * len(rows)])
        )


def default_split(positions: Floats, stations: Floats) -> str:
    """For rows on a map that have no times: ``time`` if their order can stand for it, else ``place``.

    It can if the rows follow a track, and the later ones are mostly of stations that came up earlier.
    """
    half = len(stations) // 2
    wide = np.sqrt(positions.var(axis=0).sum()) >= _LEAST_EXTENT_M
    ordered = follows_track(positions) and np.isin(stations[half:], stations[:half]).mean() > 0.5
    return "place" if wide and not ordered else "time"


def follows_track(positions: Floats) -> bool:
    """Whether successive ``n × 2`` positions, where they differ, are close for the area that they cover."""
    steps = np.hypot(*np.diff(positions, axis=0).T)
    moves = steps[steps > 0.01]
    return bool(moves.size and np.median(moves) < _TRACK_STEP * np.sqrt(positions.var(axis=0).sum()))


def split_by_time(rows: Ints, time: Floats, later_share: float) -> tuple[Ints, Ints]:
    """``rows`` in order of ``time[rows]``, cut before the last ``later_share``, never within one instant."""
    ordered = rows[np.argsort(time[rows], kind="stable")]
    stamps = time[ordered]
    cut = round(len(rows) * (1 - later_share))
    if cut < len(rows):
        cut = int(np.searchsorted(stamps, stamps[cut], side="left"))
    return ordered[:cut], ordered[cut:]
