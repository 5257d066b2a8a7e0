"""The whole fit: choose a model on the training rows, score it on a hold-out, then fit every row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.arrays import Ints, checked_column
from mmkernel.context import STATION, checked_rows
from mmkernel.devices import resolve_device
from mmkernel.errors import InputError
from mmkernel.fitting import diagnosis
from mmkernel.fitting.alone import KernelFit
from mmkernel.fitting.blend import Place
from mmkernel.fitting.blending import Blender
from mmkernel.fitting.holdout import Forecast, HoldOut, sample, station_mean_forecast
from mmkernel.fitting.layout import Layout, Measurements
from mmkernel.fitting.places import places_of
from mmkernel.fitting.prediction import predict
from mmkernel.fitting.result import FitResult
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.splits import Split, default_split
from mmkernel.fitting.start import LEAST_ROWS, can_fit, measure_spread
from mmkernel.fitting.training import Progress, Runner
from mmkernel.fitting.weights import Part
from mmkernel.io import PathLike
from mmkernel.kernels.formulas import ANGLE_FORMS
from mmkernel.logs import Log, read_log

_LEAST_BLENDED_ROWS = 30


def fit(
    source: Any,
    rewards: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    angle: str | None = "auto",
    holdout: float = 0.3,
    holdout_by: str | None = None,
    refine: bool = True,
    kernel_only: bool = False,
    settings: FitSettings | None = None,
    device: str = "cpu",
    checkpoints: PathLike | None = None,
    progress: Progress | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    **reading: Any,
) -> FitResult:
    """Fit the paper's kernel and a family of other GPs, blend them by validation, and report on the result.

    Args:
        source: A log's path, a DataFrame, a list of those, or a ``Log``; or, with ``rewards``, ``n × 5``
            contexts.
        rewards: ``n`` rewards, in any unit.
        time: With arrays, ``n`` times that order the rows. By default they are in order already.
        angle: An angle form for the paper's kernel, ``None`` for no angle factor, or ``"auto"`` to choose
            between ``"projected"`` and ``"tapered"`` by validation.
        holdout: The share of rows that is held out for the report; 0 for none. The parameters returned are
            then fitted on every row.
        holdout_by: How the hold-out and the validation folds are cut: ``"time"``, ``"place"`` for whole
            areas, or the name of a column such as the lap. The default is ``"time"``, or ``"place"`` for a
            log on a map that has no times and whose rows do not follow a track.
        refine: Without it, the result is the paper's kernel alone, at its marginal likelihood's optimum.
        kernel_only: Fit the paper's kernel alone, with no blend. Validation may still thin the rows, slope
            the mean with distance and raise the noise, each only if it clearly helps.
        settings: Block sizes, the limit on epochs and the seed.
        device: ``"cpu"``, ``"cuda"`` or ``"auto"``.
        checkpoints: A folder that is written after each epoch. The same call resumes from it.
        progress: Called after each epoch with the stage's name, the epochs done and the loss.
        trainer_options: Keywords for Lightning's ``Trainer``, such as ``devices`` and ``strategy``.
        reading: Keywords for ``read_log``, such as ``stations`` and ``columns``.
    """
    if angle not in ("auto", *ANGLE_FORMS, None):
        raise InputError(f"angle must be auto or one of {', '.join(ANGLE_FORMS)}, not {angle!r}")
    if not 0 <= holdout < 1:
        raise InputError(f"holdout must be at least 0 and below 1, not {holdout}")
    device_used, settings = resolve_device(device), settings or FitSettings()
    log = _read(source, rewards, time, reading)
    data, layout, timed = _measurements(source, rewards, time, log)
    folder = None if checkpoints is None else Path(checkpoints)
    if holdout_by is None:
        begun = folder is not None and any(folder.glob("*.npz"))  # a fit by time, which goes on as it began
        unsure = layout.on_map and not timed and not begun
        holdout_by = (
            default_split(layout.positions(data.contexts), data.contexts[:, STATION]) if unsure else "time"
        )
    split = _split(holdout_by, data, layout, log, timed, settings.seed)
    if folder is not None and split.by != "time":
        folder /= "by-place" if split.by == "place" else "by-column"
    runner = Runner(device_used, folder, progress, trainer_options or {})
    alone = KernelFit(data, settings, runner, angle)
    estimated = log is not None and log.frame.estimated
    blender = Blender(data, layout, estimated, "seconds" if timed else "rows", settings, runner)

    everything = np.argsort(data.time, kind="stable")
    train, test = split.cut(everything, holdout)
    if not can_fit(data.contexts[train], data.rewards[train]):
        train, test = everything, everything[:0]
    varying = measure_spread(data.contexts[train], data.rewards[train]).columns
    blended = refine and not kernel_only and len(train) >= _LEAST_BLENDED_ROWS and bool(varying)
    alone.choose(train, refine, timed)
    report = _report(alone, blender, blended, split, train, sample(test)) if len(test) else None
    params = alone.train("all rows", everything, log.station_names if log else None)
    parts: dict[str, Part] = {}
    if blended:
        if report is None:
            blender.validate(params, train, split)
        blend, parts = blender.finish(params, everything)
        params = replace(params, blend=blend)

    notices = [*(log.notices if log else ())]
    if holdout and report is None:
        notices.append("There is no hold-out: too few rows, or no variation, would be left to fit.")
    elif holdout and split.by == "time" and not timed:
        notices.append("The rows have no times, so the hold-out is the last of them as given.")
    assert alone.module is not None
    if not alone.module.spread.columns:
        notices.append(
            "No angle, distance, Doppler or count varies within a station: only means were learned."
        )
    if not blended:
        notices += diagnosis.refinements(alone.candidate.thinning, alone.noise_factor)
    notices += diagnosis.notices(report, runner.unconverged)
    return FitResult(
        params=replace(params, frame=log.frame.to_dict() if log else None),
        holdout=report,
        validation=alone.scores,
        thinning=alone.candidate.thinning,
        noise_factor=alone.noise_factor,
        factors=diagnosis.assess_factors(alone.module, log.factors if log else diagnosis.FACTORS),
        notices=tuple(notices),
        exact=alone.module.exact,
        parts=parts,
        holdout_by=split.by,
    )


def _read(source: Any, rewards: ArrayLike | None, time: ArrayLike | None, reading: dict) -> Log | None:
    """The log, or ``None`` where the rows are given as arrays."""
    if reading and (rewards is not None or isinstance(source, Log)):
        raise InputError(f"the option {next(iter(reading))} is for reading a file or a DataFrame")
    if rewards is not None:
        return None
    if hasattr(source, "shape") and not hasattr(source, "columns"):
        raise InputError("an array of contexts needs its rewards: fit(contexts, rewards)")
    if time is not None:
        raise InputError("time goes with arrays; name a log's time column with columns={'time': NAME}")
    return source if isinstance(source, Log) else read_log(source, **reading)


def _measurements(
    source: Any, rewards: ArrayLike | None, time: ArrayLike | None, log: Log | None
) -> tuple[Measurements, Layout, bool]:
    """The rows, their stations' places, and whether they have times; if not, their order stands for time."""
    if log is None:
        x, y = checked_rows(source, rewards)
        stamps, drive = None if time is None else checked_column(time, len(x), "time"), np.zeros(len(x), int)
        ids = map(int, np.unique(x[:, STATION]))
        layout = Layout({id_: Place(str(id_), id_, (0.0, 0.0), str(id_)) for id_ in ids}, on_map=False)
    else:
        x, y, stamps, drive = log.contexts, log.rewards, log.time, log.drive
        layout = Layout(places_of(log), on_map=bool(log.frame.points))
    if len(y) < LEAST_ROWS:
        raise InputError(f"a fit needs at least {LEAST_ROWS} rows; there are {len(y)}")
    if stamps is None or not np.ptp(stamps):
        return Measurements(x, y, np.arange(len(y), dtype=float), drive), layout, False
    return Measurements(x, y, stamps, drive), layout, True


def _split(by: str, data: Measurements, layout: Layout, log: Log | None, timed: bool, seed: int) -> Split:
    if by == "time":
        return Split.by_time(data.time, timed)
    if by == "place":
        return Split.by_place(layout.positions(data.contexts), seed)
    if log is None:
        raise InputError(f"arrays have no column {by!r}: hold out by time or place, or pass a DataFrame")
    return Split.by_column(by, log.column(by), data.time)


def _report(
    alone: KernelFit, blender: Blender, blended: bool, split: Split, train: Ints, test: Ints
) -> HoldOut:
    """Forecast ``test`` from ``train``, by the model and the baselines."""
    params, data = alone.train("train mmkernel", train), alone.data
    x, y, queries = data.contexts[train], data.rewards[train], data.contexts[test]
    if blended:
        blender.validate(params, train, split)
        forecasts = blender.hold_out(train, test)
    else:
        latent = predict(params, x, y, queries, device=alone.runner.device)
        forecasts = {"mmkernel": Forecast(latent.mean, np.sqrt(latent.std**2 + latent.noise))}
    forecasts |= {
        "ard-rbf": blender.ard_rbf(train, test),
        "station-mean": station_mean_forecast(x, y, queries),
    }
    return HoldOut(train, test, data.rewards[test], forecasts, split.by, split.description)
