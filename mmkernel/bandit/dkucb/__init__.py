"""The exact and compact variants of DK-UCB.

Start at ``algorithm``, which is the paper's Algorithm 1. ``exact`` fills in its terms with samples, which
vehicles keep in ``histories`` and stations in ``station_logs``. ``compact`` fills them in with summaries,
which vehicles keep in ``summaries`` and stations in ``station_cells``.
"""

from mmkernel.bandit.dkucb.policy import DKUCB as DKUCB
from mmkernel.basics import open_door

open_door(__name__)
