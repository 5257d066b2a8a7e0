"""What A3 takes a link to be between its measurements, and which links it measures next."""

import math

import numpy as np

from mmkernel.bandit.rivals.tables import KeyedRows
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats

# Tuned for the geometric mean, at shares from 0.05 to 0.5 and under both radios.
_GAP_DB = 65.0  # a wholly unknown link that trails by this much is e times less urgent
_SERVING_WEIGHT = 2.7  # a fade of the serving link is paid for at once; that of a neighbour is not
_WEAK_DB = 20.0  # urgency doubles for a vehicle this much weaker, to which a decibel is worth more
_LEAST_DOUBT = 1e-6  # keeps a division finite


class UsualLevels(Stateful):
    """The mean of all that was measured of vehicles' nearest stations, their second nearest, and so on."""

    _saved = saved("_totals")

    def __init__(self) -> None:
        self._totals = KeyedRows(2)  # by rank: how many measurements, and their sum in dB

    def add(self, measured_db: Floats) -> None:
        """Take in ``V × C`` levels, nearest station first, with NaN where nothing was measured."""
        totals = np.column_stack([np.isfinite(measured_db).sum(axis=0), np.nansum(measured_db, axis=0)])
        self._totals.add(np.arange(len(totals)), totals)

    def levels_db(self, candidates: int) -> Floats:
        """``C`` levels that never rise with the rank. Each starts from the mean of all ranks."""
        all_counts, all_sums_db = self._totals.rows.sum(axis=0)
        overall_db = all_sums_db / max(all_counts, 1)
        counts, sums_db = self._totals.get(np.arange(candidates)).T
        return np.minimum.accumulate((sums_db + overall_db) / (counts + 1))


class Budget(Stateful):
    """Spends a share of the whole fleet's candidates, and carries a fraction over to the next period."""

    _saved = saved("_carried")

    def __init__(self) -> None:
        self._carried = 0.0

    def spend(self, urgency: Floats, usable: Bools, share: float) -> Bools:
        """Return the most urgent of the ``V × C`` usable links, as many as ``share`` affords."""
        allowance = self._carried + share * int(usable.sum())
        count = math.floor(allowance)
        self._carried = allowance - count
        links = np.flatnonzero(usable)
        ranked = links[np.argsort(-urgency[usable], kind="stable")]
        wanted = np.zeros(usable.shape, bool)
        wanted.flat[ranked[:count]] = True
        return wanted


def log_urgency(standing_db: Floats, freshness: Floats, served: Bools, share: float) -> Floats:
    """``V × C``: the logarithm of how much a measurement of each link might gain.

    That grows with the doubt about the link, and falls with how far it would have to move to change the
    vehicle's choice.

    Args:
        standing_db: Each link's expected level, with the serving one's offset added; −∞ for padding.
        freshness: The correlation of each link with its last measurement; 0 if there was none.
        served: Whether it is the vehicle's serving link.
        share: Of the links that are measured. The fewer, the less can be spared to favour serving links and
            weak vehicles, so those weights count in this proportion.
    """
    vehicles, candidates = standing_db.shape
    padded_db = np.column_stack([standing_db, np.full(vehicles, -np.inf)])
    second_db, best_db = np.sort(padded_db, axis=1)[:, -2:].T
    best_db = np.where(np.isfinite(best_db), best_db, 0.0)[:, None]
    leads = np.arange(candidates) == standing_db.argmax(axis=1)[:, None]
    gap_db = best_db - np.where(leads, second_db[:, None], standing_db)
    doubt = np.maximum(np.sqrt(1 - freshness**2), _LEAST_DOUBT)
    weight = math.log(_SERVING_WEIGHT) * served - math.log(2) * best_db / _WEAK_DB
    return np.log(doubt) - gap_db / (_GAP_DB * doubt) + share * weight
