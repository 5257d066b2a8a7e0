"""The whole fit: choose a model on the training rows, score it on a hold-out, then fit every row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from numpy.typing import ArrayLike

from mmkernel.basics import Ints, check_float64, resolve_device
from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.fitting import diagnosis
from mmkernel.fitting.assembly import finish_blend, parts_of, weigh_members
from mmkernel.fitting.curvature import Curvature
from mmkernel.fitting.holdout import Split
from mmkernel.fitting.hyperparameters import listed
from mmkernel.fitting.kernel_search import finish_kernel
from mmkernel.fitting.model.given import warn
from mmkernel.fitting.result import FitResult
from mmkernel.fitting.runner import Runner, StageProgress
from mmkernel.fitting.scoring import hold_out
from mmkernel.fitting.selection import select
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.source import Covariates, Given, Source
from mmkernel.fitting.survey import can_fit
from mmkernel.fitting.task import Task
from mmkernel.io import PathLike
from mmkernel.kernels import ANGLE_FORMS, check_own_columns


def fit(
    source: Any,
    rewards: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    kernel: Kernel | None = None,
    noise_prior: Prior | None = None,
    covariates: Covariates = (),
    map: PathLike | None = None,
    crs: str | None = None,
    angle: str | None = "auto",
    holdout: float = 0.3,
    holdout_by: str | ArrayLike | None = None,
    refine: bool = True,
    kernel_only: bool = False,
    settings: FitSettings | None = None,
    device: str = "cpu",
    checkpoints: PathLike | None = None,
    progress: StageProgress | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    **reading: Any,
) -> FitResult:
    """Fit the paper's kernel and a family of other GPs, blend them by validation, and report on the result.

    Args:
        source: A log's path, a DataFrame, a list of those, or a ``Log``; or, with ``rewards``, ``n × 5``
            contexts, which a DataFrame gives by name. Your own columns may follow, if ``kernel`` reads them.
        rewards: ``n`` rewards, in any unit.
        time: With arrays, ``n`` seconds or dates. By default the rows are in order already.
        drive: With arrays, ``n`` labels that tell vehicles or days apart.
        kernel: Any GPyTorch kernel on contexts, to fit alone in place of the paper's. It gets the fitted
            values once the fit has succeeded. Its own output scales are relative to the rewards' variance.
        noise_prior: A GPyTorch prior on the noise's variance, in the reward's unit squared.
        covariates: The names of other columns that affect the reward, numbers or categories; or, by name,
            ``n`` values.
        map: An OpenStreetMap file, or ``"helsinki"``, whose buildings are used if validation shows a gain.
        crs: For the map, the projection of a log in metres, such as ``"EPSG:32635"``.
        angle: An angle form for the paper's kernel, ``None`` for no angle factor, or ``"auto"`` to choose
            between ``"projected"`` and ``"tapered"`` by validation.
        holdout: The share of rows that is held out for the report; 0 for none. The parameters returned are
            then fitted on every row.
        holdout_by: How the hold-out and the validation folds are cut: ``"time"``, ``"place"`` for whole
            areas, ``"drive"``, the name of a column such as the lap, or a group for each row. The default is
            ``"time"``, or ``"place"`` for a log on a map that has no times and whose rows follow no track.
        refine: Without it, the result is the kernel alone, at its marginal likelihood's optimum.
        kernel_only: Fit the paper's kernel alone, with no blend. Validation may still thin the rows, slope
            the mean with distance and raise the noise, each only if it clearly helps.
        settings: Block sizes, the limit on epochs and the seed.
        device: ``"cpu"``, ``"cuda"`` or ``"auto"``. It must have float64.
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
    if reading and rewards is not None:
        raise InputError(f"the option {next(iter(reading))} is for reading a file or a DataFrame")
    if rewards is None and time is not None:
        raise InputError("time goes with arrays; name a log's time column with columns={'time': NAME}")
    if rewards is None and drive is not None:
        raise InputError("drive goes with arrays; name a log's column with columns={'vehicle': NAME}")
    where = resolve_device(device)
    check_float64(where, "a fit")
    settings = settings or FitSettings()

    if rewards is None:
        given = Given.of_log(source, covariates, reading)
    else:
        given = Given.of_arrays(source, rewards, time, drive, covariates, own_kernel=kernel is not None)
    warn(given.notices)
    rows = Source.of(given, map, crs)
    if kernel is not None:  # here, the error can give the columns' names
        check_own_columns(kernel, rows.layout.width, names=given.further, example=given.contexts[0])
    split, folder = _split_and_folder(rows, holdout_by, settings.seed, checkpoints)
    runner = Runner(where, folder, progress, trainer_options)
    alone = kernel_only or not refine or kernel is not None
    result = _run(Task(rows, settings, runner, kernel, angle, noise_prior, refine, alone), split, holdout)

    if kernel is not None and result.params.user_kernel is not None:
        result.params.user_kernel.load_into(kernel)
    return replace(result, notices=(*(given.log.notices if given.log else given.notices), *result.notices))


def _split_and_folder(
    source: Source, holdout_by: str | ArrayLike | None, seed: int, checkpoints: PathLike | None
) -> tuple[Split, Path | None]:
    """Return how rows are held out, and the folder for that kind of fit's checkpoints."""
    if checkpoints is None:
        return source.split(holdout_by, seed), None
    folder = Path(checkpoints)
    if holdout_by is None and any(folder.glob("*.npz")):  # a fit by time, which goes on as it began
        holdout_by = "time"
    split = source.split(holdout_by, seed)
    return split, folder / {"time": "", "place": "by-place"}.get(split.by, "by-column")


def _cut(source: Source, everything: Ints, split: Split, holdout: float) -> tuple[Ints, Ints]:
    """Return the rows to train on and those to hold out, which are none if too little would be left."""
    train, test = split.cut(everything, holdout)
    if can_fit(source.data.inputs[train], source.data.rewards[train]):
        return train, test
    return everything, everything[:0]


def _run(task: Task, split: Split, holdout: float) -> FitResult:
    source = task.source
    log = source.log
    everything = np.argsort(source.data.time, kind="stable")
    train, test = _cut(source, everything, split, holdout)
    selection = select(task, train, split)
    report, later = hold_out(task, selection, split, train, test) if len(test) else (None, None)

    module = finish_kernel(task, selection.kernel, everything)
    params = module.params(source.station_names)
    parts = {}
    if selection.candidates:
        stacking = weigh_members(task, selection, later)
        params = finish_blend(task, selection, stacking, params, everything)
        parts = parts_of(selection, stacking)
    params = replace(selection.kernel.calibrated(params), frame=log.frame.to_dict() if log else None)

    columns = diagnosis.assess_columns(source, selection.folds, selection.errors())
    values = listed(module, params, source)
    factors = {}
    if task.kernel is None:
        factors = diagnosis.assess_factors(module, selection.kernel.module, log.factors if log else FACTORS)
    notices = (
        *diagnosis.training_notices(task.runner, values),
        *diagnosis.model_notices(selection, module.thinning, columns),
        *diagnosis.holdout_notices(report, asked=holdout > 0, timed=source.timed),
    )
    return FitResult(
        params=params,
        holdout=report,
        validation=selection.kernel.scores,
        thinning=module.thinning,
        noise_factor=selection.kernel.noise_factor,
        factors=factors,
        notices=notices,
        exact=module.exact,
        parts=parts,
        holdout_by=split.by,
        kernel=task.kernel or params.kernel(),
        columns=columns,
        advice=tuple(diagnosis.advice(source, columns, split.by)),
        source=source,
        _values=values,
        _curvature=Curvature.of(module),
    )
