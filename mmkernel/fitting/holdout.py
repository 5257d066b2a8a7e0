"""Split a log by time, and score predictions on its later part."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mmkernel.context import STATION
from mmkernel.fitting.blocks import station_rows

MOST_SCORED_ROWS = 5000
Z_95 = NormalDist().inv_cdf(0.975)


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
    """Forecasts of the end of a log, by models fitted on the rows before it."""

    train_rows: np.ndarray
    """Indices of the rows that the models were fitted on."""
    rows: np.ndarray
    """Indices of the scored rows, in order of time."""
    rewards: np.ndarray
    forecasts: dict[str, Forecast]
    """For ``mmkernel``, ``ard-rbf`` and ``station-mean``."""

    @property
    def scores(self) -> dict[str, Score]:
        """Each model's score."""
        return {name: score(forecast, self.rewards) for name, forecast in self.forecasts.items()}


def split_by_time(rows: np.ndarray, time: np.ndarray, later_share: float) -> tuple[np.ndarray, np.ndarray]:
    """``rows`` in order of ``time[rows]``, cut before the last ``later_share``, never within one instant."""
    ordered = rows[np.argsort(time[rows], kind="stable")]
    stamps = time[ordered]
    cut = round(len(rows) * (1 - later_share))
    if cut < len(rows):
        cut = int(np.searchsorted(stamps, stamps[cut], side="left"))
    return ordered[:cut], ordered[cut:]


def sample_to_score(rows: np.ndarray) -> np.ndarray:
    """All of ``rows``, or a fixed random sample in the same order: a stride could meet one station alone."""
    if len(rows) <= MOST_SCORED_ROWS:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), MOST_SCORED_ROWS, replace=False))]


def score(forecast: Forecast, rewards: np.ndarray) -> Score:
    """Compare a forecast with what was measured."""
    errors = rewards - forecast.mean
    standard = errors / forecast.std
    return Score(
        rmse=float(np.sqrt(np.mean(errors**2))),
        log_loss=float(np.mean(standard**2 / 2 + np.log(forecast.std * np.sqrt(2 * np.pi)))),
        coverage=float(np.mean(np.abs(standard) <= Z_95)),
    )


def station_mean_forecast(contexts: np.ndarray, rewards: np.ndarray, queries: np.ndarray) -> Forecast:
    """Each station's mean, with the pooled deviation; the whole log's for a station without rows."""
    stations = station_rows(contexts)
    means = {station: rewards[rows].mean() for station, rows in stations.items()}
    pooled = np.sqrt(sum(rewards[rows].var() * len(rows) for rows in stations.values()) / len(rewards))
    mean = np.array([means.get(station, np.nan) for station in queries[:, STATION].astype(int).tolist()])
    unseen = np.isnan(mean)
    return Forecast(np.where(unseen, rewards.mean(), mean), np.where(unseen, rewards.std(), pooled))
