"""How much learning a call may do. These numbers trade time for regret."""

import numpy as np

from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.powers import PowerCells
from mmkernel.basics import Ints

LOG_PASSES = 8
"""Over all samples, after a log. More move the regret by 2% at most."""

_EAGER_UPDATES = 60  # After these the shared model has nearly settled, and learns in every second one.
_REWARDS_A_STEP = 200  # of Adam, so that each reward is drawn about twice
_MOST_STEPS = 8  # a call. A large fleet's batches are no less alike than a small one's.
_HURRIED_UPDATES = 30  # After these, a fleet of 1,500 has no less regret for more steps than the next number.
_MOST_LATER_STEPS = 2
_REWARDS_A_REFIT = 48  # A well-known field moves little for fewer.
_POWERS_A_REFIT = 400  # of a station that nobody uses. Ten times as many refits gain nothing.
_CALLS_A_REFIT = 6  # A lone vehicle must not wait for so many, or it has passed the station.
_FIELD_COST = 256  # A refit takes as long as so many samples, beside its own.
_CELLS_A_SAMPLE = 3  # So many measured cells take as long to refit as a sample with its interferers.
_WORK = 500  # samples refitted in a call, times the root of its rewards, so that large fleets stay quick
_REWARDS_A_TUNING = 100  # so that tuning takes a tenth of the time


def adam_steps(rewards: int, update: int = 0) -> int:
    """How many steps of the shared model so many new rewards pay for, in this update."""
    most = _MOST_STEPS if update < _HURRIED_UPDATES else _MOST_LATER_STEPS
    return min(1 + rewards // _REWARDS_A_STEP, most)


def trains(update: int) -> bool:
    """Whether the shared model learns in this update, counted from 1."""
    return update < _EAGER_UPDATES or update % 2 == 0


def tunes(update: int, rewards: int) -> bool:
    """Whether the kernel is tuned in this update, which brought so many rewards."""
    return update % min(1 + _REWARDS_A_TUNING // rewards, _CALLS_A_REFIT) == 0


def due(fields: Fields, cells: PowerCells, rewards: int) -> Ints:
    """The slots of the stations with the most news, as far as so many new rewards pay for refits.

    A station with few samples is due as soon as they have grown by a quarter.
    """
    slots = fields.slots
    fresh = fields.fresh.take(slots)
    learned = (fields.held.take(slots) - fresh).clip(0)
    enough = min(_REWARDS_A_REFIT, _CALLS_A_REFIT * rewards + 1)
    news = fresh / np.minimum(enough, 1 + learned / 4) + fields.measured.take(slots) / _POWERS_A_REFIT
    waiting = slots.take(np.argsort(-news, kind="stable")[: np.count_nonzero(news >= 1)])
    work = refit_work(fields, cells, waiting)
    return waiting[work.cumsum() - work < _WORK * rewards**0.5]


def refit_work(fields: Fields, cells: PowerCells, stations: Ints) -> Ints:
    """What a refit of each of these slots costs, in samples."""
    return fields.held.take(stations) + cells.count_owned(stations) // _CELLS_A_SAMPLE + _FIELD_COST
