"""The whole fit: choose a model on the training rows, score it on a hold-out, then fit every row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from numpy.typing import ArrayLike

from mmkernel.context import FACTORS
from mmkernel.devices import resolve_device
from mmkernel.errors import InputError
from mmkernel.fitting import diagnosis
from mmkernel.fitting.holdout import HoldOut, sample, station_mean_forecast
from mmkernel.fitting.kernel_search import KernelSearch
from mmkernel.fitting.result import FitResult
from mmkernel.fitting.runner import Progress, Runner
from mmkernel.fitting.selection import Selection
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.source import Covariates, Source
from mmkernel.fitting.survey import can_fit
from mmkernel.io import PathLike
from mmkernel.kernels import ANGLE_FORMS


def fit(
    source: Any,
    rewards: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    kernel: Kernel | None = None,
    covariates: Covariates = (),
    map: PathLike | None = None,
    crs: str | None = None,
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
        kernel: Any GPyTorch kernel on contexts, to fit alone in place of the paper's. It gets the fitted
            values once the fit has succeeded. Its own output scales are relative to the rewards' variance.
        covariates: The names of other columns that affect the reward, numbers or categories; or, by name,
            ``n`` values.
        map: An OpenStreetMap file, or ``"helsinki"``, whose buildings are used if validation shows a gain.
        crs: For the map, the projection of a log in metres, such as ``"EPSG:32635"``.
        angle: An angle form for the paper's kernel, ``None`` for no angle factor, or ``"auto"`` to choose
            between ``"projected"`` and ``"tapered"`` by validation.
        holdout: The share of rows that is held out for the report; 0 for none. The parameters returned are
            then fitted on every row.
        holdout_by: How the hold-out and the validation folds are cut: ``"time"``, ``"place"`` for whole
            areas, or the name of a column such as the lap. The default is ``"time"``, or ``"place"`` for a
            log on a map that has no times and whose rows do not follow a track.
        refine: Without it, the result is the kernel alone, at its marginal likelihood's optimum.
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
    if kernel is not None and angle != "auto":
        raise InputError("angle is a form of the paper's kernel; give it to your own kernel instead")
    device_used, settings = resolve_device(device), settings or FitSettings()
    given = Source.of(source, rewards, time, covariates, map, crs, reading)
    data, log, folder = given.data, given.log, None if checkpoints is None else Path(checkpoints)
    begun = folder is not None and any(folder.glob("*.npz"))  # a fit by time, which goes on as it began
    split = given.split(holdout_by or ("time" if begun else None), settings.seed)
    if folder is not None and split.by != "time":
        folder /= "by-place" if split.by == "place" else "by-column"
    runner = Runner(device_used, folder, progress, trainer_options or {})

    everything = np.argsort(data.time, kind="stable")
    train, test = split.cut(everything, holdout)
    if not can_fit(data.inputs[train], data.rewards[train]):
        train, test = everything, everything[:0]
    search = KernelSearch(given, settings, runner, angle, kernel, refine)
    selection, report = Selection(search, alone=kernel_only or not refine or kernel is not None), None
    selection.validate(train, split)
    if len(test := sample(test)):
        means = station_mean_forecast(data.inputs[train], data.rewards[train], data.inputs[test])
        forecasts = selection.hold_out(train, test) | {"station-mean": means}
        report = HoldOut(train, test, data.rewards[test], forecasts, split.by, split.description)
    params, parts = selection.finish(everything)

    module, columns = search.module, diagnosis.assess_columns(given, *selection.errors())
    notices = [*(log.notices if log else ())]
    if holdout and report is None:
        notices.append("There is no hold-out: too few rows, or no variation, would be left to fit.")
    elif holdout and split.by == "time" and not given.timed:
        notices.append("The rows have no times, so the hold-out is the last of them as given.")
    if kernel is not None and params.user_kernel is not None:
        params.user_kernel.load_into(kernel)
    return FitResult(
        params=replace(params, frame=log.frame.to_dict() if log else None),
        holdout=report,
        validation=search.scores,
        thinning=module.thinning,
        noise_factor=search.noise_factor,
        factors={} if kernel else diagnosis.assess_factors(module, log.factors if log else FACTORS),
        notices=(*notices, *diagnosis.notices(selection, params.blend is not None, report, columns)),
        exact=module.exact,
        parts=parts,
        holdout_by=split.by,
        kernel=kernel or params.kernel(),
        columns=columns,
        advice=tuple(diagnosis.advice(given, columns, split.by)),
        source=given,
    )
