"""What a radio engineer would use in place of ``mmkernel fit``: a random forest, and kriging.

Both are tuned on the training rows alone, and share no code with the package's models.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestRegressor

from mmkernel.basics import Floats, Ints

FOLDS = 4


@dataclass(frozen=True)
class Rows:
    """``n × 5`` contexts, and ``n × 2`` positions in metres on one plane."""

    contexts: Floats
    positions: Floats
    column: Floats | None = None
    """``n``: another column of the log."""

    def __getitem__(self, rows: Ints) -> "Rows":
        return Rows(
            self.contexts[rows], self.positions[rows], None if self.column is None else self.column[rows]
        )

    @property
    def stations(self) -> Ints:
        return self.contexts[:, 0].astype(int)


Model = Callable[[Rows, Floats, Rows], Floats]
"""From known rows, their rewards and queries, to predictions."""


def forest(known: Rows, rewards: Floats, queries: Rows) -> Floats:
    """The best, by validation, of forests for each station or for all, with three leaf sizes."""
    settings = [
        {"pooled": pooled, "min_samples_leaf": leaf, "max_features": share}
        for pooled, leaf, share in product((False, True), (1, 5, 15), (0.4, 1.0))
    ]
    best = min(
        settings, key=lambda chosen: _error(partial(_forest, n_estimators=20, **chosen), known, rewards)
    )
    return _forest(known, rewards, queries, n_estimators=300, **best)


def kriging(known: Rows, rewards: Floats, queries: Rows) -> Floats:
    """Kriging with a level for each station and an exponential covariance, fitted by likelihood.

    Validation chooses between no trend in log distance, one slope, and a slope for each station as well.
    Another column multiplies the covariance by 1 + c × RBF, and adds an RBF that all stations share.
    """
    models = [_fit_kriging(known, rewards, slopes) for slopes in range(3)]
    return min(models, key=lambda model: _error(model, known, rewards))(known, rewards, queries)


def _error(model: Model, known: Rows, rewards: Floats) -> float:
    """The squared error over folds of consecutive rows."""
    rows, total = np.arange(len(rewards)), 0.0
    for fold in np.array_split(rows, FOLDS):
        rest = np.delete(rows, fold)
        total += np.sum((model(known[rest], rewards[rest], known[fold]) - rewards[fold]) ** 2)
    return total


def _forest(known: Rows, rewards: Floats, queries: Rows, pooled: bool, **options: float) -> Floats:
    levels = {id_: rewards[known.stations == id_].mean() for id_ in np.unique(known.stations)}

    def features(rows: Rows) -> Floats:
        _, angle, distance, *_ = rows.contexts.T
        own = [rows.contexts[:, 1:4], distance * np.cos(angle), distance * np.sin(angle)]
        shared = [rows.positions, rows.stations, [levels.get(id_, rewards.mean()) for id_ in rows.stations]]
        count = [rows.contexts[:, 4]] if np.ptp(known.contexts[:, 4]) else []
        return np.column_stack(
            own + count + [rows.column] * (rows.column is not None) + (shared if pooled else [])
        )

    x, asked = features(known), features(queries)
    if pooled:
        return RandomForestRegressor(random_state=0, **options).fit(x, rewards).predict(asked)
    predicted = np.full(len(asked), rewards.mean())
    for id_ in np.intersect1d(known.stations, queries.stations):
        given, wanted = known.stations == id_, queries.stations == id_
        trees = RandomForestRegressor(random_state=0, **options).fit(x[given], rewards[given])
        predicted[wanted] = trees.predict(asked[wanted])
    return predicted


def _fit_kriging(known: Rows, rewards: Floats, slopes: int) -> Model:
    """The shared mean and slope are solved by generalised least squares; the stations' own are random."""
    typical = max(np.median(known.contexts[:, 2]), 1.0)

    def decades(rows: Rows) -> Floats:
        return np.log10(np.hypot(rows.contexts[:, 2] / typical, 0.1))

    def basis(rows: Rows) -> Floats:
        return np.column_stack([np.ones(len(rows.positions)), decades(rows)])[:, : 1 + (slopes > 0)]

    def covariance(logs: Floats, a: Rows, b: Rows) -> Floats:
        length, _, level, slope, *more = np.exp(logs)
        shadowing = np.exp(-cdist(a.positions, b.positions) / (length * typical))
        own = shadowing + level + (slopes > 1) * slope * np.outer(decades(a), decades(b))
        own *= a.stations[:, None] == b.stations
        if a.column is None:
            return own
        alike = np.exp(-(((a.column[:, None] - b.column) / (more[0] * known.column.std())) ** 2) / 2)
        return own * (1 + more[1] * alike) + more[2] * alike

    def solve(logs: Floats, rows: Rows, y: Floats) -> tuple[float, Floats, Floats]:
        """Minus the log likelihood at the best overall variance, the trend, and ``C⁻¹ residuals``."""
        table = np.column_stack([basis(rows), y])
        solved, log_determinant = np.empty_like(table), 0.0
        groups = rows.stations * (rows.column is None)
        for id_ in np.unique(groups):
            own = np.flatnonzero(groups == id_)
            factor = cho_factor(covariance(logs, rows[own], rows[own]) + np.exp(logs[1]) * np.eye(len(own)))
            solved[own] = cho_solve(factor, table[own])
            log_determinant += 2 * np.log(factor[0].diagonal()).sum()
        products = table.T @ solved
        trend = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0]
        weights = solved[:, -1] - solved[:, :-1] @ trend
        return (len(y) * np.log(y @ weights) + log_determinant) / 2, trend, weights

    start = np.array([-0.5, -1.0, -1.0, -1.0] + [0.0] * 3 * (known.column is not None))
    bounds = [(-7, 5)] * len(start)
    logs = minimize(lambda v: solve(v, known, rewards)[0], start, bounds=bounds, options={"ftol": 1e-5}).x

    def model(rows: Rows, y: Floats, queries: Rows) -> Floats:
        _, trend, weights = solve(logs, rows, y)
        return basis(queries) @ trend + covariance(logs, queries, rows) @ weights

    return model
