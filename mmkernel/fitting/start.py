"""Check the rows of a fit, and take its starting values from their own spread."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike

from mmkernel.context import ANGLE, COLUMNS, STATION
from mmkernel.errors import InputError

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Spread:
    """How a log varies within its stations."""

    means: np.ndarray
    """Each station's mean reward, in rising order of id."""
    reward: float
    """The rewards' standard deviation about those means."""
    columns: dict[int, float]
    """The same for each context column that varies; for the angle, as points on the unit circle."""


def checked_contexts(contexts: ArrayLike, name: str = "contexts") -> np.ndarray:
    """Return ``n × 5`` contexts as a float64 array, or say what is wrong with them."""
    x = _as_array(contexts, name)
    if x.ndim != 2 or x.shape[1] != len(COLUMNS):
        raise InputError(f"{name} must be n × 5, with the columns {', '.join(COLUMNS)}; got {x.shape}")
    if (bad := np.flatnonzero(x[:, STATION] % 1)).size:
        raise InputError(f"station ids must be whole numbers; row {bad[0]} has {x[bad[0], STATION]}")
    return x


def checked_column(values: ArrayLike, rows: int, name: str) -> np.ndarray:
    """Return one number for each of ``rows`` rows, as a flat float64 array."""
    column = _as_array(values, name)
    if column.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} must hold one number for each of {rows} contexts; got shape {column.shape}")
    return column.reshape(-1)


def checked_rows(contexts: ArrayLike, rewards: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return ``n × 5`` contexts and ``n`` rewards as float64 arrays."""
    x = checked_contexts(contexts)
    return x, checked_column(rewards, len(x), "rewards")


def measure_spread(contexts: np.ndarray, rewards: np.ndarray) -> Spread:
    """The spread of at least one row."""
    _, stations, sizes = np.unique(contexts[:, STATION], return_inverse=True, return_counts=True)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(stations, values) / sizes

    def deviation(values: np.ndarray, size: float | None = None) -> float:
        found = float(np.sqrt(np.mean((values - means(values)[stations]) ** 2)))
        return found if found > _ROUNDING * (size or np.abs(values).max()) else 0.0

    angles = contexts[:, ANGLE]
    columns = {ANGLE: float(np.hypot(deviation(np.cos(angles), 1), deviation(np.sin(angles), 1)))}
    columns |= {column: deviation(contexts[:, column]) for column in range(ANGLE + 1, len(COLUMNS))}
    return Spread(means(rewards), deviation(rewards), {c: value for c, value in columns.items() if value})


def _as_array(values: ArrayLike, name: str) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double().numpy()
    try:
        array = np.atleast_1d(np.asarray(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; row {np.argwhere(~np.isfinite(array))[0, 0]} is not")
    return array
