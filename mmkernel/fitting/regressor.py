"""The fit as a scikit-learn estimator."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from mmkernel.basics import Floats
from mmkernel.context import WIDTH
from mmkernel.fitting.procedure import fit
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.survey import LEAST_ROWS
from mmkernel.gp import column_names


class Regressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor on contexts: station, angle, distance, doppler and count.

    The arguments are those of :func:`fit`, but there is no hold-out unless you ask for one, and your
    ``kernel`` is left as it is. A DataFrame is read by its names, and ``covariates`` may be among them.
    Columns of your own may follow the five, if the ``kernel`` reads them.

    Attributes:
        result_: The :class:`FitResult`.
        kernel_: The fitted kernel.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        noise_prior: Prior | None = None,
        covariates: Sequence[str] = (),
        angle: str | None = "auto",
        holdout: float = 0.0,
        holdout_by: str | None = None,
        refine: bool = True,
        kernel_only: bool = False,
        settings: FitSettings | None = None,
        device: str = "cpu",
        trainer_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.kernel = kernel
        self.noise_prior = noise_prior
        self.covariates = covariates
        self.angle = angle
        self.holdout = holdout
        self.holdout_by = holdout_by
        self.refine = refine
        self.kernel_only = kernel_only
        self.settings = settings
        self.device = device
        self.trainer_options = trainer_options

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        time: ArrayLike | None = None,
        drive: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit ``n × 5`` contexts and ``n`` rewards. ``groups`` take the place of ``holdout_by``."""
        validate_data(self, X, y, skip_check_array=True)
        contexts = self._checked(X, least_rows=LEAST_ROWS, least_columns=WIDTH)
        rewards = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=np.float64, input_name="y")
        options = self.get_params(deep=False)
        options["kernel"] = copy.deepcopy(self.kernel)
        if groups is not None:
            options["holdout_by"] = groups
        self.result_ = fit(contexts, rewards, time=time, drive=drive, **options)
        self.kernel_ = self.result_.kernel
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, *, with_noise: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """Return the expected reward at ``m × 5`` contexts and, if asked, its standard deviation.

        With ``with_noise``, that is the deviation of one measurement.
        """
        check_is_fitted(self)
        contexts = self._checked(X, least_rows=1, least_columns=1)
        validate_data(self, X, skip_check_array=True, reset=False)
        mean, std = self.result_.predict(contexts, with_noise=with_noise)
        return (mean, std) if return_std else mean

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _checked(self, X: ArrayLike, least_rows: int, least_columns: int) -> ArrayLike:
        """A table with names keeps them, and its types."""
        if column_names(X):
            return X
        limits = {"ensure_min_samples": least_rows, "ensure_min_features": least_columns}
        return check_array(X, dtype=np.float64, copy=True, estimator=self, input_name="X", **limits)
