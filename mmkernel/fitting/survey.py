"""What is read straight from a log's rows: spread, outliers, floors, and where the masts seem to be."""

from dataclasses import dataclass, replace

import numpy as np

from mmkernel.basics import Floats, mean_of_each, rms
from mmkernel.context import ANGLE, STATION, WIDTH, offsets_xy
from mmkernel.fitting.model.layout import Layout, LoggedRows
from mmkernel.gp import station_rows

_TAIL = 0.01
_FLOOR_ROWS = 100
_SQUARE_M = 5.0
_LEAST_SQUARES = 30
_MOST_SQUARES = 300
"""A mast is sought only if rows fill the least number of squares, and from a sample of the most."""
_GRID = np.stack(np.meshgrid(*[np.linspace(-2, 2, 41)] * 2), axis=-1).reshape(-1, 2)
LEAST_ROWS = 10
_ROUNDING = 1e-9


def limits(rewards: Floats) -> tuple[float, float]:
    """Fences for gross outliers: the middle 98% of the rewards, widened each way by its own span.

    Rewards that are never negative stay so, and keep more of their upper tail: a rare hot spot is no outlier.
    """
    signed = rewards.min() < 0
    low, high = np.quantile(rewards, [_TAIL, 1 - (_TAIL if signed else _TAIL / 5)])
    span = (high - low) or np.ptp(rewards)
    return float(low - span if signed else max(low - span, 0)), float(high + span)


def survey(layout: Layout, known: LoggedRows, estimated: bool, recentre: bool = False) -> Layout:
    """``layout`` with floors and, if its points are ``estimated``, with masts.

    With ``recentre``, estimated points also move to where these rows alone would have put them.
    """
    places = dict(layout.places)
    middles = {}
    positions = offsets_xy(known.inputs)
    for id_, rows in station_rows(known.inputs).items():
        rewards = known.rewards[rows]
        floor = float(np.quantile(rewards, _TAIL)) if len(rows) >= _FLOOR_ROWS else None
        mast = locate_mast(positions[rows], rewards) if estimated else None
        places[id_] = replace(places[id_], floor=floor, mast_m=mast)
        if estimated and recentre:
            middles[id_] = tuple(np.median(positions[rows], axis=0).tolist())
    return replace(layout, places=places, floor=float(np.quantile(known.rewards, _TAIL)), middles=middles)


def time_step(known: LoggedRows) -> float:
    """The usual time from one instant of a drive to the next."""
    order = np.lexsort((known.time, known.drive))
    steps = np.diff(known.time[order])[np.diff(known.drive[order]) == 0]
    return float(np.median(steps[steps > 0])) if steps.any() else 1.0


def extent_m(known: LoggedRows, layout: Layout) -> float:
    """How far from the middle of its station's rows a row lies, for nine rows in ten at most."""
    positions = layout.positions(known.inputs)
    gaps = (
        positions[rows] - np.median(positions[rows], axis=0) for rows in station_rows(known.inputs).values()
    )
    return float(np.quantile(np.hypot(*np.concatenate([*gaps]).T), 0.9))


def locate_mast(positions: Floats, rewards: Floats) -> tuple[float, float] | None:
    """The point from which rewards best fall with log distance; None if too few places were measured.

    It is the posterior mean over a grid round the strongest rows, so an uncertain mast stays near them. For a
    sector antenna it lies in the main lobe, in front of the true mast.
    """
    if len(rewards) < _LEAST_SQUARES:
        return None
    _, square = np.unique((positions // _SQUARE_M) @ np.array([1, 1j]), return_inverse=True)
    if square.max() < _LEAST_SQUARES:
        return None
    table = mean_of_each(square, np.column_stack([positions, rewards]))
    table = np.random.default_rng(0).permutation(table)[:_MOST_SQUARES]
    points = table[:, :2]
    y = table[:, 2] - table[:, 2].mean()
    if not y.std():
        return None
    reach = np.sqrt(points.var(axis=0).sum())
    candidates = np.average(points, axis=0, weights=np.exp(2 * (y - y.max()) / y.std())) + reach * _GRID
    east, north = (candidates[:, axis, None] - points[:, axis] for axis in (0, 1))
    gain = -np.log(east**2 + north**2 + (0.15 * reach) ** 2)
    gain -= gain.mean(axis=1, keepdims=True)
    misfit = y @ y + y.var() - np.maximum(gain @ y, 0) ** 2 / (np.sum(gain**2, axis=1) + 1e-9)
    # Neighbouring squares share their shadowing, so they count as fewer independent ones.
    log_posterior = -(min(len(y) / 2, _LEAST_SQUARES) * np.log(misfit) + np.sum(_GRID**2, axis=1)) / 2
    mast = np.average(candidates, axis=0, weights=np.exp(log_posterior - log_posterior.max()))
    return float(mast[0]), float(mast[1])


@dataclass(frozen=True)
class Spread:
    """How a log varies within its stations."""

    means: np.ndarray
    """Each station's mean reward, in rising order of id."""
    reward: float
    """The rewards' standard deviation about those means."""
    columns: dict[int, float]
    """The same for each context column that varies; for the angle, as points on the unit circle."""


def can_fit(contexts: np.ndarray, rewards: np.ndarray) -> bool:
    """Whether there are enough rows, and rewards that vary within a station."""
    return len(rewards) >= LEAST_ROWS and bool(measure_spread(contexts, rewards).reward)


def measure_spread(contexts: np.ndarray, rewards: np.ndarray) -> Spread:
    """The spread of at least one row."""
    _, stations = np.unique(contexts[:, STATION], return_inverse=True)

    def deviation(values: np.ndarray, size: float | None = None) -> float:
        found = rms(values - mean_of_each(stations, values)[stations])
        return found if found > _ROUNDING * (size or np.abs(values).max()) else 0.0

    angles = contexts[:, ANGLE]
    columns = {ANGLE: float(np.hypot(deviation(np.cos(angles), 1), deviation(np.sin(angles), 1)))}
    columns |= {column: deviation(contexts[:, column]) for column in range(ANGLE + 1, WIDTH)}
    varying = {column: value for column, value in columns.items() if value}
    return Spread(mean_of_each(stations, rewards), deviation(rewards), varying)
