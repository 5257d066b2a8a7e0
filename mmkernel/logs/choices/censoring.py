"""How far a log is censored, from whether its choices repeat.

If a share c of steps take the best station and the others any, two visits to one place agree on the station
with probability c² + (1 − c²) · chance.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from mmkernel.basics import Ints, least_of_each
from mmkernel.context import DISTANCE, Candidates

_PASS_S = 60.0  # a vehicle that is back after this long chooses afresh
_SAME_PLACE = 0.05  # of the range
_FEWEST_PAIRS, _MOST_PAIRS, _NEIGHBOURS = 30, 5000, 8
_ALWAYS, _LEAST_SHARE = 0.99, 0.4
AS_IT_IS = "so its rows were taken as they are."


def inferred_censoring(links: Candidates, *, true_masts: bool) -> tuple[float, str]:
    """The share c, and the reason for it."""
    heard, (choices,) = ~links.passed_over, np.nonzero(np.bincount(links.step, links.passed_over))
    if not len(choices):
        return 0.0, f"The log shows no station that was in range and passed over, {AS_IT_IS}"
    nearest = heard[least_of_each(links.step, links.contexts[:, DISTANCE])][choices]
    if true_masts and nearest.mean() > _ALWAYS and heard.sum() < 1.5 * len(links.place):
        return 0.0, f"The log took the nearest station, which says nothing of the others, {AS_IT_IS}"
    first, second = _revisits(links, choices)
    if len(first) < _FEWEST_PAIRS:
        return 0.0, f"The log is too short to show how it chose, {AS_IT_IS}"

    logged = sparse.csr_array((np.ones(heard.sum()), (links.step[heard], links.station[heard]))) > 0
    sizes = logged.sum(axis=1)
    agreement = np.mean((logged[first] * logged[second]).sum(axis=1) / sizes[first])
    chance = np.mean(sizes[second] / np.bincount(links.step)[second])
    share = float(max(agreement - chance, 0) / (1 - chance)) ** 0.5
    found = (
        f"Two visits to a place logged the same station {agreement:.0%} of the time ({chance:.0%} is chance)"
    )
    if share < _LEAST_SHARE:
        return 0.0, f"{found}, {AS_IT_IS}"
    return share, f"{found}, so {share:.0%} of the log's choices were taken to be the best in range."


def _revisits(links: Candidates, steps: Ints) -> tuple[Ints, Ints]:
    """Pairs of these steps at one place. Where few places were visited twice, neighbours stand in."""
    side_m, time, vehicle = _SAME_PLACE * links.range_m or 1.0, links.time, links.vehicle
    visit = steps if time is None else vehicle[steps] + 1j * (time[steps] // _PASS_S)
    squares = pd.DataFrame({"visit": visit, "square": (links.place[steps] / side_m).round()})
    steps = steps[~squares.duplicated().to_numpy()]  # a vehicle that waits counts once
    if len(steps) <= _NEIGHBOURS:
        return steps[:0], steps[:0]
    points, asked = links.place[steps, None].view(float), slice(None, None, 1 + len(steps) // _MOST_PAIRS)
    apart_m, near = KDTree(points).query(points[asked], _NEIGHBOURS + 1)
    first, others = steps[asked], steps[near]
    apart_m[others == first[:, None]] = np.inf
    afresh = apart_m < side_m
    if time is not None:
        afresh &= (np.abs(time[others] - time[first, None]) > _PASS_S) | (
            vehicle[others] != vehicle[first, None]
        )
    if np.count_nonzero(revisited := afresh.any(axis=1)) < _FEWEST_PAIRS:
        return first, others[np.arange(len(first)), apart_m.argmin(axis=1)]
    return first[revisited], others[revisited, afresh[revisited].argmax(axis=1)]
