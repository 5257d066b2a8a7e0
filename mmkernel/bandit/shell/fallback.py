"""What a vehicle does when the stations have stopped answering it."""

import numpy as np

from mmkernel.bandit.shell.period import FleetPeriod, Scores
from mmkernel.basics import Bools

MOST_UNANSWERED = 10
"""Requests in a row without a reply, after which a vehicle is cut off. Where a fifth of all messages is lost,
that happens by chance once in 25,000 times."""


def cautious(period: FleetPeriod, scores: Scores, cut_off: Bools) -> Scores:
    """Let the ``V`` vehicles that are ``cut_off`` stop exploring, and favour their nearest station.

    One takes another only if that one's lower bound passes the nearest one's upper bound.
    """
    is_nearest = np.arange(period.mask.shape[1]) == period.distances.argmin(axis=1)[:, None]
    bounds = np.where(is_nearest, scores.mean + scores.std, scores.mean - scores.std)
    bounds[np.isnan(bounds)] = -np.inf
    return scores._replace(ucb=np.where(cut_off[:, None], bounds, scores.ucb))
