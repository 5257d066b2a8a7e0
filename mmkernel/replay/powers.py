"""The powers that a policy may measure in a replay."""

from dataclasses import replace

import numpy as np

from mmkernel.basics import Floats
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.logs import Log, is_power
from mmkernel.replay.steps import Steps

_LONGEST_PAUSE = 3.0  # in usual intervals between scans; a power from before a longer pause is of elsewhere


def with_powers(steps: Steps, log: Log, column: str | None, previous: bool) -> Steps:
    """Return the steps with the powers in a ``column`` of the log; by default its rewards, if they are dBm.

    With ``previous``, each step has those of its vehicle's step before.
    """
    if column is not None:
        powers_db = _column_db(steps, log, column)
    elif steps.rows is not None and is_power(steps.rewards[steps.mask]):
        powers_db = steps.rewards
    elif previous:
        raise InputError("--previous-power needs a log of scans with powers; name their column with --power")
    else:
        return steps
    return replace(steps, powers_db=_of_step_before(steps, powers_db) if previous else powers_db)


def _column_db(steps: Steps, log: Log, column: str) -> Floats:
    if steps.rows is None:
        raise InputError(
            "--power needs a log of scans: a power of the chosen station alone gives the choice away"
        )
    values = log.values(column, numeric=True)
    if not np.isfinite(values).any():
        raise InputError(f"the column {column!r} has no numbers, so it cannot be the power")
    if np.nanmin(values) >= 0 and np.nanmax(values) <= 1:
        raise InputError(f"the column {column!r} lies between 0 and 1, as watts would; give powers in dB")
    return np.where(steps.mask, values[steps.rows], np.nan)


def _of_step_before(steps: Steps, powers_db: Floats) -> Floats:
    """``N × C``: each candidate's power at the vehicle's previous step; NaN if it had none then."""
    order = np.lexsort((steps.time, steps.vehicle))
    same_vehicle = np.diff(steps.vehicle[order]) == 0
    earlier = order[:-1][same_vehicle]
    later = order[1:][same_vehicle]
    delayed_db = np.full(powers_db.shape, np.nan)
    if not len(later):
        return delayed_db
    pauses_s = steps.time[later] - steps.time[earlier]
    recent = pauses_s <= _LONGEST_PAUSE * np.median(pauses_s)
    earlier = earlier[recent]
    later = later[recent]
    stations = np.where(steps.mask, steps.contexts[..., STATION], np.nan)
    for column in range(stations.shape[1]):
        pairs, columns_later = np.nonzero(stations[later] == stations[earlier, column, None])
        delayed_db[later[pairs], columns_later] = powers_db[earlier[pairs], column]
    return delayed_db
