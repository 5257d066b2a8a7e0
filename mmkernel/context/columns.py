"""The columns of a context (id, radians anticlockwise from east, metres, hertz, users), and their checks."""

from typing import Any

import numpy as np

from mmkernel.basics import Floats, Points, as_array, check_finite, checked_column, is_whole
from mmkernel.errors import InputError

COLUMNS = ("station", "angle", "distance", "doppler", "count")
WIDTH = len(COLUMNS)
"""The columns that every context has. A user's own come after them."""
STATION, ANGLE, DISTANCE, DOPPLER, COUNT = range(WIDTH)

FACTORS = COLUMNS[ANGLE:]
"""The columns for which the kernel has a factor that can be switched off."""
REFERENCE_M = 100.0
NEAREST_M = 1.0


def offsets(contexts: Floats) -> Points:
    """From the station to the vehicle of each of ``… × 5`` contexts, in metres."""
    return contexts[..., DISTANCE] * np.exp(1j * contexts[..., ANGLE])


def offsets_xy(contexts: Floats) -> Floats:
    """:func:`offsets` as ``… × 2`` metres east and north."""
    return offsets(contexts)[..., None].view(float)


def checked_contexts(contexts: Any, name: str = "contexts", *, own_columns: bool = False) -> Floats:
    """``n × 5`` finite contexts with whole station ids, as a float64 array.

    With ``own_columns``, any number of the user's own columns may follow the five.
    """
    x = as_array(contexts, name)
    if x.ndim != 2 or x.shape[1] < WIDTH or (x.shape[1] > WIDTH and not own_columns):
        raise InputError(f"{name} must be n × {WIDTH}, with the columns {', '.join(COLUMNS)}; got {x.shape}")
    check_finite(x, name)
    if not (whole := is_whole(x[:, STATION])).all():
        row = whole.argmin()
        raise InputError(f"station ids must be whole numbers; row {row} has {x[row, STATION]}")
    return x


def checked_rows(contexts: Any, rewards: Any, *, own_columns: bool = False) -> tuple[Floats, Floats]:
    """``n`` rows of :func:`checked_contexts` and ``n`` finite rewards, as float64 arrays."""
    x = checked_contexts(contexts, own_columns=own_columns)
    return x, checked_column(rewards, len(x), "rewards")


def log_distance(distances_m: Floats) -> Floats:
    """The logarithm of distance, over 100 m. Less than a metre counts as one."""
    return np.log(np.maximum(distances_m, NEAREST_M) / REFERENCE_M)
