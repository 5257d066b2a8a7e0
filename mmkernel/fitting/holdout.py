"""Score forecasts of rows that were held out."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mmkernel.context import STATION
from mmkernel.gp import station_rows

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
    """Forecasts of a part of a log, by models fitted on the rest."""

    train_rows: np.ndarray
    """Indices of the rows that the models were fitted on."""
    rows: np.ndarray
    """Indices of the scored rows; for a hold-out by time, in order of time."""
    rewards: np.ndarray
    forecasts: dict[str, Forecast]
    """For ``mmkernel``, ``ard-rbf`` and ``station-mean``; and for ``kriging`` if a blend was fitted."""
    by: str = "time"
    """``time``, ``place`` or a column's name."""
    description: str = "the latest rows"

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
