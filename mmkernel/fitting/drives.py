"""How far a new drive may differ from those that were logged, beyond what the members have learned.

Along a track, a drive's own level and pattern look like the ground's. Members tell them apart only where
several drives meet, and folds of one drive's rows cannot show them at all. So a share of the folds' squared
error is assumed to be a drive's own, and that assumption fades as drives are added.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmkernel.context import STATION
from mmkernel.fitting.holdout import follows_track
from mmkernel.fitting.model.members import Member
from mmkernel.fitting.source import Subset
from mmkernel.fitting.stacking import LEAST_FACTOR, Stacking

_OWN_SHARE = 0.4
"""With one drive. More would make the intervals too wide on a motorway, and less too narrow on a walk."""


class Caution(NamedTuple):
    """The fields of a `Blend` that set the width of its intervals."""

    variance_factor: float
    shift_variance: float
    unshared_variance: float


def caution(members: Sequence[Member], subset: Subset, stacking: Stacking) -> Caution:
    """Return them for weighted ``members`` that were trained on ``subset``."""
    drives = len(np.unique(subset.known.drive))
    share = _OWN_SHARE / drives if stacking.rmse and _is_a_track(subset) else 0.0
    assumed = share * stacking.rmse**2
    # The folds' errors include that share, and so does the factor that they set.
    factor = max(stacking.variance_factor * (1 - share), LEAST_FACTOR)
    if drives == 1:
        return Caution(factor, assumed, unshared_variance=assumed)

    # A variance that rests on few drives may be too small by chance, for which Student's t widens alike.
    learned = sum(
        one.weight * term.variance for one in members for term in one.terms if term.within == "drive"
    )
    return Caution(factor, assumed + learned / (2 * (drives - 1)), unshared_variance=0.0)


def _is_a_track(subset: Subset) -> bool:
    known, layout = subset
    order = np.lexsort((known.time, known.drive, known.inputs[:, STATION]))
    return follows_track(layout.positions(known.inputs[order]))
