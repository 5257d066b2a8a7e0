"""Fit a model on a log, keep it in a parameter file, and predict with it.

Start at ``procedure``. It takes rows from ``source``, sets some aside in ``holdout``, and lets ``selection``
choose among the candidates of ``family``, which ``runner`` trains. ``scoring`` tries the choice on the rows
that were set aside, and ``assembly`` makes the final model, which is described in ``model``.
Names load on first use, so reading a parameter file imports neither Lightning nor pandas.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import on_first_use

if TYPE_CHECKING:
    from mmkernel.fitting.checkpoint_io import StateCheckpointIO
    from mmkernel.fitting.kernel_fit import MarginalLikelihood
    from mmkernel.fitting.model.blended import BlendedGP
    from mmkernel.fitting.model.censoring import Ceiling
    from mmkernel.fitting.model.given import FitWarning
    from mmkernel.fitting.model.params import Params, load_params
    from mmkernel.fitting.model.prediction import EXACT_ROWS, Prediction, predict, predict_log
    from mmkernel.fitting.plots import check_plot_path
    from mmkernel.fitting.procedure import fit
    from mmkernel.fitting.regressor import Regressor
    from mmkernel.fitting.report import report_of
    from mmkernel.fitting.result import FitResult
    from mmkernel.fitting.runner import process_rank
    from mmkernel.fitting.settings import FitSettings
    from mmkernel.fitting.survey import measure_spread
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "checkpoint_io": ["StateCheckpointIO"],
            "kernel_fit": ["MarginalLikelihood"],
            "model.blended": ["BlendedGP"],
            "model.censoring": ["Ceiling"],
            "model.given": ["FitWarning"],
            "model.params": ["Params", "load_params"],
            "model.prediction": ["EXACT_ROWS", "Prediction", "predict", "predict_log"],
            "plots": ["check_plot_path"],
            "procedure": ["fit"],
            "regressor": ["Regressor"],
            "report": ["report_of"],
            "result": ["FitResult"],
            "runner": ["process_rank"],
            "settings": ["FitSettings"],
            "survey": ["measure_spread"],
        },
    )

__all__ = [
    "BlendedGP",
    "FitResult",
    "FitSettings",
    "FitWarning",
    "MarginalLikelihood",
    "Params",
    "Prediction",
    "Regressor",
    "StateCheckpointIO",
    "fit",
    "load_params",
    "predict",
    "predict_log",
]
