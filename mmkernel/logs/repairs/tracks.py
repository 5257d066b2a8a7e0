"""Where vehicles were, and how they moved, from their position fixes."""

from dataclasses import dataclass

import numpy as np

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.geo import offsets_m, polar, wrapped
from mmkernel.logs.measurements.events import MAX_GAP_S

MAX_SPEED_M_S = 150.0
_BURST_S = 0.9  # most receivers give a fix each second
_LONGEST_OUTAGE_S = 120.0
_SLOWEST_M_S = 0.3  # below this, a log is of someone who stands at one point after another
_BRISKEST_M_S2 = 5.0
_NOISE_M = 10.0
_SURE_WAY_M = 50.0
_KMH = 3.6


@dataclass(frozen=True)
class Track:
    """The motion at ``n`` rows. Velocities are in metres a second east and north, and NaN where unknown."""

    position: Floats
    velocity: Floats
    jumped: Bools
    """Rows that moved faster than ``MAX_SPEED_M_S``, or were in two places at once."""
    held: Bools
    """Rows that repeated an old fix while moving, and whose position and velocity use the next fix."""
    past_velocity: Floats
    """The velocity as far as it was known at the time, with no use of a later fix."""
    stuck: Bools
    """Rows that repeated an old fix although the stated speed shows motion, and that could not be mended."""


def follow(
    track: Ints,
    time: Floats,
    positions: Floats,
    geographic: bool,
    *,
    fill: bool = True,
    speed: Floats | None = None,
    bursts: bool = True,
) -> Track:
    """Each row's velocity since the previous time of its track, at most ``MAX_GAP_S`` before.

    If ``fill``, fixes that a receiver held while moving are first replaced by points on the way to the next.
    ``speed`` is the stated one, in any unit from m/s to km/h. No part of the way is covered where it is 0.
    With ``bursts``, rows that come close together under one fix take their velocity from distinct fixes.
    """
    order = np.lexsort((time, track))
    starts = np.r_[True, (np.diff(track[order]) != 0) | (np.diff(time[order]) != 0)]
    fix_of_row = np.empty(len(order), int)
    fix_of_row[order] = np.cumsum(starts) - 1
    fixes = order[starts]
    at, logged = time[fixes], positions[fixes]
    gap = np.r_[np.nan, np.diff(at)]
    gap[np.r_[True, np.diff(track[fixes]) != 0] | (gap > MAX_GAP_S)] = np.nan

    steps = _steps_m(logged, geographic)
    run_start = np.flatnonzero(np.isnan(gap) | steps.any(axis=1))
    run = np.repeat(np.arange(len(run_start)), np.diff(np.r_[run_start, len(at)]))
    points, stated_way = logged, np.zeros(len(run_start))
    if fill and len(run_start) < len(at):
        moving_s = np.cumsum(np.nan_to_num(gap) * (1 if speed is None else speed[fixes] != 0))
        if speed is not None:
            covered = np.nan_to_num(speed[fixes] * gap)
            covered[run_start] = 0
            stated_way += np.bincount(run, covered)
        share, ahead = _progress(moving_s, gap, polar(steps)[1], run_start, run, stated_way, bursts)
        way = logged[ahead] - logged[ahead - 1]
        points = logged + share[:, None] * (wrapped(way) if geographic else way)
    shifted = (points != logged).any(axis=1)
    velocity = (_steps_m(points, geographic) if shifted.any() else steps) / gap[:, None]
    held = np.bincount(run, shifted)[run] > 0
    if bursts and len(run_start) < len(at):
        velocity = _between_fixes(velocity, at, gap, steps, run_start, held)
    past = np.where(held[:, None], velocity[run_start[run]], velocity)
    first = np.flatnonzero(held & np.isnan(gap))  # it has no fix before it
    velocity[first] = velocity[first + 1]

    jumped = (polar(velocity)[1] > MAX_SPEED_M_S)[fix_of_row]
    apart = (logged[fix_of_row] != positions).any(axis=1)
    spread = polar(offsets_m(logged[fix_of_row[apart]], positions[apart], geographic))[1]
    jumped[apart] |= spread > MAX_SPEED_M_S / 3
    velocity, past = (np.where(jumped[:, None], np.nan, found[fix_of_row]) for found in (velocity, past))
    position = np.where(apart[:, None], positions, points[fix_of_row])
    stuck = ~held & (stated_way[run] / _KMH > _SURE_WAY_M) & (np.arange(len(at)) != run_start[run])
    return Track(position, velocity, jumped, held[fix_of_row], past, stuck[fix_of_row])


def _between_fixes(
    velocity: Floats, at: Floats, gap: Floats, steps: Floats, start: Ints, held: Bools
) -> Floats:
    """Velocities in which a fix that is repeated only within one burst, and so shows no stop, counts once.

    A run is a fix and its repeats, and ``start`` holds the first of each. ``held`` runs are mended already.
    """
    size = np.diff(np.r_[start, len(at)])
    brief = (at[start + size - 1] - at[start] < _BURST_S) & ~held[start]
    follows = np.isfinite(gap[start]) & np.roll(brief, 1)
    mended = brief & follows & ((size > 1) | (np.roll(size, 1) > 1))
    under_way = np.isfinite(gap[start]) & np.roll(brief | held[start], 1)
    earlier = _earlier_fixes(np.cumsum(np.nan_to_num(gap))[start], under_way)
    way_m = np.cumsum(steps[start], axis=0)
    own = (way_m - way_m[earlier]) / np.where(mended, at[start] - at[start][earlier], np.nan)[:, None]
    opening = brief & np.isnan(gap[start]) & (size > 1)  # it has no fix before it, so it takes the next one's
    own[opening] = np.roll(own, -1, axis=0)[opening]
    return np.where(np.repeat(mended | opening, size)[:, None], np.repeat(own, size, axis=0), velocity)


def _earlier_fixes(elapsed_s: Floats, under_way: Bools) -> Ints:
    """For each fix, the latest that is ``_BURST_S`` older, but none from before a stop or a gap.

    A fix is stamped only when a burst first shows it, so the time since a nearer one is mostly error.
    """
    first = np.maximum.accumulate(np.where(under_way, 0, np.arange(len(under_way))))
    return np.maximum(np.searchsorted(elapsed_s, elapsed_s - _BURST_S, side="right") - 1, first)


def _steps_m(points: Floats, geographic: bool) -> Floats:
    steps, moved = np.zeros_like(points), 1 + np.flatnonzero((points[1:] != points[:-1]).any(axis=1))
    steps[moved] = offsets_m(points[moved - 1], points[moved], geographic)
    return steps


def _progress(
    at: Floats, gap: Floats, step_m: Floats, start: Ints, run: Ints, stated_way: Floats, bursts: bool
) -> tuple[Floats, Ints]:
    """For each fix, how far the vehicle has come along a step, and the fix at which that step ends.

    A run is a fix and its repeats, and ``start`` holds the first of each. It may be a hold or a stop. After
    a hold the vehicle seems to leap, and the leap spread over the whole run matches the speed either side.
    It may also match the ``stated_way`` of the run: the sum of speed times seconds over its repeats.
    """
    size = np.diff(np.r_[start, len(at)])
    after = np.r_[start[1:], 0]  # gap[0] is NaN, so the last run leads nowhere
    last_step_s, length_m = gap[after], step_m[after]
    leads_on = np.isfinite(last_step_s) & (at[after] > at[start])
    duration = np.where(leads_on, at[after] - at[start], np.nan)
    leap, steady = length_m / last_step_s, length_m / duration
    around = np.fmax(np.r_[np.nan, steady[:-1]], np.r_[steady[1:], np.nan])
    repeated = leads_on & (size > 1) & (steady <= MAX_SPEED_M_S)
    suspect = repeated & (np.nan_to_num(around) ** 2 < steady * leap) & (leap > 1.01 * steady)
    # A pause in the log at every move is someone who carries the receiver to the next point.
    usual_step_s = duration / size
    if bursts:  # most steps then lie within a burst, and say nothing of the pauses between them
        inner = np.where(np.arange(len(at)) == start[run], 0.0, gap)
        usual_step_s = np.fmax(usual_step_s, np.maximum.reduceat(inner, start))
    routine = suspect & (last_step_s <= 3 * usual_step_s)
    impossible = length_m > _NOISE_M + _BRISKEST_M_S2 * last_step_s**2 / 2  # for a vehicle that was at rest
    habitual = routine.sum() > leads_on.sum() / 4 and (routine.sum() > 2 or (routine & impossible).any())
    if not habitual or np.median(steady[routine]) <= _SLOWEST_M_S:
        outage = suspect & impossible & (duration <= _LONGEST_OUTAGE_S)
        outage &= (around < 3 * steady) & (steady < 3 * around)
        matches = (length_m > 0.6 * stated_way / _KMH) & (
            length_m < 1.3 * stated_way * size / np.maximum(size - 1, 1)
        )
        outage |= repeated & impossible & matches & (stated_way / _KMH > _SURE_WAY_M)
        return np.where(outage[run], (at - at[start][run]) / duration[run], 0.0), after[run]

    # In a run that is both long and slow, the vehicle stood and then set off.
    usual = np.median(duration[routine])
    stood = (duration > 1.5 * usual) & (steady < 0.6 * around)
    span = np.where(stood, np.fmax(length_m / around, last_step_s), duration)
    share = np.where(repeated[run], np.clip(1 - (at[after][run] - at) / span[run], 0, 1), 0.0)
    # No new fix follows the last hold of a track, so it carries on as before.
    before = np.arange(len(start)) - 1
    tail = np.isnan(last_step_s) & repeated[before] & (at[start + size - 1] - at[start] <= 1.5 * usual)
    share = np.where(tail[run], (at - at[start][run]) / span[before][run], share)
    share[start] = 0.0
    return share, np.where(tail, start, after)[run]
