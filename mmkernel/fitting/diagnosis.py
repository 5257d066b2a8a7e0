"""What speaks against a fit, and what to try next."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.stats import rankdata

from mmkernel.basics import Floats, rms
from mmkernel.context import COLUMNS, FACTORS, STATION
from mmkernel.fitting.holdout import HoldOut
from mmkernel.fitting.hyperparameters import FittedValue
from mmkernel.fitting.kernel_fit import MarginalLikelihood, scaled_in
from mmkernel.fitting.model.covariates import Tidy
from mmkernel.fitting.runner import Runner
from mmkernel.fitting.selection import Selection
from mmkernel.fitting.source import Source
from mmkernel.fitting.validation import Fold
from mmkernel.kernels import MmWaveKernel

_EVIDENCE_NATS = 2.0  # about the 95% point of a likelihood-ratio test on one parameter
_BEYOND_DOUBT_NATS = 20.0
_NUDGE = 3.0
_STRETCHES = 12
"""A column is judged by forecasting each of so many stretches of the rows from the others."""
_ROWS_A_BIN = 15
_MOST_BINS = 20
"""A column of numbers is cut into bins of equal size, as many as these two allow."""
_WORTH_NAMING = 0.05
"""An unused column is named if it would cut the RMSE by this share."""
_DISGUISED = 0.7
"""A column that cuts it by this share nearly gives the reward away."""

_Changes = Mapping[str, float | None]
"""Other values for some of the kernel's scales. None switches a factor off."""


@dataclass(frozen=True)
class FactorFinding:
    """What the data say of one factor of the kernel."""

    identified: bool
    reason: str


@dataclass(frozen=True)
class ColumnFinding:
    """What validation says of one of a log's other columns."""

    used: bool
    missing: int
    """Rows in which a column that is used has no value."""
    gain: float
    """The share by which the model's RMSE falls if its errors are corrected by this column alone."""
    disguised: bool
    """Whether it nearly gives the reward away."""


def assess_factors(
    module: MarginalLikelihood, candidate: MarginalLikelihood, present: Collection[str]
) -> dict[str, FactorFinding]:
    """Judge each factor by how the likelihood falls when it is dropped or its scale moves, the rest fixed.

    The ``candidate`` had fewer rows, in smaller blocks. What those show beyond doubt needs no second look.
    """
    quick = _Likelihood(module, candidate)
    full = _Likelihood(module, module)
    fitted = module.scaled.base_kernel.options()

    def matters(changes: _Changes) -> bool:
        if candidate is not module and quick.fall(changes) > _BEYOND_DOUBT_NATS:
            return True
        return full.fall(changes) >= _EVIDENCE_NATS

    def assess(name: str) -> FactorFinding:
        key = "angle_width" if name == "angle" else f"{name}_scale"
        if name not in present:
            return FactorFinding(False, "switched off: the log has no such column")
        if COLUMNS.index(name) not in module.spread.columns:
            return FactorFinding(False, "switched off: it is constant within every station")
        if name == "angle" and module.angle is None:
            return FactorFinding(False, "switched off on request")
        if not matters(dict.fromkeys({key, name} & fitted.keys())):
            return FactorFinding(False, "no effect on the reward was found: the log is as likely without it")
        if fitted[key] and not matters({key: max(fitted[key] / _NUDGE, name == "count")}):
            return FactorFinding(
                False, "its scale is only an upper bound: a third of it explains the log as well"
            )
        return FactorFinding(True, "the log is less likely without it")

    return {name: assess(name) for name in FACTORS}


class _Likelihood:
    """The likelihood of one module's blocks of rows, under another's model with some scales changed."""

    def __init__(self, fitted: MarginalLikelihood, rows: MarginalLikelihood) -> None:
        self._model = copy.deepcopy(fitted.model)
        self._options = fitted.scaled.base_kernel.options()
        self._rows = rows

    def fall(self, changes: _Changes) -> float:
        """Return how many nats these changes cost."""
        return self._unchanged - self._with(changes)

    @cached_property
    def _unchanged(self) -> float:
        return self._with({})

    @torch.no_grad()
    def _with(self, changes: _Changes) -> float:
        kernel = MmWaveKernel(**self._options | dict(changes)).to(self._rows.device, torch.float64)
        scaled_in(self._model).base_kernel = kernel
        return self._rows.log_likelihood(self._model, self._rows.blocks).nan_to_num(-math.inf).item()


def assess_columns(source: Source, folds: list[Fold], errors: Floats | None) -> dict[str, ColumnFinding]:
    """Judge the covariates, and name unused columns that matter, by the model's ``errors`` in the folds."""
    rows = np.concatenate([np.empty(0, np.int64), *(fold.rows for fold in folds)])
    errors = np.empty(0) if errors is None else errors
    found = {}
    ranks = rankdata(source.data.rewards[rows])
    used = {name: values[rows] for name, values in source.values.items()}
    stations = _left_over(source.data.inputs[rows, STATION].astype(str).astype(object), ranks)
    unused = source.log.unused(rows) if source.log and len(rows) else {}
    for name, values in (unused | used).items():
        gain = 1 - _left_over(values, errors) / _left_over(np.zeros(len(rows)), errors)
        disguised = max(gain, 1 - _left_over(values, ranks) / stations) > _DISGUISED
        if name in used:
            own = source.values[name]
            blank = own == "" if own.dtype == object else np.isnan(own)
            found[name] = ColumnFinding(True, int(blank.sum()), gain, disguised)
        elif gain > _WORTH_NAMING and not _counts_time(values, source.data.time[rows]):
            found[name] = ColumnFinding(False, 0, gain, disguised)
    return dict(sorted(found.items(), key=lambda item: -item[1].gain))


def _counts_time(values: Tidy, time: Floats) -> bool:
    """Whether a column is another clock, or a row's number. No later row will have such a value."""
    steps = np.diff(values[time.argsort(kind="stable")]) if values.dtype != object else time[:0]
    return bool(np.sum(steps > 0) > max(20 * int(np.sum(steps < 0)), _MOST_BINS))


def _left_over(values: Tidy, targets: Floats) -> float:
    """The RMSE if each stretch of ``targets`` is forecast by the mean at like ``values`` in the others."""
    if not len(targets):
        return 1.0
    if values.dtype != object:
        count = int(np.clip(len(values) // _ROWS_A_BIN, 2, _MOST_BINS))
        values = np.nan_to_num(rankdata(values, nan_policy="omit") * count // (len(values) + 1), nan=-1)
    group = np.unique(values, return_inverse=True)[1]
    centred = targets - targets.mean()
    cell = group * _STRETCHES + np.arange(len(group)) * _STRETCHES // len(group)
    sums, counts = (np.bincount(group, v)[group] - np.bincount(cell, v)[cell] for v in (centred, None))
    return rms(centred - sums / (counts + 1)) or 1e-30


def training_notices(runner: Runner, values: Sequence[FittedValue]) -> Iterator[str]:
    """Say where training fell short of the likelihood's optimum."""
    if stages := runner.unconverged:
        yield f"The limit on epochs or time came before convergence in these stages: {', '.join(stages)}."
    if stages := runner.stalled:
        yield (
            f"The fit stalled, short of its optimum, in these stages: {', '.join(stages)}. "
            "Try other starting values, or smoother priors."
        )
    for value in values:
        if value.bound:
            ended = f"{value.name} ended at its {value.bound} bound, {value.value:.4g}"
            yield f"{ended}: the log may favour a value beyond it."


def model_notices(selection: Selection, thinning: int, columns: dict[str, ColumnFinding]) -> Iterator[str]:
    """Say what the model assumes, and where it departs from the likelihood's optimum on purpose."""
    blended = bool(selection.candidates)
    kernel = selection.kernel
    if not (kernel.module.spread.columns or columns or selection.subset.layout.further):
        yield "No angle, distance, Doppler or count varies within a station: only means were learned."
    if selection.elsewhere:
        verdict = "assumed to vary widely" if blended else "not known, whatever the deviations say"
        yield f"Each station was measured at about one place. Elsewhere, the reward is {verdict}."
    if not blended and thinning > 1:
        yield f"Successive rows share their errors, so they were fitted as {thinning} interleaved series."
    if not blended and kernel.noise_factor > 1:
        yield f"The noise variance was raised {kernel.noise_factor:.2f}×, as later rows were noisier."
    for name, column in columns.items():
        if column.missing:
            yield f"{column.missing:,} rows have no {name}. They were kept, as a group of their own."
        if column.disguised:
            harm = "it makes the scores too good" if column.used else "do not make it a covariate"
            yield f"{name!r} looks like the reward in disguise. Unless it is known before measuring, {harm}."


def holdout_notices(holdout: HoldOut | None, asked: bool, timed: bool) -> Iterator[str]:
    """Say what the hold-out was, if that may surprise, and what in it speaks against the fit."""
    if holdout is None:
        if asked:
            yield "There is no hold-out: too few rows, or no variation, would be left to fit."
        return
    if holdout.by == "time" and not timed:
        yield "The rows have no times, so the hold-out is the last of them as given."
    ours = holdout.scores["mmkernel"]
    if ours.rmse >= holdout.scores["station-mean"].rmse:
        yield "On the hold-out the fit is no better than each station's mean: do not rely on it."
    if ours.coverage < 0.85:
        yield f"95% intervals cover only {ours.coverage:.0%} of the hold-out: the deviations are too small."


def advice(source: Source, columns: dict[str, ColumnFinding], split_by: str) -> Iterator[str]:
    """What to try next, with the likeliest gain first."""
    for name, column in [item for item in columns.items() if not (item[1].used or item[1].disguised)][:3]:
        flag = f"--covariate {name if name.isidentifier() else repr(name)}"
        yield f"{flag} could cut the error by {column.gain:.0%}, if that column is known before measuring."
    if source.estimated:
        yield "Give the masts' positions with --stations. Then --map can add the buildings in the way."
    elif source.layout.on_map and source.layout.buildings is None:
        yield "Add the buildings between the vehicle and the masts, with --map FILE."
    if source.drives == 1:
        yield "Log the route again on another day: one drive cannot show how levels shift between drives."
    if source.layout.on_map and split_by != "place":
        yield "Before trusting a coverage map, see the error where nobody drove, with --holdout-by place."
