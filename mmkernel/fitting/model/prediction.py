"""Predict rewards from a log of any size, with the whole fitted model or the paper's kernel alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mmkernel.basics import Floats, check_float64, check_range, checked_column, resolve_device
from mmkernel.context import DISTANCE, STATION, WIDTH
from mmkernel.errors import InputError
from mmkernel.fitting.model.blend import Blend, Place
from mmkernel.fitting.model.blended import BlendedGP
from mmkernel.fitting.model.censoring import Ceiling
from mmkernel.fitting.model.covariates import CovariateValues
from mmkernel.fitting.model.given import (
    checked_times,
    group_numbers,
    named_values,
    read_contexts,
    unit_notices,
)
from mmkernel.fitting.model.layout import Layout, LoggedRows, places_of
from mmkernel.fitting.model.members import Member
from mmkernel.fitting.model.params import Params
from mmkernel.fitting.model.partition import EXACT_ROWS
from mmkernel.fitting.model.predictor import Predictor
from mmkernel.gp import decades, station_rows
from mmkernel.kernels import check_own_columns

if TYPE_CHECKING:
    from mmkernel.logs import Log, Query

NEIGHBOURS = 128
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
    covariates: CovariateValues | None = None,
    logged_covariates: CovariateValues | None = None,
) -> Prediction:
    """The posterior at ``m × 5`` queries, given a log's ``n × 5`` contexts and ``n`` rewards.

    Both have any own columns that the fit had. A DataFrame is read by its names, covariates included.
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
        device: ``"cpu"``, ``"cuda"`` or ``"auto"``. It must have float64.
        progress: Called with the number of queries done, and of all.
        covariates: By name, one value for all the queries, or ``m``. Default: the fit's typical value, with a
            wider deviation.
        logged_covariates: By name, the log's ``n`` values.
    """
    check_range("neighbours", neighbours, 1, whole=True)
    device = resolve_device(device)
    check_float64(device, "a prediction")
    blend = params.blend
    names = [one.name for one in blend.covariates] if blend else []
    further = _own_columns(params)
    x, further, log_notices = read_contexts(contexts, further, names)
    asked, _, query_notices = read_contexts(queries, further, names, "queries")
    if blend is None and params.user_kernel is not None and len(x):  # only a blend records the fit's columns
        check_own_columns(params.kernel(), x.shape[1], names=further, example=x[0])
    y = checked_column(rewards, len(x), "rewards")
    stamps = checked_times(time, len(x))
    drives = None if drive is None else group_numbers(drive, len(x), "drive")
    notices = [*log_notices, *query_notices, *unit_notices(x), *unit_notices(asked, "queries")]
    passes = len(blend.members) if blend else 1
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress is not None:
            progress(done // passes, len(asked))

    def alone(rewards: Floats) -> tuple[Tensor, list[str]]:
        return kernel_forecast(
            params, x, rewards, asked, station_names, exact_rows, neighbours, device, advance
        )

    if blend is None:
        params.covariate_values(covariates or logged_covariates)
        moments, cases = alone(y)
        mean, variance = moments.cpu().numpy()
        return Prediction(mean, np.sqrt(variance), (*notices, *cases), params.noise + params.effects_variance)

    notices += blend.outliers(y)
    y = y.clip(*blend.limits)
    logged = named_values(contexts, names) | dict(logged_covariates or {})
    values = blend.numbers(named_values(queries, names) | dict(covariates or {}), len(asked))
    own = params.kernel() if params.user_kernel else None
    model = BlendedGP(blend, station_names, kernel=own, places=places, exact_rows=exact_rows).to(device)
    model._observe(x, y, logged, None, stamps, drives)
    sharp = {member.name: alone(y)[0] for member in blend.members if stays_sharp(member, len(x))}
    mean, variance = model.forecast(np.column_stack([asked, values]), advance, sharp)

    if unseen := len(np.setdiff1d(asked[:, STATION], x[:, STATION])):
        notices += [f"{unseen} of the stations have no rows in the log, so they get what all stations share."]
    if len(y) > exact_rows:
        notices += [f"The log has over {exact_rows:,} rows, so those that are nearly alike may be pooled."]
    notices += _covariate_notices(blend, values, logged, len(x))
    return Prediction(mean, np.sqrt(variance), tuple(notices), blend.noise)


def predict_log(
    params: Params, log: Log, queries: Query | ArrayLike, *, censoring: float | None = None, **options: Any
) -> Prediction:
    """:func:`predict` with all that a log knows: times, drives, covariates, and where new stations stand.

    Args:
        log: Read in the frame of the fit: ``read_log(path, frame=params.frame)``.
        queries: From ``read_query(path, log.frame)``, or ``m × 5`` contexts with the log's station ids.
        censoring: The share of the log's choices that were the best in range. A station is predicted lower
            where it was passed over. Default: what the log shows. 0 takes the rows as they are.
        options: Other keywords of :func:`predict`. ``covariates`` take the place of the query's own columns.
    """
    from mmkernel.logs import Reading

    _check_frame(params, log)
    if isinstance(queries, Reading):
        reading: Reading = queries
        asked = queries.contexts
        given = _covariates(params, queries)
        notices: tuple[str, ...] = ()
    else:
        reading = log
        names = [one.name for one in params.blend.covariates] if params.blend else []
        asked, _, notices = read_contexts(queries, (), names, "queries")
        given = named_values(queries, names)
    options["covariates"] = given | dict(options.get("covariates") or {})
    options.setdefault("logged_covariates", _covariates(params, log))
    places = places_of(reading, params.blend.places) if params.blend else None
    predict_at = partial(predict, params, log.contexts, log.rewards, time=log.time, drive=log.drive)
    ceiling = Ceiling(log, censoring)
    found = predict_at(asked, station_names=reading.station_names, places=places, **options)
    mean = ceiling.lowered(asked, found.mean, found.std)
    return replace(found, mean=mean, notices=(*notices, *found.notices, *ceiling.notices))


def _check_frame(params: Params, log: Log) -> None:
    for name, point in (params.frame or {}).get("points", {}).items():
        if not np.allclose(log.frame.points.get(name, point), point, rtol=0, atol=1e-6):
            raise InputError(
                f"the log measures station {name!r} from another point than the fit did; "
                "read it with frame=params.frame"
            )


def _own_columns(params: Params) -> Sequence[str] | None:
    """Return the names of the fit's columns after the five, or None if only the user's kernel knows them."""
    if params.blend is not None:
        return params.blend.further
    return None if params.user_kernel else ()


def _covariates(params: Params, table: Log | Query) -> dict[str, ArrayLike]:
    """The values of those of the fit's covariates that a log or query has."""
    from mmkernel.logs import AbsentColumnError

    values: dict[str, ArrayLike] = {}
    for covariate in params.blend.covariates if params.blend else ():
        with suppress(AbsentColumnError):
            values[covariate.name] = table.values(covariate.name, numeric=not covariate.categories)
    return values


def _covariate_notices(blend: Blend, asked: Floats, logged: CovariateValues, rows: int) -> Iterator[str]:
    """Of the queries' ``m × k`` values, and of those that the log's ``rows`` have."""
    for one, wanted, known in zip(blend.covariates, asked.T, blend.numbers(logged, rows).T, strict=True):
        yield from one.notices(wanted)
        if one.name not in logged:
            yield one.absence()
        elif blank := np.isnan(known).sum():
            yield f"{blank:,} rows of the log have no {one.name}, and form a group of their own."


def stays_sharp(member: Member, rows: int) -> bool:
    """Whether :func:`kernel_forecast` stands in for this member, in a log of so many rows."""
    plain = not (member.columns or any(term.near for term in member.terms))
    return rows > DENSE_ROWS and member.name == "paper" and plain


def kernel_forecast(
    params: Params,
    contexts: Floats,
    rewards: Floats,
    queries: Floats,
    station_names: Sequence[str] | None = None,
    exact_rows: int = EXACT_ROWS,
    neighbours: int = NEIGHBOURS,
    device: torch.device | str = "cpu",
    advance: Callable[[int], None] = lambda count: None,
) -> tuple[Tensor, list[str]]:
    """The ``2 × m`` latent mean and variance by the paper's kernel and its station means, and notices.

    A station that the fit did not see takes the mean of its rows; without rows, it takes ``params.mean`` and
    a variance widened by that of the fitted means.
    """
    member = Member("paper", (params.term(),), params.noise, 0.0, params.distance_slope, 1.0, rise=0.0)
    logged = station_rows(contexts)
    wanted = station_rows(queries)
    cases = Counter[str]()
    # Parameters that were written by hand have one mean for every station.
    means = params.station_means(station_names) if params.stations else dict.fromkeys(wanted, params.mean)
    flat = rewards - params.distance_slope * decades(torch.tensor(contexts[:, DISTANCE])).numpy()
    layout = Layout({}, on_map=False, further=[str(at) for at in range(WIDTH, contexts.shape[1])])
    own_kernel = params.kernel() if params.user_kernel else None
    empty = Predictor(member, layout.columns, own_kernel, device)
    asked = layout.rows(member, torch.tensor(queries, device=device))
    zeros = np.zeros(len(rewards))
    known = LoggedRows(contexts, rewards, zeros, zeros.astype(int), zeros + np.nan)
    found = asked.new_empty(2, len(queries))
    for station, own in wanted.items():
        rows = logged.get(station, np.empty(0, int))
        level = means.get(station, flat[rows].mean() if len(rows) else params.mean)
        residuals = replace(known[rows], rewards=rewards[rows] - level)
        # Which rows are nearest is known for the paper's kernel alone. Another's rows are pooled.
        predictor = empty.given(layout, residuals, exact_rows if own_kernel else len(rows) + 1)
        large = own_kernel is None and len(rows) > max(exact_rows, neighbours)
        found[:, own] = predictor.nearest(asked[own], neighbours) if large else predictor.moments(asked[own])
        found[0, own] += level
        if (new := station not in means) and not len(rows):
            found[1, own] += float(np.var([one.mean for one in params.stations]))
        cases["have no rows in the log, so they get the prior"] += not len(rows)
        cases["were not in the fit, so their means are those of their rows"] += new and len(rows) > 0
        cases[f"are too large to solve exactly, so a query uses its {neighbours} nearest rows"] += large
        advance(len(own))
    found[1].clamp_min_(0.0)
    return found, [f"{count} of the stations {case}." for case, count in cases.items() if count]
