"""The whole fit: choose an angle form, score it on a hold-out, then fit every row."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.context import STATION
from mmkernel.devices import resolve_device
from mmkernel.errors import InputError
from mmkernel.files import PathLike
from mmkernel.fitting import diagnosis
from mmkernel.fitting.holdout import (
    Forecast,
    HoldOut,
    Score,
    sample_to_score,
    score,
    split_by_time,
    station_mean_forecast,
)
from mmkernel.fitting.module import ArdRbfLikelihood, MarginalLikelihood
from mmkernel.fitting.result import FitResult
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.start import checked_column, checked_rows, measure_spread
from mmkernel.fitting.training import Progress, Runner
from mmkernel.kernels.formulas import ANGLE_FORMS
from mmkernel.logs import Log, read_log

LEAST_ROWS = 10
VALIDATION_SHARE = 0.2


def fit(
    source: Any,
    rewards: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    angle: str | None = "auto",
    holdout: float = 0.3,
    settings: FitSettings | None = None,
    device: str = "cpu",
    checkpoints: PathLike | None = None,
    progress: Progress | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    **reading: Any,
) -> FitResult:
    """Fit the kernel's hyperparameters by marginal likelihood, and say how far to trust them.

    Args:
        source: A log's path, a DataFrame or a ``Log``; or, with ``rewards``, ``n × 5`` contexts.
        rewards: ``n`` rewards, in any unit.
        time: With arrays, ``n`` times that order the rows. By default they are in order already.
        angle: An angle form, ``None`` for no angle factor, or ``"auto"`` to choose between ``"projected"``
            and ``"tapered"`` on the last fifth of the rows before the hold-out.
        holdout: The share of rows, the latest, that is held out for the report; 0 for none. The parameters
            returned are then fitted on every row.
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
    folder = None if checkpoints is None else Path(checkpoints)
    runner = Runner(resolve_device(device), folder, progress, trainer_options or {})
    log = _read(source, rewards, time, reading)
    if log is None:
        x, y = checked_rows(source, rewards)  # type: ignore[arg-type]
        stamps = None if time is None else checked_column(time, len(x), "time")
        job = _Fit(x, y, stamps, settings or FitSettings(), runner, [])
        return job.run(angle, holdout, diagnosis.FACTORS)
    job = _Fit(log.contexts, log.rewards, log.time, settings or FitSettings(), runner, [*log.notices])
    result = job.run(angle, holdout, log.factors, log.station_names)
    return replace(result, params=replace(result.params, frame=log.frame.to_dict()))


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


@dataclass
class _Fit:
    contexts: np.ndarray
    rewards: np.ndarray
    time: np.ndarray | None
    settings: FitSettings
    runner: Runner
    notices: list[str]

    def run(
        self,
        angle: str | None,
        holdout: float,
        present: Collection[str],
        names: tuple[str, ...] | None = None,
    ) -> FitResult:
        everything = np.arange(len(self.rewards))
        if len(everything) < LEAST_ROWS:
            raise InputError(f"a fit needs at least {LEAST_ROWS} rows; there are {len(everything)}")
        if not self._can_fit(everything):
            raise InputError("the reward does not vary within any station, so there is nothing to fit")
        train, test = self._hold_out(everything, holdout)
        latest, validation = None, {}
        if angle == "auto":
            latest, validation = self._choose_form(train)
            angle = "projected" if latest is None else latest.angle
        report = None
        if len(test):
            latest = self._train("training rows", train, angle, latest)
            report = self._report(latest, train, sample_to_score(test))
            self.notices += diagnosis.score_notices(report.scores)
        final = self._train("all rows", everything, angle, latest)
        if self.runner.unconverged:
            stages = ", ".join(self.runner.unconverged)
            self.notices.append(f"The limit on epochs came before convergence in these stages: {stages}.")
        factors = diagnosis.assess_factors(final, present)
        return FitResult(final.params(names), report, validation, factors, tuple(self.notices), final.exact)

    def _hold_out(self, rows: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        if not share:
            return rows, rows[:0]
        train, test = self._split(rows, share)
        if not len(test):
            self.notices.append("There is no hold-out: too few rows, or no variation, would be left to fit.")
        elif not self._has_time:
            self.notices.append("The rows have no times, so the hold-out is the last of them as given.")
        return train, test

    def _split(self, rows: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Earlier and later rows; all and none, if the earlier ones could not be fitted."""
        time = self.time if self.time is not None and self._has_time else np.arange(len(self.rewards))
        early, late = split_by_time(rows, time, share)
        return (early, late) if self._can_fit(early) else (rows, rows[:0])

    @property
    def _has_time(self) -> bool:
        return self.time is not None and bool(np.ptp(self.time))

    def _can_fit(self, rows: np.ndarray) -> bool:
        if len(rows) < LEAST_ROWS:
            return False
        _, stations = np.unique(self.contexts[rows, STATION], return_inverse=True)
        return measure_spread(self.contexts[rows], self.rewards[rows], stations).reward > 0

    def _choose_form(self, train: np.ndarray) -> tuple[MarginalLikelihood | None, dict[str, Score]]:
        """The fitted form with the lower log loss on the end of ``train``, and both forms' scores."""
        early, late = self._split(train, VALIDATION_SHARE)
        if not len(late) or self._module(early, "projected").angle is None:
            return None, {}
        late = sample_to_score(late)
        modules = {"projected": self._train("validate projected", early, "projected")}
        modules["tapered"] = self._train("validate tapered", early, "tapered", modules["projected"])
        scores = {
            form: score(self._forecast(module, early, late), self.rewards[late])
            for form, module in modules.items()
        }
        return modules[min(scores, key=lambda form: scores[form].log_loss)], scores

    def _report(self, module: MarginalLikelihood, train: np.ndarray, test: np.ndarray) -> HoldOut:
        x, y = self.contexts[train], self.rewards[train]
        baseline = self.runner.train("ard-rbf baseline", ArdRbfLikelihood(x, y, settings=self.settings))
        forecasts = {
            "mmkernel": self._forecast(module, train, test),
            "ard-rbf": self._forecast(baseline, train, test),
            "station-mean": station_mean_forecast(x, y, self.contexts[test]),
        }
        return HoldOut(len(train), test, self.rewards[test], forecasts)

    def _module(self, rows: np.ndarray, angle: str | None) -> MarginalLikelihood:
        return MarginalLikelihood(self.contexts[rows], self.rewards[rows], angle, self.settings)

    def _train(
        self, stage: str, rows: np.ndarray, angle: str | None, start: MarginalLikelihood | None = None
    ) -> MarginalLikelihood:
        module = self._module(rows, angle)
        if start is not None:
            module.start_from(start)
        return self.runner.train(stage, module)

    def _forecast(self, module: MarginalLikelihood, train: np.ndarray, test: np.ndarray) -> Forecast:
        gp = module.predictor()
        latent = gp(self.contexts[train], self.rewards[train], self.contexts[test])
        return Forecast(latent.mean, np.sqrt(latent.std**2 + gp.noise))
