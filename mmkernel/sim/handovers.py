"""Who changes station, and who changes straight back."""

import numpy as np
from numpy.typing import NDArray

from mmkernel.basics import Bools, Ints

PING_PONG_S = 1.0
Attachments = NDArray[np.void]
"""For each vehicle: the ``station`` that it last used, the one that it ``left`` for it, and ``since_s``."""
UNATTACHED = np.array((-1, -1, 0.0), [("station", np.int64), ("left", np.int64), ("since_s", float)])


def attach(attachments: Attachments, rows: Ints, stations: Ints, time_s: float) -> tuple[Bools, Bools]:
    """Record the stations that ``n`` vehicles now use. Returns which are handovers, and which ping-pongs.

    A vehicle's first station is no handover. A ping-pong undoes a handover of at most a second ago.
    """
    now = attachments[rows]
    moved = stations != now["station"]
    handovers = moved & (now["station"] >= 0)
    ping_pongs = (stations == now["left"]) & (time_s - now["since_s"] <= PING_PONG_S + 1e-6)
    now["left"][moved], now["since_s"][moved] = now["station"][moved], time_s
    now["station"] = stations
    attachments[rows] = now
    return handovers, ping_pongs
