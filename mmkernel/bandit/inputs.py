"""Checks on what a user's loop hands to a policy.

A damaged row is left out and the user is told, so that the other vehicles' period goes on. A call that
is misshapen, or has no sound row, is refused.
"""

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.basics import Bools, Floats, Ints, as_array, check_range, is_whole
from mmkernel.context import COLUMNS, STATION, WIDTH, checked_rows
from mmkernel.errors import InputError

Complain = Callable[[str, int, str], None]
"""Takes what was left out, such as ``"contexts"`` or ``"rewards"``, how many, and a warning."""
_LARGEST = 1e16  # of a context's values; their squares fit a float32
_LARGEST_DB = 500.0  # no unit or offset in use puts a power this far from 0 dB


class Width(NamedTuple):
    """How many columns a policy's contexts have, and what to tell a user who gives another number."""

    columns: int = WIDTH
    remedy: str = "Only DKUCB takes columns of your own"

    def check(self, contexts: Floats) -> None:
        """Refuse contexts that have the five columns, but not this width."""
        given = contexts.shape[-1] if contexts.ndim > 1 else 0
        if given >= WIDTH and given != self.columns:
            raise InputError(f"the contexts have {given} columns, not {self.columns}. {self.remedy}")


def checked_time(time: float | None) -> float | None:
    """A finite time, or None."""
    if time is None:
        return None
    value = time if isinstance(time, numbers.Real) else as_array(time, "time")
    if np.ndim(value) or not math.isfinite(value):
        raise InputError(f"time must be one finite number, got {time!r}")
    return float(value)


def checked_scale(scale: float | None) -> float:
    """A positive factor between two units; 1 for None."""
    if scale is None:
        return 1.0
    check_range("scale", scale, 1e-30, 1e30)
    return float(scale)


def checked_ids(ids: ArrayLike, what: str) -> Ints:
    """``ids`` as a vector of integers."""
    values = as_array(ids, f"{what} ids", None)
    if values.ndim != 1:
        raise InputError(f"{what} ids must be a vector, got shape {values.shape}")
    if values.dtype.kind not in "iu" and not (values.dtype.kind == "f" and is_whole(values).all()):
        raise InputError(f"{what} ids must be integers")
    return values.astype(np.int64)


def checked_samples(contexts: ArrayLike, rewards: ArrayLike, width: Width) -> tuple[Floats, Floats]:
    """``n`` sound contexts and ``n`` finite rewards."""
    x, y = checked_rows(contexts, rewards, own_columns=True)
    width.check(x)
    if not (sound := _sound(x)).all():
        raise InputError(f"row {sound.argmin()}: {_fault(x[sound.argmin()])}")
    return x, y


def checked_rewards(
    vehicles: ArrayLike, contexts: ArrayLike, rewards: ArrayLike, complain: Complain, width: Width
) -> tuple[Ints, Floats, Floats]:
    """The arguments of :meth:`Policy.update`, less damaged rows and those of vehicles with no candidate."""
    ids, x, y = checked_ids(vehicles, "vehicle"), as_array(contexts, "contexts"), as_array(rewards, "rewards")
    width.check(x)
    if x.shape != (len(ids), width.columns) or y.shape not in (ids.shape, (len(ids), 1)):
        _, given = checked_rows(x, y, own_columns=True)
        raise InputError(f"got {len(ids)} vehicles for {len(given)} rewards")
    y = y.reshape(-1)
    if not (sound := _sound(x) & np.isfinite(y)).all():
        if (damaged := ~(sound | np.isnan(x).all(axis=1))).any():
            row = damaged.argmax()
            fault = f"vehicle {ids[row]}: {_fault(x[row]) or f'rewards must be finite, got {y[row]}'}"
            _leave_out("rewards", damaged, sound, fault, complain)
        ids, x, y = ids[sound], x[sound], y[sound]
    return ids, x, y


def checked_candidates(
    vehicles: ArrayLike, contexts: ArrayLike, mask: ArrayLike | None, complain: Complain, width: Width
) -> tuple[Ints, Floats, Bools]:
    """The arguments of :meth:`Policy.select`. Damaged contexts leave the mask, and all off it are zero."""
    ids, x = checked_ids(vehicles, "vehicle"), as_array(contexts, "contexts")
    if x.ndim != 3 or len(x) != len(ids) or x.shape[2] < WIDTH:
        raise InputError(f"expected {len(ids)} × C × {width.columns} contexts {COLUMNS}, got {x.shape}")
    width.check(x)
    if len(set(ids.tolist())) != len(ids):
        raise InputError("a vehicle appears twice in one call to select")
    usable = np.ones(x.shape[:2], bool) if mask is None else as_array(mask, "the mask", bool)
    if usable.shape != x.shape[:2]:
        raise InputError(f"expected a mask of shape {x.shape[:2]}, got {usable.shape}")
    x = np.where(usable[..., None], x, 0.0)
    if (damaged := ~_sound(x)).any():
        fault = f"vehicle {ids[damaged.any(axis=1).argmax()]}: {_fault(x[damaged][0])}"
        x[damaged], usable = 0.0, usable & ~damaged
        _leave_out("contexts", damaged, usable, fault, complain)
    return ids, x, usable


def checked_measurements(measured: ArrayLike | None, mask: Bools, complain: Complain) -> Floats | None:
    """``V × C`` powers in dB, with NaN off the ``mask`` and where a value cannot be a power."""
    if measured is None:
        return None
    powers_db = as_array(measured, "measured")
    if powers_db.shape != mask.shape:
        raise InputError(f"expected measured powers of shape {mask.shape}, got {powers_db.shape}")
    impossible = mask & (np.abs(powers_db) >= _LARGEST_DB)
    if impossible.any():
        complain("measurements", int(impossible.sum()), placeholder_warning(powers_db[impossible]))
    return np.where(mask & ~impossible, powers_db, np.nan)


def placeholder_warning(values: Floats) -> str:
    """What the user is told when these measured ``values`` are left out."""
    return (
        f"left out {len(values)} of the measurements, such as {values[0]:g}, as placeholders. "
        "Give powers in dB, and NaN where nothing was measured"
    )


def checked_share(share: float) -> float:
    """A share of the candidates, from 0 to 1."""
    check_range("share", share, 0, 1)
    return float(share)


def _sound(contexts: Floats) -> Bools:
    stations, bounded = contexts[..., STATION], np.abs(contexts) < _LARGEST
    named = (stations >= 0) & is_whole(stations)
    return named if bounded.all() else named & bounded.all(axis=-1)


def _fault(context: Floats) -> str:
    if not (np.abs(context) < _LARGEST).all():
        return f"contexts must be finite and smaller than {_LARGEST:g}, got {context.tolist()}"
    return "" if _sound(context) else f"station ids must be whole numbers from 0 up, got {context[STATION]:g}"


def _leave_out(what: str, damaged: Bools, sound: Bools, fault: str, complain: Complain) -> None:
    if not sound.any():
        raise InputError(fault)
    complain(what, count := int(damaged.sum()), f"left out {count} of the {what} as damaged; {fault}")
