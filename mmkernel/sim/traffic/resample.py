"""From samples at a file's own times to the vehicles at the start of each period."""

from dataclasses import replace

import numpy as np

from mmkernel.basics import Bools, Floats, Points, expand_ranges
from mmkernel.sim.traffic.samples import SAME_MOMENT_S, TrafficSamples

_FASTEST_MPS = 70.0
_SPEED_SLACK_MPS = 20.0


class Resampler:
    """Takes a file's pieces in order, and gives rows whose ``time_s`` is a period's number."""

    def __init__(self, first_s: float, period_s: float, periods: int) -> None:
        self._first_s, self._period_s, self._periods = first_s, period_s, periods
        self._carried: list[TrafficSamples] = []
        self._done_s = -np.inf
        self.reached = 0
        """How many periods have begun by the last sample."""
        self.finished = False
        """Whether no later sample can bear on the periods."""

    def add(self, samples: TrafficSamples, gap_s: float) -> TrafficSamples:
        """The rows that these samples settle. A vehicle is interpolated over gaps up to ``gap_s``."""
        self._done_s = samples.time_s[-1]
        rows = TrafficSamples.joined([*self._carried, samples]).by_vehicle()
        fresh = self._are_fresh(rows)
        is_last = np.diff(rows.vehicle, append=-1) != 0
        self._carried = [rows[is_last & (rows.time_s >= self._done_s - gap_s)]]
        self.reached = max(0, int(self._clock(np.array(self._done_s)) // 1) + 1)
        self.finished = self._done_s - gap_s > self._first_s + (self._periods - 1) * self._period_s

        linked, velocity = _legs(rows, gap_s)
        clock = self._clock(rows.time_s)
        first = np.where(linked, np.floor(np.roll(clock, 1)) + 1, np.ceil(clock)).clip(0, self._periods)
        stop = np.where(fresh, np.floor(clock) + 1, 0).clip(first, self._periods)
        row, period = expand_ranges(first.astype(np.int64), stop.astype(np.int64))
        before = row - linked[row]
        back = (clock[row] - period) / np.where(linked[row], clock[row] - clock[before], 1)
        return _between(rows, row, before, back, velocity[row], period.astype(float))

    def _are_fresh(self, rows: TrafficSamples) -> Bools:
        """A carried row is its vehicle's first."""
        carried = np.isin(rows.vehicle, self._carried[0].vehicle if self._carried else [])
        return ~(carried & (np.diff(rows.vehicle, prepend=-1) != 0))

    def _clock(self, time_s: Floats) -> Floats:
        periods = (time_s - self._first_s) / self._period_s
        whole = np.rint(periods)
        return np.where(np.abs(periods - whole) * self._period_s < SAME_MOMENT_S, whole, periods)


def _legs(rows: TrafficSamples, gap_s: float) -> tuple[Bools, Points]:
    """Whether each row was driven to from the row before, and a velocity from the positions around it."""
    elapsed_s = np.diff(rows.time_s, prepend=np.inf)
    linked = (np.diff(rows.vehicle, prepend=-1) == 0) & (elapsed_s <= gap_s)
    velocity = np.diff(rows.place, prepend=0) / np.where(linked, elapsed_s, 1)
    stated_mps = np.maximum(rows.speed_mps, np.roll(rows.speed_mps, 1))
    fastest_mps = np.where(np.isnan(stated_mps), _FASTEST_MPS, 1.5 * stated_mps + _SPEED_SLACK_MPS)
    linked &= np.abs(velocity) <= fastest_mps  # a teleport, or a wild fix
    velocity[~linked] = 0
    return linked, np.where(linked, velocity, np.roll(velocity, -1))


def _between(
    rows: TrafficSamples, row: np.ndarray, before: np.ndarray, back: Floats, velocity: Points, period: Floats
) -> TrafficSamples:
    """Each vehicle a share ``back`` of the way from ``row`` to ``before``, moving as at the nearer one."""
    near = rows[np.where(back > 0.5, before, row)]
    return replace(
        near,
        time_s=period,
        place=rows.place[row] + back * (rows.place[before] - rows.place[row]),
        speed_mps=np.where(np.isnan(near.speed_mps), np.abs(velocity), near.speed_mps),
        heading=np.where(np.isnan(near.heading), np.angle(velocity), near.heading),
    )
