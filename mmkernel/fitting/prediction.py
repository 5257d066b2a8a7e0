"""Predict rewards from a log of any size, with the whole fitted model or the paper's kernel alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from mmkernel.arrays import Floats, checked_column
from mmkernel.checks import check_range
from mmkernel.context import STATION, checked_contexts, checked_rows
from mmkernel.devices import resolve_device
from mmkernel.errors import InputError
from mmkernel.fitting import districts, neighbourhoods
from mmkernel.fitting.blend import Blend, Place
from mmkernel.fitting.districts import EXACT_ROWS
from mmkernel.fitting.layout import Layout, Measurements, clock_columns
from mmkernel.fitting.params import Params
from mmkernel.fitting.places import places_of

if TYPE_CHECKING:
    from mmkernel.logs import Log

NEIGHBOURS = 128
_LEAST_JUDGED = 10
DENSE_ROWS = 40_000
"""Beyond this, pooling blurs detail that the rows could show. So the paper's kernel keeps to nearest rows in
a blend too, and validation weighs that sharp view against the others' wide one."""


@dataclass(frozen=True)
class Prediction:
    """One value for each query, in the reward's unit."""

    mean: Floats
    std: Floats
    """Of the expected reward, as in ``StationGP.posterior``."""
    notices: tuple[str, ...] = ()
    """Where the prediction is approximate, or rests on less than a fitted station."""
    noise: float = 0.0
    """The variance that one measurement, on a new drive, adds to ``std²``."""


def predict(
    params: Params,
    contexts: ArrayLike,
    rewards: ArrayLike,
    queries: ArrayLike,
    *,
    station_names: Sequence[str] | None = None,
    time: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    places: Mapping[int, Place] | None = None,
    exact_rows: int = EXACT_ROWS,
    neighbours: int = NEIGHBOURS,
    device: torch.device | str = "cpu",
    progress: Callable[[int, int], None] | None = None,
) -> Prediction:
    """The posterior at ``m × 5`` queries, given a log's ``n × 5`` contexts and ``n`` rewards.

    Answers are for a new drive. A station with no rows gets what all stations share, and a wider deviation.

    Args:
        station_names: The name of each station id, which finds it in ``params``. By default the ids are
            taken to be those of the fit.
        time: ``n`` seconds, which let the model tell a drive's passing errors from what lasts.
        drive: ``n`` numbers that tell vehicles or files apart.
        places: Where each station id stands, if not as in the fit. :func:`predict_log` gives this.
        exact_rows: The most rows that are solved together as they are. Beyond it, rows are pooled.
        neighbours: The paper's kernel, if it is alone or the log has over 40,000 rows, is not pooled: at a
            station of more than ``exact_rows``, each query is conditioned on this many nearest rows.
        device: ``"cpu"``, ``"cuda"`` or ``"auto"``.
        progress: Called with the number of queries done, and of all.
    """
    check_range("neighbours", neighbours, 1, whole=True)
    (x, y), device = checked_rows(contexts, rewards), resolve_device(device)
    asked, blend = checked_contexts(queries, "queries"), params.blend
    stamps = None if time is None else checked_column(time, len(x), "time")
    drives = (
        None if drive is None else np.unique(checked_column(drive, len(x), "drive"), return_inverse=True)[1]
    )
    passes, done = len(blend.members) if blend else 1, 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress is not None:
            progress(done // passes, len(asked))

    def alone(rewards: Floats) -> tuple[Floats, Floats, tuple[str, ...]]:
        limits = exact_rows, neighbours
        return neighbourhoods.forecast(params, x, rewards, asked, station_names, limits, device, advance)

    if blend is None:
        mean, variance, notices = alone(y)
        return Prediction(mean, np.sqrt(variance), notices, params.noise)
    if len(y) >= _LEAST_JUDGED and np.mean(y != y.clip(*blend.limits)) > 0.5:
        raise InputError(
            f"most rewards lie outside the fit's range, {blend.limits[0]:.4g} to {blend.limits[1]:.4g}. "
            "Was it of another column or unit? Name the same one with --column rate=NAME, or fit again"
        )
    known = Measurements(
        x, y.clip(*blend.limits), *clock_columns(blend.clock, np.arange(len(x)), stamps, drives)
    )
    layout = Layout(places or blend.places_by_id(station_names), blend.on_map, blend.floor)
    found = [
        alone(known.rewards)[:2]
        if member.name == "paper" and len(x) > DENSE_ROWS
        else districts.forecast(member, layout, known, asked, exact_rows, device, advance)
        for member in blend.members
    ]
    means, variances = torch.from_numpy(np.stack(found, axis=-1))
    blended, spread = blend.combine(means, variances, layout.floors(torch.tensor(asked)))
    return Prediction(
        blended.numpy(), spread.sqrt().numpy(), _notices(blend, x, y, asked, exact_rows), blend.noise
    )


def predict_log(params: Params, log: Log, queries: Any, **options: Any) -> Prediction:
    """:func:`predict` with all that a log knows: its times, its drives, and where new stations stand.

    Args:
        log: Read in the frame of the fit: ``read_log(path, frame=Frame.from_dict(params.frame))``.
        queries: From ``read_query(path, log.frame)``, or ``m × 5`` contexts with the log's station ids.
        options: Other keywords of :func:`predict`.
    """
    for name, point in (params.frame or {}).get("points", {}).items():
        if not np.allclose(log.frame.points.get(name, point), point, rtol=0, atol=1e-6):
            raise InputError(
                f"the log measures station {name!r} from another point than the fit did; "
                "read it with frame=Frame.from_dict(params.frame)"
            )
    reading: Any = queries if hasattr(queries, "frame") else log
    return predict(
        params,
        log.contexts,
        log.rewards,
        reading.contexts if reading is queries else queries,
        station_names=reading.station_names,
        time=log.time,
        drive=log.drive,
        places=places_of(reading, params.blend.places) if params.blend else None,
        **options,
    )


def _notices(
    blend: Blend, contexts: Floats, rewards: Floats, queries: Floats, exact_rows: int
) -> tuple[str, ...]:
    unseen = len(np.setdiff1d(queries[:, STATION], contexts[:, STATION]))
    outliers = int(np.sum(rewards != rewards.clip(*blend.limits)))
    cases = {
        f"{unseen} of the stations have no rows in the log, so they get what all stations share.": unseen,
        f"{outliers:,} rewards lie far outside the range of the fit, and count as less extreme.": outliers,
        f"The log has over {exact_rows:,} rows, so those that are nearly alike may be pooled.": (
            len(rewards) > exact_rows
        ),
    }
    return tuple(notice for notice, holds in cases.items() if holds)
